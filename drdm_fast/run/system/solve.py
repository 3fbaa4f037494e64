"""Runs a system: places it on a device, solves its members, and writes its folder."""

import dataclasses
import time
from collections.abc import Sequence

import torch

from ... import clock, ops
from ...config import Config
from ...devices import default_dtype
from ...distributed import World
from ...errors import InputError
from ...problems.system import System
from ...progress import Progress
from ...solution import Solution
from ...solution.lines import problem_words
from ...solution.loading import read_solution
from ...solution.system import SystemSolution
from ...solution.system_extension import SystemExtensions
from ...solution.system_loading import read_system
from ...storage import guard, system_folder
from ...storage.config_file import UNNAMED, Identity
from ...survey.coupling import Coupling
from ...survey.fingerprint import differing_parts
from ...trust.candidate import Guess
from ..checkpoint import require_same_problem
from ..placement import Placement, place
from ..preparation import Job, NeedsDouble
from ..single import is_leader, running, settings_for
from .groups import solve_groups
from .members import Members


def _checkpointed(members: Members) -> dict[int, Guess]:
    """What the run's folder holds of an earlier attempt. It is created if there is none."""
    job = members.job
    if (folder := job.folder) is None:
        return {}
    fingerprint = members.coupling.fingerprint
    stored = members.world.on_leader(
        lambda: system_folder.begin(folder, job.identity, job.config, fingerprint)
    )
    require_same_problem(differing_parts(stored.fingerprint, fingerprint), folder)
    device = members.placement.device
    return {
        k: read_solution(path, None, job.own, device, str(device))[0]._as_guesses()[0]
        for k, path in stored.checkpoints(folder).items()
    }


def _drive(
    system: System,
    job: Job,
    config: Config,
    world: World,
    placement: Placement,
    guesses: Sequence[Guess],
) -> SystemSolution:
    began = time.perf_counter()
    dtype = getattr(torch, config.dtype)
    device = placement.device
    progress = Progress(config.progress and is_leader())

    def save(solutions: dict[int, Solution]) -> None:
        if (folder := job.folder) is not None:
            runs = {k: each._stored() for k, each in solutions.items()}
            world.on_leader(lambda: system_folder.checkpoint(folder, runs))

    def suits(guess: Guess) -> bool:
        like = guess.model.approximation.scale
        horizon = coupling.outlines[0].horizon
        return (like.dtype, like.device, guess.model.blueprint.horizon) == (dtype, device, horizon)

    with ops.use_backend(ops.select_backend(config.backend, device, dtype)), default_dtype(dtype):
        coupling = world.own(lambda: Coupling(system, device, dtype))
        members = Members(coupling, job, config, world, placement, progress)
        known = dict(enumerate(guesses)) | _checkpointed(members)
        what = problem_words(system.kind, system.dim)
        progress.say(f"Solving a system of {len(system)} members, each {what}, on {device}.")
        solutions = solve_groups(members, {k: g for k, g in known.items() if suits(g)}, save)
    totals = {
        "seconds": world.agreed(time.perf_counter() - began),
        "work": members.work,
        "fingerprint": coupling.fingerprint,
        "problem": job.identity.problem,
        "param": job.identity.param,
    }
    return SystemSolution.of(system, solutions, config, totals)


def run_system(system: System, job: Job, resume: bool, guesses: Sequence[Guess] = ()) -> Solution:
    """The job says all but the problem."""
    folder = job.folder
    if resume and folder is None:
        raise InputError("resume needs the folder of the run: give out as well")
    config = settings_for(job, resume and job.is_stored)
    placement = place(system.dim, config, job.own, None)
    with running(placement.device, config) as world:
        state = folder and world.on_leader(lambda: system_folder.admit(folder, resume))
        if folder is not None and state is guard.State.FINISHED:
            solution, changed = read_system(
                folder, system, job.own, placement.device, config.device
            )
            require_same_problem(changed, folder)
            return solution
        with clock.limited(config.max_seconds), clock.uninterrupted():
            try:
                solution = _drive(system, job, config, world, placement, guesses)
            except NeedsDouble:
                config = dataclasses.replace(config, dtype="float64")
                solution = _drive(system, job, config, world, placement, guesses)
        if folder is not None:
            world.on_leader(lambda: solution._write(folder))
    return solution


def _solve_again(system: System, config: Config) -> Solution:
    return run_system(system, Job(system[0], Identity(UNNAMED, system.dim), config), False)


SystemExtensions.solve_system = _solve_again
