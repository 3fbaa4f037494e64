"""Runs one problem: places it on a device, drives it, and writes its folder."""

import contextlib
import dataclasses
import os
import warnings
from collections.abc import Iterator
from pathlib import Path

import torch

from .. import clock, ops
from ..config import BASICS, INCIDENTAL, Config, given
from ..devices import cpu_by_default, default_dtype
from ..distributed import World, joined
from ..errors import DeviceError, InputError, TrainingError
from ..progress import showing_tasks
from ..solution import Solution, read_solution
from ..solution.extension import Extensions
from ..storage import guard
from ..storage.config_file import UNNAMED, Identity, read_config
from .allocator import reusing_memory
from .checkpoint import comparable, require_same, require_same_problem
from .placement import Placement, place
from .preparation import Job, NeedsDouble, prepare
from .summary import conclude


def is_leader() -> bool:
    return int(os.environ.get("RANK", 0)) == 0


def run(job: Job, resume: bool) -> Solution:
    """Solve on the device that suits the run, or on the other kind if its functions need that."""
    if resume and job.folder is None:
        raise InputError("resume needs the folder of the run: give out as well")
    occupied = job.is_stored
    resumed = resume and occupied
    config = settings_for(job, resumed)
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
    return _run_on(
        Placement(placement.other, None, reason), job, settings_for(job, resumed), resumed
    )


@contextlib.contextmanager
def running(device: torch.device, config: Config) -> Iterator[World]:
    """Join the ranks, and put PyTorch into the state that the solvers assume."""
    with (
        joined(device, config.timeout_seconds) as world,
        torch.inference_mode(False),
        torch.enable_grad(),
        cpu_by_default(),
        ops.full_precision(),
        ops.repeatable(device),
        showing_tasks(config.progress and is_leader()),
    ):
        yield world


def _run_on(placement: Placement, job: Job, config: Config, resumed: bool) -> Solution:
    folder = job.folder
    device = placement.device
    if resumed and folder is not None and guard.admit(folder, True) is guard.State.FINISHED:
        solution, changed = read_solution(folder, job.problem, job.own, device, config.device)
        require_same_problem(changed, folder)
        return solution
    with running(device, config) as world:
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


def settings_for(job: Job, resumed: bool) -> Config:
    """Those that were given, over any that the folder holds, over the basic ones."""
    config = job.config
    if resumed and job.folder is not None:
        guard.admit(job.folder, resume=True, system=(job.folder / guard.SYSTEM).exists())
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
