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
from ..progress import Progress, showing_tasks
from ..solution import Solution, read_solution
from ..solution.lines import trust_lines
from ..storage import guard
from ..storage.config_file import UNNAMED, Identity, is_stored_config, read_config
from ..tuning.footprint import threads_for
from ..tuning.presets import BASICS
from .allocator import reusing_memory
from .checkpoint import checkpoint_in, require_same, require_same_problem
from .ladder import climb
from .loop import Trainer, TrainingState
from .preparation import prepare
from .report import build_summary
from .undoing import Undoing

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
        "problem": (problem, Problem, "a ParabolicProblem or another of drdm's problems"),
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
    resumed = resume and folder is not None and is_stored_config(folder / guard.CONFIG)
    state = guard.admit(folder, resume) if resumed and folder is not None else None
    if resumed and folder is not None:
        chosen = _stored_settings(folder, identity, chosen)
    config = Config(**(BASICS | given(chosen)))
    device, dtype = choose_device(config.device), getattr(torch, config.dtype)
    if state is guard.State.FINISHED and folder is not None:
        solution, changed = read_solution(folder, problem, network, str(device))
        require_same_problem(changed, folder)
        return solution
    with (
        joined(device, config.timeout_seconds) as world,
        torch.inference_mode(False),
        torch.enable_grad(),
        ops.full_precision(),
        showing_tasks(config.progress and is_leader()),
    ):
        if folder is not None and not resumed:
            world.on_leader(lambda: guard.admit(folder, resume=False))
        with ops.use_backend(ops.select_backend(config.backend, device, dtype)), reusing_memory():
            trainer = prepare(problem, identity, config, world, device, folder, resumed, network)
            trainer.callback = callback

            def prepare_plain(seconds: float) -> Trainer:
                plain = dataclasses.replace(config, logarithmic=False, max_seconds=seconds)
                other = prepare(problem, identity, plain, world, device, None, False, network)
                other.callback = callback
                return other

            with threads_for(trainer.posed, trainer.config):
                chose_log = trainer.config.logarithmic and config.logarithmic is None
                undoing = Undoing(trainer, prepare_plain if chose_log else None)
                verdict = climb(trainer, checkpoint_in(folder) if resumed else None, undoing.helps)
                trainer, verdict = undoing.better(verdict)
                trainer.model.freeze()
                summary = world.agreed(build_summary(trainer, identity, verdict))
        for tensor in trainer.model.reach.buffers():
            tensor.copy_(world.broadcast(tensor))
        history = world.agreed(trainer.position.history)
        solution = Solution(trainer.model, trainer.posed, trainer.config, history, summary)
        last = trainer.simulator(dataclasses.replace(trainer.config, **summary["last_stage"]))
        solution._simulator = dataclasses.replace(last, world=World())  # for any rank on its own
        if folder is not None:
            world.on_leader(lambda: _write(solution, folder))
    return solution


def _write(solution: Solution, folder: Path) -> None:
    try:
        solution._write(folder)
    except OSError as error:
        raise TrainingError(
            f"training finished, but {folder} could not be written ({error.strerror})."
            " Make room and resume: the run goes on from its last checkpoint"
        ) from error


def _stored_settings(folder: Path, identity: Identity, chosen: Config) -> Config:
    path = folder / guard.CONFIG
    stored_identity, stored, _ = read_config(path)
    # A problem without a name is known by its fingerprint alone.
    unnamed = identity.problem == UNNAMED and checkpoint_in(folder) is not None
    name = {} if unnamed else {"problem": identity.short_name}
    require_same(
        {"problem": stored_identity.short_name, "dim": stored_identity.dim}
        | stored_identity.param
        | given(stored),
        name | {"dim": identity.dim} | identity.param | given(chosen),
        path,
    )
    if stored.device and int(os.environ.get("WORLD_SIZE", 1)) > 1:  # "cuda:0" suited one rank.
        stored = dataclasses.replace(stored, device=stored.device.partition(":")[0])
    return dataclasses.replace(stored, **given(chosen))
