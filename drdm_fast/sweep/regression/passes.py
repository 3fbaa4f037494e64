"""Passes of least squares, each with as many paths and steps as the one before showed to need."""

import math
from dataclasses import dataclass, field, replace

from ...networks.swept import Slices
from ...paths.guide import StandIn
from ...problems.equation import Equation
from ...tuning.pilot import with_gradients
from ..backward import Following, is_steered
from ..outcome import Outcome, Task
from ..schedule import Schedule
from .fitting import Fitting, NotFinite

_FIRST_PATHS, _LEAST_PATHS = 2048, 256
_FIRST_COORDINATES, _MOST_COORDINATES = 2**19, 2**25  # of the paths at one time
_FIRST_STEPS, _AMERICAN_STEPS, _MOST_FIRST_STEPS = 8, 24, 256
_PER_CROSSING = 2  # steps for each time that the noise would carry a path across the domain
# Work, in the units of `tuning.effort`: of one time's calls, of a path there, and of a coordinate.
_TIME_WORK, _PATH_WORK, _COORDINATE_WORK = 0.05, 1e-5, 3e-7
_CHECK_WORK = 2e-6, 7e-8  # the last two, for a step of a path that checks the result


def step_work(equation: Equation) -> float:
    """Of one step of one path that checks a fit."""
    return (_CHECK_WORK[0] + _CHECK_WORK[1] * equation.dim) * (1 + is_steered(equation))


@dataclass
class Passes:
    task: Task
    paths: int = field(init=False)
    steps: int = field(init=False)
    _last: Slices | None = None
    _turn: int = 0

    def __post_init__(self) -> None:
        equation, traits = self.task.equation, self.task.pilot.traits
        self.paths = min(_FIRST_PATHS, _FIRST_COORDINATES // equation.dim)
        # At one point, the closing correction gives the answer, and the fit only removes noise.
        if len(self.task.starts) == 1 and equation.exercise is None and not is_steered(equation):
            self.paths //= 4
        self.paths = max(self.paths, _LEAST_PATHS)
        american = equation.exercise is not None and equation.exercise.dates is None
        needed = max(2 * traits.stiffness, _PER_CROSSING * traits.crowding)
        least = _AMERICAN_STEPS if american else _FIRST_STEPS
        self.steps = max(least, min(_MOST_FIRST_STEPS, math.ceil(needed)))

    @property
    def fits(self) -> bool:
        """Whether the next pass's paths are few enough to hold."""
        return self.paths * self.task.equation.dim <= _MOST_COORDINATES

    def thinned(self) -> bool:
        """Take fewer paths for the next pass, unless they are the fewest that will do."""
        self.paths = self.paths * 3 // 4
        return self.paths >= _LEAST_PATHS

    @property
    def work(self) -> float:
        """Of the next pass."""
        each = _PATH_WORK + _COORDINATE_WORK * self.task.equation.dim
        each *= 1 + is_steered(self.task.equation) / 2
        return len(Schedule.of(self.task.equation, self.steps)) * (_TIME_WORK + self.paths * each)

    def __iter__(self) -> "Passes":
        return self

    def __next__(self) -> Outcome:
        equation, schedule = self.task.equation, Schedule.of(self.task.equation, self.steps)
        guide = StandIn(equation) if self._last is None else Following(equation, swept=self._last)
        if not self._turn:
            self.task = replace(self.task, pilot=with_gradients(self.task.pilot))
        self._turn += 1
        try:
            fitting = Fitting(self.task, guide, schedule, self.paths, self._turn)
            found = self._last = fitting.run()
        except NotFinite:
            return Outcome(self.work)
        values, *halves = (fit.value(self.task.starts) for fit in (found.fits[0], *fitting.halves))
        difference = halves[0] - halves[1] if halves else 0 * values
        # The closing correction mends the level.
        noise = float((difference - difference.mean()).abs().mean()) / 2
        size, variation = (float(v.abs().mean()) for v in (values, values - values.median()))
        return Outcome(self.work, lambda: found, self.steps, noise, size, variation)
