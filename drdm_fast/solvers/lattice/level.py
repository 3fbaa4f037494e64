"""The values that one lattice gave, and how several such levels become one table."""

import bisect
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ... import clock
from ...problems.conditions.exercise import SAME_TIME
from ...problems.equation import Equation
from ..sweep.backward import BeforeEvents, Slice, Terminal, apply_exercise, at_end
from ..sweep.schedule import Schedule, TimeStep
from .controlled import ControlledStepper
from .cubics import cubic_cells
from .grid import Lattice
from .spacing import interpolate
from .step import TimeStepper
from .table import Table
from .thin import Thin

_TIMES = 32  # evenly spaced times whose values are kept, apart from those before a date
_FEWEST_TIMES = 8  # that are kept on a large lattice
_PER_PIECE = 8  # times that are kept between two marks
_NUMBERS = 2**22  # in all kept slices, beyond which fewer times are kept
_SHORTEST_RUN = 5  # steps, from which a compiled call repays its set-up
_RUN_NODES = 2**25  # nodes × steps in one compiled call, between which the clock is looked at
_STEP_WORK = 5e-4  # of one step's calls, in the units of `Ledger.work`
_END_WORK = (0.0, 2e-8, 2e-8, 3e-8)  # of one interpolated value, indexed by the dimension
_CONTROL_WORK = 5  # times as much, with a control


@dataclass
class Level:
    """The result of one sweep on one lattice: the values at its nodes, at some times before the
    horizon. A problem without a horizon has only t = 0."""

    lattice: Lattice
    times: list[float]
    steps: list[int]  # how many each of them stands for
    values: Tensor  # (times, *lattice.shape)
    work: float
    controls: Tensor | None = None  # (times, nodes, m), each held over the step from its time
    unsettled: float = 0.0  # the mean error that is left by ending an iteration toward the values
    members: Sequence["Level"] = ()  # of a system, whose values are here blended into one field


def work_of(equation: Equation, steps: int, rows: int) -> float:
    """The work of so many time steps, which interpolated v at so many `rows` in all."""
    work = _STEP_WORK * steps + _END_WORK[equation.dim] * rows
    return work * _CONTROL_WORK if equation.control_dim else work


def _is_kept(left: int, stride: int, digits: int) -> bool:
    """Whether to keep the time that is `left` steps before a date or the horizon. v changes like
    √(date − t) before a kink, so the kept times crowd there geometrically."""
    return left % stride == 0 or left % 2 ** max(0, left.bit_length() - digits) == 0


