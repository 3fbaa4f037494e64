"""From a problem and its settings to a Driver, with every rank sure to hold the same run."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import torch

from .. import ops
from ..config import Config, given
from ..devices import default_dtype
from ..distributed import World, on_every_rank
from ..errors import InputError
from ..model.blueprint import Blueprint
from ..problems.definitions import Problem
from ..problems.equation import Equation
from ..progress import Progress
from ..solution.lines import problem_words
from ..solvers.base import Solver, Task, prefers_logarithm
from ..solvers.machine import Machine, require_room_for_pilot
from ..solvers.own import OwnParts
from ..storage import guard, migrations, run_folder
from ..storage.config_file import Identity, is_stored_config
from ..survey.fingerprint import differing_parts, fingerprint, moments
from ..survey.pilot import Pilot, pilot_starts, run_pilot
from ..survey.precision import needs_double
from ..survey.samples import require_independent_rows, warn_of_gradients
from ..survey.study import study, study_logarithm
from ..survey.timing import with_marks
from ..trust.candidate import Guess
from .checkpoint import Checkpoint, comparable, require_same, require_same_problem
from .driver import Driver
from .monitor import OnIteration, RunMonitor
from .placement import Placement
from .reference import add_reference, benchmark_of

_OWN_TO_A_RANK = "device", "progress", "checkpoint_seconds"
T = TypeVar("T")


class NeedsDouble(Exception):
    """The run is to begin again in float64."""


class Pace(NamedTuple):
    """What a system's member is told of its partners' changes in time. Its own survey would take
    the steps of their solutions for features of the problem.

    Attributes:
        stiffness: the least that is assumed.
    """

    marks: list[float]
    stiffness: float = 0.0


@dataclass(frozen=True)
class Job:
    """What a run was asked to do, wherever it takes place. `config` holds only what was given."""

    problem: Problem
    identity: Identity
    config: Config
    folder: Path | None = None
    own: OwnParts = dataclasses.field(default_factory=OwnParts)
    callback: OnIteration | None = None
    guess: Guess | None = None
    prepared: Sequence[Any] = ()  # as in a `Task`
    pace: Pace | None = None

    @property
    def is_stored(self) -> bool:
        return self.folder is not None and is_stored_config(self.folder / guard.CONFIG)


def prepare(job: Job, config: Config, world: World, placement: Placement, resumed: bool) -> Driver:
    """Survey the problem. If the run is `resumed`, check it against the job's folder."""
    device = placement.device
    dtype = getattr(torch, config.dtype)
    equation = world.own(lambda: Equation(job.problem, device, dtype, config.preset == "paper"))
    _require_same_outline(equation, config, job.own, world)
    first = _shared_pilot(equation, config.seed, world)
    if job.config.dtype is None and not resumed and _gains_from_double(first, config, world):
        raise NeedsDouble
    marks = fingerprint(first)
    _require_alike(world, marks["parts"], differing_parts)
    checkpoint = world.own(lambda: _read_checkpoint(job, first)) if resumed else None
    machine = Machine.of(device, ops.current_backend(first.x), world)
    pilot = world.own(lambda: study(first))
    logarithmic = world.agreed(prefers_logarithm(pilot, config))
    if logarithmic:
        pilot = world.own(lambda: study_logarithm(first))
    world.own(lambda: require_independent_rows(pilot))
    world.own(lambda: warn_of_gradients(pilot))
    if job.pace is None:
        pilot = world.own(lambda: with_marks(pilot))
    else:
        pilot.traits.stiffness = max(pilot.traits.stiffness, job.pace.stiffness)
        marked = job.pace.marks
        pilot = (
            dataclasses.replace(pilot, equation=pilot.equation.with_marks(marked))
            if marked
            else pilot
        )
    benchmark = benchmark_of(equation, world)
    task = Task(
        pilot,
        benchmark.x,
        config,
        machine,
        world,
        job.own,
        logarithmic,
        resumed,
        job.guess,
        job.prepared,
    )
    progress = Progress(config.progress and world.rank == 0)
    monitor = RunMonitor(
        equation, config, world, benchmark, marks, progress, logarithmic, job.folder, job.callback
    )
    driver = Driver(task, monitor)
    if checkpoint is not None and job.folder is not None:
        settings = comparable(config) | {"logarithmic": logarithmic}
        path = job.folder / guard.CHECKPOINT
        world.own(lambda: require_same(checkpoint.settings, settings, path))
        if checkpoint.state is not None:
            driver.checkpoint = checkpoint
            monitor.ledger = checkpoint.ledger
    unsaved = checkpoint is None

    def announce(solver: Solver) -> None:
        add_reference(benchmark, equation, world)  # only now, so that a refusal does not wait
        if (folder := job.folder) is not None and not resumed:
            world.on_leader(lambda: run_folder.create(folder, job.identity, solver.config))
        if unsaved:  # From now on, resuming can tell whether the problem has changed.
            monitor.save(solver)
        what = problem_words(job.problem.kind, equation.dim)
        where = f"{world.size} {device.type} ranks" if world.size > 1 else device
        verb = "Resuming" if resumed else "Solving"
        progress.say(f"{verb} {what} {solver.describe()}, on {where}.")
        if placement.reason:
            progress.say(placement.reason)

    def without_logarithm(seconds: float) -> Driver:
        internal = config._internal | {"logarithmic": False}
        plain = dataclasses.replace(config, _internal=internal, max_seconds=seconds)
        return prepare(
            dataclasses.replace(job, folder=None), plain, world, Placement(device), False
        )

    driver.announce = announce
    if logarithmic and "logarithmic" not in config._internal:
        driver.without_logarithm = without_logarithm
    return driver


