"""`solve`: check the input, settle the settings, train, and report."""

import dataclasses
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import nn

from .. import ops
from ..config import Config, given, overridden
from ..distributed import World, choose_device, joined
from ..errors import AccuracyWarning, InputError, TrainingError
from ..problems.definitions import Problem
from ..problems.equation import Equation
from ..progress import Progress, showing_tasks
from ..solution import Solution, read_solution
from ..storage import run_folder
from ..storage.config_file import Identity, read_config
from ..trust.lines import trust_lines
from ..trust.reference import benchmark_of
from ..tuning.fingerprint import differences, fingerprint
from ..tuning.footprint import require_room, require_room_for_pilot, threads_for
from ..tuning.pilot import run_pilot
from ..tuning.presets import BASICS
from ..tuning.setup import make_plan, new_model
from .allocator import reusing_memory
from .checkpoint import Position, read_checkpoint, require_same
from .loop import Trainer, TrainingState
from .report import build_summary
from .stages import train

Callback = Callable[[TrainingState], object]


def solve(
    problem: Problem,
    config: Config | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    network: nn.Module | None = None,
    callback: Callback | None = None,
    **settings: Any,
) -> Solution:
    """Solve the problem and return the last iterate.

    Args:
        config: settings; keywords override it. `python -m drdm_fast.train --help` lists them.
        out: a run folder for checkpoints and the result.
        resume: continue the run in `out`, with the settings stored there.
        network: your own value network, from (n, 1 + d) columns [t, x] to (n, 1); an elliptic
            problem has no t column. Its inputs and outputs are scaled. A copy is trained.
        callback: called with a `TrainingState` after each iteration; True stops training.

    Warns:
        AccuracyWarning: for each of `summary["doubts"]`.

    Raises:
        InputError: before training, if the problem, a setting or the folder is at fault.
        TrainingError: if training diverges or a callback returns a non-finite value.
    """
    expected: dict[str, tuple[Any, Any, str]] = {
        "problem": (problem, Problem, "a ParabolicProblem, ControlProblem or EllipticProblem"),
        "config": (config, Config | None, "a Config"),
        "network": (network, nn.Module | None, "a torch.nn.Module"),
        "callback": (callback, Callable | None, "a function"),
    }
    for name, (value, kind, description) in expected.items():
        if not isinstance(value, kind):
            raise InputError(f"{name} must be {description}, not {type(value).__name__}")
    chosen = overridden(config or Config(), Config(**settings))
    folder = None if out is None else Path(out)
    solution = run(problem, Identity.of(problem), chosen, folder, resume, network, callback)
    Progress(solution.config.progress and is_leader()).say("\n".join(trust_lines(solution.summary)))
    for doubt in solution.summary.get("doubts", []) if is_leader() else ():
        warnings.warn(doubt, AccuracyWarning, stacklevel=2)
    return solution


def is_leader() -> bool:
    return int(os.environ.get("RANK", 0)) == 0


def run(
    problem: Problem,
    identity: Identity,
    chosen: Config,
    folder: Path | None,
    resume: bool,
    network: nn.Module | None = None,
    callback: Callback | None = None,
) -> Solution:
    if resume and folder is None:
        raise InputError("resume needs the folder of the run: give out as well")
    resumed = resume and folder is not None and (folder / run_folder.CONFIG).exists()
    if resumed and folder is not None:
        chosen = _stored_settings(folder, identity, chosen)
    config = Config(**(BASICS | given(chosen)))
    device, dtype = choose_device(config.device), getattr(torch, config.dtype)
    if resumed and folder is not None and (folder / run_folder.SUMMARY).exists():
        solution, changed = read_solution(folder, problem, network, str(device))
        _refuse(changed, folder)
        return solution
    with (
        joined(device, config.timeout_seconds) as world,
        torch.inference_mode(False),
        torch.enable_grad(),
        ops.full_precision(),
        showing_tasks(config.progress and is_leader()),
    ):
        if folder is not None and not resumed:
            world.on_leader(lambda: run_folder.require_vacant(folder))
        equation = Equation(problem, device, dtype, paper_start=config.preset == "paper")
        require_room_for_pilot(equation)
        with ops.use_backend(ops.select_backend(config.backend, device, dtype)), reusing_memory():
            trainer, checkpoint = _prepare(
                equation, identity, config, world, folder, resumed, network
            )
            trainer.callback = callback
            with threads_for(equation, trainer.config):
                trust = train(trainer, checkpoint)
                trainer.model.freeze()
                summary = world.on_leader(lambda: build_summary(trainer, identity, trust))
        for tensor in trainer.model.reach.buffers():
            world.broadcast(tensor)
        history = world.gather(trainer.position.history)[0]
        solution = Solution(trainer.model, equation, trainer.config, history, summary)
        solution._simulator = trainer.simulator(
            dataclasses.replace(trainer.config, **summary["last_stage"])
        )
        if folder is not None and world.rank == 0:
            try:
                solution._write(folder)
            except OSError as error:
                raise TrainingError(
                    f"training finished, but {folder} could not be written ({error.strerror})."
                    " Make room and resume: the run goes on from its last checkpoint"
                ) from error
        world.gather(None)  # No rank returns before the folder is whole.
    return solution


def _refuse(changed: list[str], folder: Path) -> None:
    if changed:
        raise InputError(
            f"cannot resume: {folder} does not match the problem, which differs in its {changed[0]}"
        )


def _stored_settings(folder: Path, identity: Identity, chosen: Config) -> Config:
    path = folder / run_folder.CONFIG
    stored_identity, stored, _ = read_config(path)
    require_same(
        vars(stored_identity) | stored_identity.param | given(stored),
        {"problem": identity.problem, "dim": identity.dim} | identity.param | given(chosen),
        path,
    )
    return dataclasses.replace(stored, **given(chosen))


def _prepare(
    equation: Equation,
    identity: Identity,
    config: Config,
    world: World,
    folder: Path | None,
    resumed: bool,
    network: nn.Module | None,
) -> tuple[Trainer, dict[str, torch.Tensor] | None]:
    pilot = run_pilot(equation, config.seed)
    plan = make_plan(pilot, config, world.size, network is not None)
    config, method = plan.config, plan.method
    require_room(plan.equation, config, method, world.size)
    model = new_model(plan, network)
    for tensor in model.state_dict().values():
        world.broadcast(tensor)  # A user's network may have been initialised differently on each.
    position, checkpoint, marks = (
        Position(method, config.iterations),
        None,
        fingerprint(equation, pilot),
    )
    if resumed and folder is not None and (folder / run_folder.CHECKPOINT).exists():
        position, checkpoint = read_checkpoint(folder / run_folder.CHECKPOINT, config)
        _refuse(differences(run_folder.stored_fingerprint(folder), equation, pilot), folder)
    benchmark = benchmark_of(equation) if world.rank == 0 else None
    if folder is not None and not resumed:
        world.on_leader(lambda: run_folder.create(folder, identity, config))
    progress = Progress(config.progress and world.rank == 0)
    trainer = Trainer(
        equation,
        plan.equation,
        plan.pilot.traits,
        model,
        config,
        world,
        position,
        benchmark,
        folder,
        marks,
        progress,
    )
    return trainer, checkpoint
