"""The time steps of a sweep."""

import bisect
import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from ...errors import InputError
from ...paths.grid import knots, step_count
from ...paths.warp import Warp
from ...problems.equation import Equation
from ...problems.events import Date


def _nearest(times: list[float], t: float) -> float:
    place = bisect.bisect(times, t)
    return min(times[max(0, place - 1) : place + 1], key=lambda time: abs(time - t))


class TimeStep(NamedTuple):
    """One step, from t to t + h."""

    number: int  # of steps before it
    t: float
    h: float
    left: int  # steps from t to the next date or the horizon, itself included
    exercise: bool  # whether the payoff may be taken at its end
    date: Date | None = None  # events at its end, which come after that


@dataclass(frozen=True)
class Schedule:
    """The time steps from 0 to the horizon. They are equal between two knots.

    Attributes:
        knots: 0, the horizon, and the times between them on which steps must land.
        counts: the steps from each knot to the next.
        dates: those of the knots at which the value may jump or gain a kink.
        american: the payoff may be taken at any time.
        exercises, events: those of the dates on which the payoff may be taken, and with events.
    """

    knots: tuple[float, ...]
    counts: tuple[int, ...]
    dates: frozenset[float]
    american: bool
    exercises: frozenset[float] = frozenset()
    events: dict[float, Date] = field(default_factory=dict)

    @staticmethod
    def of(equation: Equation, steps: int, marks: Iterable[float] = ()) -> "Schedule":
        """One with steps of at most T/steps, which land on the problem's dates and on the
        `marks`."""
        exercise = equation.exercise
        american = exercise is not None and exercise.dates is None
        given = [] if exercise is None or exercise.dates is None else exercise.dates.tolist()
        times = knots(equation, 0.0, marks)
        exercises = frozenset(_nearest(times, date) for date in given) - {0.0}
        inner = [] if equation.events is None else equation.events.inner
        events = {date.t: date for date in inner if not date.is_idle}
        lengths = (last - first for first, last in itertools.pairwise(times))
        counts = (max(1, step_count(equation, steps, length)) for length in lengths)
        dates = exercises | events.keys()
        return Schedule(tuple(times), tuple(counts), frozenset(dates), american, exercises, events)

    def __len__(self) -> int:
        return sum(self.counts)

    def halve(self) -> "Schedule":
        """The schedule with each step cut in two."""
        return replace(self, counts=tuple(2 * n for n in self.counts))

    def coarsen(self, times: int) -> "Schedule":
        """The schedule before it was halved so many times."""
        return replace(self, counts=tuple(n >> times for n in self.counts))

    def landing_on(self, equation: Equation, times: Iterable[float]) -> "Schedule":
        """With these as further knots, and steps that are nowhere longer."""
        finer = Schedule.of(equation, 1, [*self.marks, *times])
        counts = []
        for first, last in itertools.pairwise(finer.knots):
            piece = bisect.bisect(self.knots, (first + last) / 2) - 1
            share = (last - first) / (self.knots[piece + 1] - self.knots[piece])
            counts.append(math.ceil(share * self.counts[piece] * (1 - 1e-9)))
        return replace(finer, counts=tuple(counts))

    def warped(self, equation: Equation, warp: Warp) -> "Schedule":
        """The same steps for another equation, whose times follow from its own by the warp."""
        moved = Schedule.of(equation, 1, warp.forward(self.knots[1:-1]))
        if len(moved.knots) != len(self.knots):
            raise InputError("it moves two of the problem's dates onto each other")
        return replace(moved, counts=self.counts)

    @property
    def shortest(self) -> float:
        """The length of the shortest step."""
        pieces = zip(itertools.pairwise(self.knots), self.counts, strict=True)
        return min((last - first) / count for (first, last), count in pieces)

    @property
    def marks(self) -> list[float]:
        """The knots that the problem itself does not name."""
        return [knot for knot in self.knots[1:-1] if knot not in self.dates]

    @property
    def spans(self) -> list[TimeStep]:
        spans = []
        number = len(self)
        left = 0
        pieces = zip(itertools.pairwise(self.knots), self.counts, strict=True)
        for (first, last), count in reversed(list(pieces)):
            dated = last in self.dates
            h = (last - first) / count
            left *= not dated
            for k in reversed(range(count)):
                number = number - 1
                left = left + 1
                exercise = self.american or (last in self.exercises and k == count - 1)
                t = first + (last - first) * (k / count)
                date = self.events.get(last)
                spans.append(
                    TimeStep(number, t, h, left, exercise, date if k == count - 1 else None)
                )
        return spans[::-1]
