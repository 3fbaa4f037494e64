"""`solve`: check the input, place the run on a device, drive it, and hand over its solution."""

import dataclasses
import os
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import nn

from .. import clock, ops
from ..config import BASICS, INCIDENTAL, Config, given, override
from ..devices import cpu_by_default, default_dtype
from ..distributed import World, joined
from ..errors import AccuracyWarning, DeviceError, InputError, TrainingError
from ..problems.definitions import Problem
from ..progress import Progress, showing_tasks
from ..solution import Solution, read_solution
from ..solution.extension import Extensions
from ..solution.lines import trust_lines
from ..solvers.own import MakeOptimizer, OwnParts
from ..storage import guard
from ..storage.config_file import UNNAMED, Identity, read_config
from .allocator import reusing_memory
from .checkpoint import comparable, require_same, require_same_problem
from .guess import require_alike
from .monitor import OnIteration
from .placement import Placement, place
from .preparation import Job, NeedsDouble, prepare
from .summary import conclude


def solve(
    problem: Problem,
    config: Config | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    guess: Solution | None = None,
    network: nn.Module | None = None,
    control_network: nn.Module | None = None,
    test_network: nn.Module | None = None,
    optimizer: str | MakeOptimizer | None = None,
    callback: OnIteration | None = None,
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
        guess: the solution of a problem like this one. Its lattices, fit or network are reused as
            far as the checks allow.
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
        "guess": (guess, Solution | None, "a Solution"),
        "optimizer": (optimizer, str | Callable | None, "a name, or a class such as optim.Adam"),
        "callback": (callback, Callable | None, "a function"),
    }
    for name, (value, kind, description) in expected.items():
        if not isinstance(value, kind):
            raise InputError(f"{name} must be {description}, not {type(value).__name__}")
    began = time.perf_counter()
    named, make = (None, optimizer) if callable(optimizer) else (optimizer, None)
    own = OwnParts(network, control_network, test_network, make)
    chosen = own.settle(override(config or Config(), Config(optimizer=named, **settings)))
    folder = None if out is None else Path(out)
    known = None if guess is None else guess._as_guess()
    if known is not None:
        require_alike(known, problem)
    solution = run(Job(problem, Identity.of(problem), chosen, folder, own, callback, known), resume)
    solution._call_seconds = time.perf_counter() - began
    Progress(solution.config.progress and is_leader()).say("\n".join(trust_lines(solution.summary)))
    for doubt in solution.summary.get("doubts", []) if is_leader() else ():
        warnings.warn(doubt, AccuracyWarning, stacklevel=2)
    return solution


def is_leader() -> bool:
    return int(os.environ.get("RANK", 0)) == 0


def run(job: Job, resume: bool) -> Solution:
    """Solve on the device that suits the run, or on the other kind if its functions need that."""
    if resume and job.folder is None:
        raise InputError("resume needs the folder of the run: give out as well")
    occupied = job.is_stored
    resumed = resume and occupied
    config = _settings(job, resumed)
    placement = place(job.problem.dim, config, job.own, job.folder if resumed else None)
    try:
        return _run_on(placement, job, config, resumed)
    except DeviceError as error:
        in_step = hasattr(error, "on_every_rank") or not torch.distributed.is_initialized()
        if placement.other is None or not in_step:
            raise
        reason = f"The run moves to {placement.other}, since {error}."
    if not config.progress and is_leader():
        warnings.warn(reason, RuntimeWarning, stacklevel=3)
    # If the first attempt got as far as a folder, the second goes on from there.
    resumed = job.is_stored and (resume or not occupied)
    return _run_on(Placement(placement.other, None, reason), job, _settings(job, resumed), resumed)


def _run_on(placement: Placement, job: Job, config: Config, resumed: bool) -> Solution:
    folder = job.folder
    device = placement.device
    if resumed and folder is not None and guard.admit(folder, True) is guard.State.FINISHED:
        solution, changed = read_solution(folder, job.problem, job.own, device, config.device)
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
        # Ranks could not agree on the moment at which to give up, so they only plan their time.
        with clock.limited(config.max_seconds * (world.size == 1)), reusing_memory():
            try:
                solution = _drive(job, config, world, placement, resumed)
            except NeedsDouble:
                config = dataclasses.replace(config, dtype="float64")
                solution = _drive(job, config, world, placement, resumed)
        if folder is not None:
            world.on_leader(lambda: _write(solution, folder))
    return solution


def _drive(job: Job, config: Config, world: World, placement: Placement, resumed: bool) -> Solution:
    dtype = getattr(torch, config.dtype)
    backend = ops.select_backend(config.backend, placement.device, dtype)
    with ops.use_backend(backend), default_dtype(dtype):
        try:
            driver, answer = prepare(job, config, world, placement, resumed).run()
        except clock.OutOfTime:
            raise InputError(
                f"max_seconds = {config.max_seconds:g} is too short for even a first answer to this"
                " problem. Raise it, or leave it out"
            ) from None
        return conclude(driver, answer, job.identity)


def _write(solution: Solution, folder: Path) -> None:
    try:
        solution._write(folder)
    except OSError as error:
        raise TrainingError(
            f"training finished, but {folder} could not be written ({error.strerror})."
            " Make room and resume: the run goes on from its last checkpoint"
        ) from error


def _settings(job: Job, resumed: bool) -> Config:
    """Those that were given, over any that the folder holds, over the basic ones."""
    config = job.config
    if resumed and job.folder is not None:
        guard.admit(job.folder, resume=True)
        config = _stored_settings(job.folder, job.identity, config)
    # A user who has made float64 the default has constants of that type.
    usual = {"dtype": "float64"} if torch.get_default_dtype() is torch.float64 else {}
    return Config(config._internal, **BASICS | usual | given(config))


def _stored_settings(folder: Path, identity: Identity, chosen: Config) -> Config:
    path = folder / guard.CONFIG
    theirs, stored, _ = read_config(path)
    # A problem without a name is known by its fingerprint alone.
    unnamed = identity.problem == UNNAMED and (folder / guard.CHECKPOINT).exists()
    name = None if unnamed else identity.short_name
    require_same(
        {"problem": theirs.short_name, "dim": theirs.dim} | theirs.param | comparable(stored),
        {"problem": name, "dim": identity.dim} | identity.param | chosen._internal | given(chosen),
        path,
    )
    if stored.device and int(os.environ.get("WORLD_SIZE", 1)) > 1:  # "cuda:0" suited one rank.
        stored = dataclasses.replace(stored, device=stored.device.partition(":")[0])
    incidental = {name: x for name, x in given(chosen).items() if name in (*INCIDENTAL, "method")}
    return dataclasses.replace(stored, **incidental)


Extensions.solve = lambda problem, config: run(Job(problem, Identity.of(problem), config), False)