def _piece_numbers(schedule: Schedule, parts: int) -> set[int]:
    """The numbers of the steps that begin on a knot. Where marks cut the time into few pieces,
    those that cut each piece into so many parts are added."""
    parts = parts if 0 < len(schedule.marks) < _TIMES else 1
    firsts = itertools.accumulate(schedule.counts, initial=0)
    pieces = zip(firsts, schedule.counts, strict=False)
    return {first + count * k // parts for first, count in pieces for k in range(parts)}


def stepper_for(equation: Equation, lattice: Lattice, dates: int, thin: Thin | None) -> TimeStepper:
    if equation.control_dim:
        return ControlledStepper(equation, lattice, dates)
    return TimeStepper(equation, lattice, dates, thin)


def _sweep(
    stepper: TimeStepper, schedule: Schedule, is_kept: Callable[[TimeStep], bool]
) -> Iterator[tuple[TimeStep, Tensor, bool]]:
    """From the horizon back, the steps that are kept, the values at their beginning, and whether
    those are finite. Runs of like steps are taken at once, where the stepper can."""
    equation = stepper.equation
    longest = max(1, _RUN_NODES // len(stepper.values))

    def kind(span: TimeStep) -> tuple[object, ...]:
        return span.h, span.exercise, span.left == 1, span.number // longest

    later: Slice = Terminal(equation)
    for _, group in itertools.groupby(reversed(schedule.spans), kind):
        clock.check()
        spans = list(group)
        stops = [k for k, span in enumerate(spans, 1) if is_kept(span) or k == len(spans)]
        runs = [end - begin for begin, end in itertools.pairwise([0, *stops])]
        worthwhile = len(spans) >= _SHORTEST_RUN and spans[0].left > 1
        if worthwhile and (slices := stepper.repeat(spans[0], runs)) is not None:
            later = stepper.lattice.spline(stepper.values)
            finite = bool(slices[-1].sum().isfinite())
            for stop, values in zip(stops, slices, strict=True):
                if is_kept(spans[stop - 1]):
                    yield spans[stop - 1], values, finite or bool(values.sum().isfinite())
            continue
        for span in spans:
            clock.check()
            later = stepper.earlier(at_end(equation, later, span), span)
            if is_kept(span):
                yield span, stepper.values, bool(stepper.values.sum().isfinite())


class Keeper:
    """Collects the values of a sweep on so many nodes, at the times that are worth keeping."""

    def __init__(self, schedule: Schedule, nodes: int) -> None:
        wanted = max(_FEWEST_TIMES, min(_TIMES, _NUMBERS // (2 * nodes)))
        self._stride = 2 ** max(0, (len(schedule) // wanted).bit_length() - 1)
        self._digits = (3 if wanted == _TIMES else 1) if len(schedule.dates) < _TIMES else 0
        self._pieces = _piece_numbers(schedule, _PER_PIECE if self._digits > 1 else 1)
        self._numbers = [len(schedule)]
        self._times: list[float] = []
        self._slices: list[Tensor] = []
        self._controls: list[Tensor] = []

    def wants(self, span: TimeStep) -> bool:
        return span.number in self._pieces or _is_kept(span.left, self._stride, self._digits)

    def keep(self, span: TimeStep, values: Tensor, stepper: TimeStepper) -> None:
        self._times.append(span.t)
        self._numbers.append(span.number)
        self._slices.append(values.view(stepper.lattice.shape))
        self._controls += [stepper.controls] if isinstance(stepper, ControlledStepper) else []

    def level(self, stepper: TimeStepper) -> Level:
        work = work_of(stepper.equation, self._numbers[0], stepper.rows)
        steps = [later - number for later, number in itertools.pairwise(self._numbers)]
        values = torch.stack(self._slices[::-1])
        controls = torch.stack(self._controls[::-1]) if self._controls else None
        return Level(stepper.lattice, self._times[::-1], steps[::-1], values, work, controls)


def solve_level(
    equation: Equation, lattice: Lattice, schedule: Schedule, thin: Thin | None = None
) -> Level:
    """One sweep. It ends early, with a NaN in its values, if they do not stay finite."""
    dates = len(schedule.dates)
    stepper = stepper_for(equation, lattice, dates, thin)
    keeper = Keeper(schedule, len(lattice.x))
    for span, values, finite in _sweep(stepper, schedule, keeper.wants):
        keeper.keep(span, values, stepper)
        if not finite:
            break
    return keeper.level(stepper)


def _apply_exercise(
    equation: Equation, lattice: Lattice, times: Sequence[float], held: Tensor
) -> tuple[Tensor, Tensor]:
    """The value if the payoff may be taken at these times, and where it is."""
    x = equation.confine(lattice.x.to(equation.dtype))
    pairs = [
        apply_exercise(equation, equation.full(len(x), t), x, values.reshape(-1, 1))
        for t, values in zip(times, held, strict=True)
    ]
    values, taken = (torch.stack(part).view(held.shape) for part in zip(*pairs, strict=True))
    return values, taken


def _places(times: list[float], wanted: list[float]) -> list[int]:
    """Where the wanted ones are among the sorted times."""
    return [bisect.bisect_left(times, t) for t in wanted]


def _combine(
    equation: Equation, levels: Sequence[Level], weights: Sequence[float], american: bool
) -> tuple[Tensor, Tensor | None]:
    """Σ weight·values on the last level's nodes and times, and where exercise is best there."""
    last = levels[-1]
    lattice = last.lattice
    values = last.values
    taken = None
    if american:
        values, taken = _apply_exercise(equation, lattice, last.times, values)
    if len(levels) == 1:
        return values, taken
    shared = sorted(set.intersection(*(set(level.times) for level in levels)))
    change = (weights[-1] - 1) * values[_places(last.times, shared)]
    for level, weight in zip(levels[:-1], weights, strict=False):
        coarse = level.values[_places(level.times, shared)]
        coarse = level.lattice.resample(coarse, lattice)
        change += weight * (
            _apply_exercise(equation, lattice, shared, coarse)[0] if american else coarse
        )
    known = values.new_tensor([*shared, equation.horizon])
    wanted = values.new_tensor(last.times)
    change = torch.cat([change, 0 * change[:1]]).movedim(0, -1)
    return values + interpolate(wanted, known, change).movedim(-1, 0), taken


def table_of(
    equation: Equation, levels: Sequence[Level], weights: Sequence[float], schedule: Schedule | None
) -> Table:
    """The stored value: Σ weight·level, on the last level's lattice and `schedule`."""
    lattice = levels[-1].lattice
    times = levels[-1].times
    values, taken = _combine(equation, levels, weights, bool(schedule and schedule.american))
    if schedule is None or equation.infinite_horizon:
        stopping = None if taken is None else lattice.coefficients(2.0 * taken[0].double() - 1)
        return Table().fill(lattice.coefficients(values[0]), lattice.cells, stopping)
    horizon = equation.horizon
    x = equation.confine(lattice.x.to(equation.dtype))
    final = equation.terminal(x).double().view(1, *lattice.shape)
    times = [*times, horizon]
    values = torch.cat([values, final])
    bounds = _places(times, sorted({0.0, horizon, *schedule.dates}))
    pieces = []
    slices = []
    stops = []
    for first, last in itertools.pairwise(bounds):
        end = values[last, None]
        if date := schedule.events.get(times[last]):
            end = BeforeEvents(equation, date, lattice.spline(end)).value(x).view_as(end)
        if schedule.american or times[last] in schedule.exercises:
            end, at_end = _apply_exercise(equation, lattice, [times[last]], end)
        if taken is not None:  # At the horizon, the rule stays as it was just before.
            stops += [taken[first:last], at_end if last < len(taken) else taken[-1:]]
        pieces.append(times[first : last + 1])
        slices += [values[first:last], end]

    def coefficients(parts: list[Tensor]) -> Tensor:
        padding = [parts[-1][-1:]] * (4 - sum(map(len, parts)))
        return lattice.coefficients(torch.cat(parts + padding))

    stopping = coefficients([2.0 * each.double() - 1 for each in stops]) if stops else None
    cells = [cubic_cells(pieces, SAME_TIME * horizon).to(x.device), *lattice.cells]
    table = Table().fill(coefficients(slices), cells, stopping)
    table.hold(marks=values.new_tensor(schedule.marks))
    return table
