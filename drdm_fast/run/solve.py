"""`solve`: check the input, settle the settings, train, and report."""

import dataclasses
import os
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import nn

from .. import ops
from ..config import Config, given, overridden
from ..devices import cpu_by_default
from ..distributed import World, joined
from ..errors import AccuracyWarning, DeviceError, InputError, TrainingError
from ..problems.definitions import Problem
from ..progress import Progress, showing_tasks
from ..solution import Solution, read_solution
from ..solution.lines import problem_words, solver_words, trust_lines
from ..solvers.network.defaults.resolve import BASICS
from ..solvers.network.footprint import threads_for
from ..solvers.network.training import Trainer, TrainingState
from ..solvers.own import MakeOptimizer, OwnParts
from ..storage import guard
from ..storage.config_file import UNNAMED, Identity, is_stored_config, read_config
from .allocator import reusing_memory
from .checkpoint import checkpoint_in, require_same, require_same_problem
from .driver import climb
from .placement import Placement, place
from .preparation import prepare
from .summary import build_summary
from .undoing import Undoing

Callback = Callable[[TrainingState], object]


def solve(
    problem: Problem,
    config: Config | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    network: nn.Module | None = None,
    control_network: nn.Module | None = None,
    test_network: nn.Module | None = None,
    optimizer: str | MakeOptimizer | None = None,
    callback: Callback | None = None,
    **settings: Any,
) -> Solution:
    """Solve the problem, and check the answer on fresh paths.

    It needs no settings. The usual ones are `tolerance`, the relative error to aim at;
    `max_seconds`; `seed`; `device`; and `progress=False` for silence. `Config` has them all.

    ```python
    import drdm_fast as drdm

    heat = drdm.ParabolicProblem(
        dim=2, horizon=1.0, diffusion=1.0, terminal=lambda x: x.square().sum(1), start=0.0
    )
    solution = drdm.solve(heat, tolerance=1e-3)
    print(solution.value(0.0, [0.0, 0.0]), solution.summary["doubts"])  # 2, and no doubts
    ```

    Args:
        problem: a `ParabolicProblem`, `ControlProblem`, `EllipticProblem` or `InitialValueProblem`.
        config: settings, as a `Config`.
        out: a run folder for checkpoints and the result.
        resume: continue the run in `out`, with the settings stored there.
        network: your own value network, from (n, 1 + d) columns [t, x] to (n, 1); an elliptic
            problem has no t column. Its inputs and outputs are scaled. A copy is trained.
        control_network: your own control, from the same columns to (n, control_dim). It is scaled
            and copied likewise, and its result is clipped to the bounds.
        test_network: your own adversary, from the same columns to (n, r) test functions. It selects
            the minimax loop.
        optimizer: "soap", "adam" or "rmsprop"; or a `torch.optim` class, or a function from a list
            of parameters to such an optimiser. It is called once for each network and stage.
        callback: called with a `TrainingState` after each iteration; True stops training.
        **settings: any of `Config`'s, which override those in `config`.

    Warns:
        AccuracyWarning: for each of `summary["doubts"]`.

    Raises:
        InputError: before training, if the problem, a setting or the folder is at fault.
        TrainingError: if training diverges or a callback returns a non-finite value.
    """
    expected: dict[str, tuple[Any, Any, str]] = {
        "problem": (problem, Problem, "a ParabolicProblem or another of drdm's problems"),
        "config": (config, Config | None, "a Config"),
        "optimizer": (optimizer, str | Callable | None, "a name, or a class such as optim.Adam"),
        "callback": (callback, Callable | None, "a function"),
    }
    for name, (value, kind, description) in expected.items():
        if not isinstance(value, kind):
            raise InputError(f"{name} must be {description}, not {type(value).__name__}")
    began = time.perf_counter()
    named, make = (None, optimizer) if callable(optimizer) else (optimizer, None)
    own = OwnParts(network, control_network, test_network, make)
    chosen = own.settled(overridden(config or Config(), Config(optimizer=named, **settings)))
    folder = None if out is None else Path(out)
    solution = run(problem, Identity.of(problem), chosen, folder, resume, own, callback)
    solution._call_seconds = time.perf_counter() - began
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
    own: OwnParts | None = None,
    callback: Callback | None = None,
) -> Solution:
    """Solve on the device that suits the run, or on the other kind if its functions need that."""
    if resume and folder is None:
        raise InputError("resume needs the folder of the run: give out as well")
    job = _Job(problem, identity, chosen, folder, own or OwnParts(), callback)
    occupied = job.is_stored
    config = job.settings(resume and occupied)
    placement = place(problem.dim, config, job.own, folder if resume and occupied else None)
    try:
        return job.run(config, placement, resume and occupied)
    except DeviceError as error:
        in_step = hasattr(error, "on_every_rank") or not torch.distributed.is_initialized()
        if placement.other is None or not in_step:
            raise
        reason = f"The run moves to {placement.other}, since {error}."
    if not config.progress and is_leader():
        warnings.warn(reason, RuntimeWarning, stacklevel=3)
    # If the first attempt got as far as a folder, the second goes on from there.
    resumed = job.is_stored and (resume or not occupied)
    return job.run(job.settings(resumed), Placement(placement.other, None, reason), resumed)


