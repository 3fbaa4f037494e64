"""The time steps of a sweep."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from ..paths.grid import knots, step_count
from ..problems.conditions.exercise import SAME_TIME
from ..problems.equation import Equation


class Span(NamedTuple):
    """One step, from t to t + h."""

    number: int  # of steps before it
    t: float
    h: float
    left: int  # steps from t to the next date or the horizon, itself included
    exercise: bool  # whether the payoff may be taken at its end


@dataclass(frozen=True)
class Schedule:
    """Equal steps between knots.

    Attributes:
        knots: 0, the horizon, and the times between them on which steps must land.
        counts: the steps from each knot to the next.
        dates: those of the knots at which the value may jump or gain a kink.
        american: the payoff may be taken at any time.
    """

    knots: tuple[float, ...]
    counts: tuple[int, ...]
    dates: frozenset[float]
    american: bool

    @staticmethod
    def of(equation: Equation, steps: int, marks: Iterable[float] = ()) -> "Schedule":
        """In steps of at most T/steps, which meet the dates of exercise and the `marks`."""
        horizon, exercise = equation.horizon, equation.exercise
        close, american = SAME_TIME * horizon, exercise is not None and exercise.dates is None
        given = [] if exercise is None or exercise.dates is None else exercise.dates.tolist()
        dates = {horizon if date >= horizon - close else date for date in given if date > close}
        times = knots(equation, 0.0, marks)
        lengths = (last - first for first, last in itertools.pairwise(times))
        counts = (max(1, step_count(equation, steps, length)) for length in lengths)
        return Schedule(tuple(times), tuple(counts), frozenset(dates), american)

    def __len__(self) -> int:
        return sum(self.counts)

    def halved(self) -> "Schedule":
        """With each step cut in two."""
        return Schedule(self.knots, tuple(2 * n for n in self.counts), self.dates, self.american)

    @property
    def marks(self) -> list[float]:
        """The knots that the problem itself does not name."""
        return [knot for knot in self.knots[1:-1] if knot not in self.dates]

    @property
    def spans(self) -> list[Span]:
        spans, number, left = [], len(self), 0
        pieces = zip(itertools.pairwise(self.knots), self.counts, strict=True)
        for (first, last), count in reversed(list(pieces)):
            dated, h = last in self.dates, (last - first) / count
            left *= not dated
            for k in reversed(range(count)):
                number, left = number - 1, left + 1
                exercise = self.american or (dated and k == count - 1)
                spans.append(Span(number, first + (last - first) * (k / count), h, left, exercise))
        return spans[::-1]
