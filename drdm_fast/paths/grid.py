"""The steps of a walk."""

import bisect
import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..problems.conditions.exercise import SAME_TIME
from ..problems.equation import Equation
from ..problems.events import Date
from ..problems.traits import Traits
from .stepper import Point

TIMELESS_STEPS = 32  # steps in one lap of a path, for a problem without a horizon
_SHORTEST = 0.125  # share of the step that is kept next to the edge
_CLEARANCE = 2.5  # a point is far from the edge if it is so many standard deviations of a step away


@dataclass
class Grid:
    times: Tensor  # (steps + 1, 1, 1)
    lengths: list[float]
    terminal: bool  # the last step reaches the horizon
    pace: Callable[[Point], Tensor] | None = None  # h at each point, in place of `lengths`
    dates: dict[int, Date] = field(default_factory=dict)  # by the step that ends on them

    def __len__(self) -> int:
        return len(self.lengths)

    def head(self, steps: int) -> "Grid":
        return Grid(self.times[: steps + 1], self.lengths[:steps], False, self.pace)


def knots(equation: Equation, begin: float, marks: Iterable[float]) -> list[float]:
    """From `begin` to the horizon, the times on which steps land: the dates, and the marks."""
    close = SAME_TIME * equation.horizon
    dates = None if equation.exercise is None else equation.exercise.dates
    between = [] if dates is None or dates.is_meta else dates.tolist()
    if equation.events is not None:
        between = [time for time in between if equation.events.on(time) is None]
        between += equation.events.times
    between.sort()
    for mark in marks:
        place = bisect.bisect(between, mark)
        if all(abs(mark - time) > close for time in between[max(0, place - 1) : place + 1]):
            between.insert(place, mark)
    return [
        begin,
        *(time for time in between if begin + close < time < equation.horizon - close),
        equation.horizon,
    ]


def step_count(equation: Equation, steps: int, length: float) -> int:
    """The number of steps of at most T/steps that a time of this `length` needs."""
    share = length / equation.horizon
    return max(math.ceil(steps * share - 1e-3), share > SAME_TIME)


def time_grid(
    equation: Equation,
    steps: int,
    begin: float = 0.0,
    refinement: int = 1,
    marks: Iterable[float] = (),
) -> Grid:
    """The steps from `begin` to the horizon. They are at most T/steps long, and land on every date
    and mark. Each of them is then cut into `refinement` equal ones."""
    times = [begin]
    lengths = []
    dates = {}
    for first, last in itertools.pairwise(knots(equation, begin, marks)):
        count = refinement * step_count(equation, steps, last - first)
        length = (last - first) / max(count, 1)
        times += [first + k * length for k in range(1, count + 1)]
        lengths += [length] * count
        if date := equation.date_on(last):
            dates[len(lengths) - 1] = date
    placed = torch.tensor(times, dtype=equation.dtype).to(equation.device)
    return Grid(placed.view(-1, 1, 1), lengths, True, dates=dates)


def timeless_step(traits: Traits) -> float:
    """A path lasts about eight steps of this length, or more if the drift is stiff."""
    return traits.exit_time / max(8, 2 * traits.stiffness)


def timeless_grid(equation: Equation, steps: int, h: float) -> Grid:
    """Steps of at most h, and shorter ones where the noise or the drift could reach the edge."""
    region = equation.region
    dynamics = equation.dynamics
    times = equation.full(steps + 1, 0.0)[..., None]
    if region is None:
        return Grid(times, [h] * steps, False)

    def pace(point: Point) -> Tensor:
        x = point.x
        a = point.t if point.a is None else point.a
        gaps = region.gaps(x)
        drift = dynamics.drift(point.t, x, a)
        variances = region.variances(x, dynamics.diffusion.spread(point.t, x, a))
        room = (gaps.square() / (_CLEARANCE**2 * variances + 1e-30)).amin(1, keepdim=True)
        if drift is not None:
            speed = drift.expand_as(x).norm(dim=1, keepdim=True)
            room = room.minimum(gaps.amin(1, keepdim=True) / (speed + 1e-30))
        return room.clamp(_SHORTEST * h, h)

    return Grid(times, [h] * steps, False, pace)


def short_step(equation: Equation, diffusion: float) -> float:
    """The h at which a step is 4.5% of the domain's radius.

    The bias grows with the square of the step's length, and rounding with its inverse.
    """
    assert equation.region is not None
    reach = float(equation.region.half_width.min()) * min(0.045 / equation.dim**0.5, 0.03)
    return (reach / (diffusion or 1.0)) ** 2