@dataclasses.dataclass(frozen=True)
class _Job:
    """What a run was asked to do, wherever it takes place."""

    problem: Problem
    identity: Identity
    chosen: Config
    folder: Path | None
    own: OwnParts
    callback: Callback | None

    @property
    def is_stored(self) -> bool:
        return self.folder is not None and is_stored_config(self.folder / guard.CONFIG)

    def settings(self, resumed: bool) -> Config:
        chosen = self.chosen
        if resumed and self.folder is not None:
            guard.admit(self.folder, resume=True)
            chosen = _stored_settings(self.folder, self.identity, chosen)
        return Config(**(BASICS | given(chosen)))

    def run(self, config: Config, placement: Placement, resumed: bool) -> Solution:
        folder, device, dtype = self.folder, placement.device, getattr(torch, config.dtype)
        if resumed and folder is not None and guard.admit(folder, True) is guard.State.FINISHED:
            solution, changed = read_solution(folder, self.problem, self.own, device, config.device)
            require_same_problem(changed, folder)
            return solution
        with (
            joined(device, config.timeout_seconds) as world,
            torch.inference_mode(False),
            torch.enable_grad(),
            cpu_by_default(),
            ops.full_precision(),
            ops.repeatable(device),
            showing_tasks(config.progress and is_leader()),
        ):
            if folder is not None and not resumed:
                world.on_leader(lambda: guard.admit(folder, resume=False))
            backend = ops.select_backend(config.backend, device, dtype)
            with ops.use_backend(backend), reusing_memory():
                trainer, summary = self._train(config, placement, world, resumed)
            world.align(trainer.model.reach)
            history = world.agreed(trainer.position.history)
            solution = Solution(trainer.model, trainer.posed, trainer.config, history, summary)
            last = trainer.simulator(dataclasses.replace(trainer.config, **summary["last_stage"]))
            solution._simulator = dataclasses.replace(last, world=World())  # for any rank alone
            if folder is not None:
                world.on_leader(lambda: _write(solution, folder))
        return solution

    def _train(
        self, config: Config, placement: Placement, world: World, resumed: bool
    ) -> tuple[Trainer, dict[str, Any]]:
        """The trainer that holds the answer, and the run's summary."""

        def prepared(settings: Config, folder: Path | None, resumed: bool) -> Trainer:
            where = world, placement.device, folder
            trainer = prepare(self.problem, self.identity, settings, *where, resumed, self.own)
            trainer.callback = self.callback
            return trainer

        def prepare_plain(seconds: float) -> Trainer:
            plain = dataclasses.replace(config, logarithmic=False, max_seconds=seconds)
            return prepared(plain, None, False)

        trainer = prepared(config, self.folder, resumed)
        trainer.progress.say(_opening(trainer, resumed))
        if placement.reason:
            trainer.progress.say(placement.reason)
        with threads_for(trainer.posed, trainer.config):
            chose_log = trainer.config.logarithmic and config.logarithmic is None
            undoing = Undoing(trainer, prepare_plain if chose_log else None)
            verdict = climb(trainer, checkpoint_in(self.folder) if resumed else None, undoing.helps)
            trainer, verdict = undoing.better(verdict)
            trainer.model.freeze()
            return trainer, world.agreed(build_summary(trainer, self.identity, verdict))


def _opening(trainer: Trainer, resumed: bool) -> str:
    equation, ranks = trainer.posed, trainer.world.size
    what = problem_words(equation.problem.kind, equation.dim)
    how = solver_words(trainer.position.method, equation.dim)
    where = f"{ranks} {equation.device.type} ranks" if ranks > 1 else str(equation.device)
    return f"{'Resuming' if resumed else 'Solving'} {what} {how}, on {where}."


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