def _gains_from_double(pilot: Pilot, config: Config, world: World) -> bool:
    """Whether float32 is too coarse for the problem, and its functions can take float64."""
    equation = pilot.equation
    free = config.preset != "paper" and config.backend != "triton" and not config.mixed_precision
    if equation.dtype is torch.float64 or not (free and world.agreed(needs_double(pilot))):
        return False

    def fault() -> str:
        try:
            with default_dtype(torch.float64):
                run_pilot(Equation(equation.problem, equation.device, torch.float64), config.seed)
        except InputError as error:
            return str(error)
        return ""

    if cause := max(world.each(fault)):
        raise on_every_rank(
            InputError(
                "x or v is so far from 0, beside its range, that this needs float64. But then"
                f" {cause}. Write its constants with .to(x), or shift the problem, or insist with"
                ' dtype="float32"'
            )
        )
    return True


def _read_checkpoint(job: Job, pilot: Pilot) -> Checkpoint | None:
    """The folder's, if it has one. It must be of the problem that the pilot surveyed."""
    if job.folder is None or not (job.folder / guard.CHECKPOINT).exists():
        return None
    region = pilot.equation.region
    checkpoint = Checkpoint.read(job.folder / guard.CHECKPOINT, region.name if region else "")
    require_same_problem(migrations.changed_parts(checkpoint.fingerprint, pilot), job.folder)
    return checkpoint


def _shared_pilot(equation: Equation, seed: int, world: World) -> Pilot:
    """The pilot's paths from rank 0's starting points, on which the ranks compare their
    functions."""
    world.own(lambda: require_room_for_pilot(equation))
    x = world.own(lambda: pilot_starts(equation, seed))
    if world.size > 1:
        # A start that ignores the generator it is given draws other points at every call anyway.
        repeatable = all(world.each(lambda: x.equal(pilot_starts(equation, seed))))
        _require_alike(world, {"start": moments(x)} if repeatable else {}, differing_parts)
        x = world.broadcast(x)
    return world.own(lambda: run_pilot(equation, seed, x))


def _require_same_outline(equation: Equation, config: Config, own: OwnParts, world: World) -> None:
    """Refuse ranks that differ in anything that shapes the tensors which they will exchange."""
    outline = {
        **Blueprint.problem_fields(equation),
        **{f"setting {k}": x for k, x in given(config).items() if k not in _OWN_TO_A_RANK},
        "exact": equation.exact is not None,
        **{name: [x.shape for x in net.state_dict().values()] for name, net in own.modules.items()},
    }
    _require_alike(world, outline, lambda a, b: [k for k in a | b if a.get(k) != b.get(k)])


def _require_alike(world: World, own: T, compare: Callable[[T, T], list[str]]) -> None:
    first, *others = world.gather(own)
    for rank, other in enumerate(others, 1):
        for name in compare(first, other):
            raise on_every_rank(
                InputError(
                    f"ranks 0 and {rank} were not given the same problem: they differ in the"
                    f" {name}. Each rank runs your script for itself, so seed any random numbers"
                    " that go into the problem, as with torch.manual_seed(0)"
                )
            )
