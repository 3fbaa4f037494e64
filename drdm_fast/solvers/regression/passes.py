"""Passes of least squares, each with as many paths and steps as the one before showed to need."""

import functools
import math
from dataclasses import dataclass, field, replace

from torch import Tensor

from ... import ops
from ...control.fitting import fit_feedback, rows_for
from ...control.greedy import closing_marks, first_guide
from ...control.stiffness import stiffness_per_step
from ...model.feedback import Feedback
from ...paths.guide import StandIn
from ...paths.stepper import Stepper
from ...problems.equation import Equation
from ...survey.pilot import with_gradients
from ..sweep.backward import Following, is_steered
from ..sweep.outcome import Found, Outcome, Task
from ..sweep.schedule import Schedule
from .fitting import Fitting, NotFinite
from .paths import Extent, Paths

_FIRST_PATHS = 2048  # of the first pass
_LEAST_PATHS = 256  # of any pass
_FIRST_COORDINATES = 2**19  # paths × d in the first pass, at most
_MOST_COORDINATES = 2**25  # paths × d in any pass
_FIRST_STEPS = 8  # of the first pass, at least
_AMERICAN_STEPS = 24  # the same with exercise at any time
_MOST_FIRST_STEPS = 256  # however stiff the drift or narrow the domain is
_CONTROL_STEPS = 16  # the fewest with a control
_PER_COORDINATE = 6  # the fewest paths for each coordinate, with a control
# Jumps that each path is given beyond its own, since a fit is also evaluated where one more jump
# would lead.
_EXTRA_JUMPS = 1.5
_PER_JUMP = 4  # steps for each expected jump, where an edge or a varying rate makes its time matter
_MOST_FOR_JUMPS = 32  # steps that this may ask for
_SCOUTS = 128  # paths that show where a new control leads
_MOST_STRAYING = 6  # passes that may be repeated because it led elsewhere
_CLOSING = 0.5**0.5  # the ratio of the steps just before the horizon, where a control needs them
_PER_CROSSING = 2  # steps for each time that the noise would carry a path across the domain
# Work, in the units of `tuning.effort`: of one time's calls, of a path there, and of a coordinate.
_TIME_WORK, _PATH_WORK, _COORDINATE_WORK = 0.05, 1e-5, 3e-7
_CHECK_WORK = 2e-6, 7e-8  # the last two, for a step of a path that checks the result


def _leaping(equation: Equation, jumps: float) -> float:
    """By how much so many jumps in a step multiply its work."""
    return 1.0 if equation.jumps is None else 3 + jumps / 4


def step_work(equation: Equation, jumps: float) -> float:
    """The work of one step of one path that checks a fit, with so many jumps on average."""
    visits = 1 + is_steered(equation) + 3 * bool(equation.control_dim)
    return (_CHECK_WORK[0] + _CHECK_WORK[1] * equation.dim) * visits * _leaping(equation, jumps)


@dataclass
class Passes:
    """An endless iterator of passes. Between two, the caller may change `paths` and `steps`."""

    task: Task
    paths: int = field(init=False)
    steps: int = field(init=False)
    reached: Tensor = field(init=False)  # where the paths of the last pass ended
    _guide: StandIn = field(init=False)  # steers the next pass's paths
    _marks: list[float] = field(default_factory=list)
    _known: Extent | None = None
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
        if equation.jumps is not None and (equation.edge or equation.jumps.rate_reads_point):
            needed = max(needed, min(_PER_JUMP * traits.jumps, _MOST_FOR_JUMPS))
        least = _AMERICAN_STEPS if american else _FIRST_STEPS
        self.steps = max(least, min(_MOST_FIRST_STEPS, math.ceil(needed)))
        self._guide = StandIn(equation)
        if equation.control_dim:
            self.steps = max(self.steps, _CONTROL_STEPS)
            self.paths = max(self.paths, _PER_COORDINATE * equation.dim)

    @property
    def fewest_paths(self) -> int:
        """The fewest that will do with a control, which is fitted on the same paths."""
        return rows_for(self.task.equation) // 2

    @property
    def schedule(self) -> Schedule:
        return Schedule.of(self.task.equation, self.steps, self._marks)

    def _paths(self, schedule: Schedule, count: int) -> Paths:
        equation, traits = self.task.equation, self.task.pilot.traits
        stepper = Stepper(
            equation,
            self._guide,
            0.0,
            midpoint=True,
            corrector=traits.drift_varies or bool(equation.control_dim),
            second_order=traits.diffusion_separable,
            edge=equation.edge,
            extra_jumps=_EXTRA_JUMPS,
        )
        key = ops.Key(self.task.seed, ops.Purpose.SWEEP, 2 + self._turn)
        return Paths(stepper, schedule.spans, count, key, self._known)

    def _scout(self) -> None:
        """Prepare the first pass with a control. A few paths under a first guess of the control
        show where paths go, and whether the steps must shorten toward the horizon."""
        equation, pilot = self.task.equation, self.task.pilot
        self._guide = first_guide(equation, pilot.x[-1], pilot.traits.stiffness)
        schedule, key = (
            self.schedule,
            ops.Key(self.task.seed, ops.Purpose.SWEEP, paths=len(pilot.x[0])),
        )
        resting = Stepper(equation, StandIn(equation), 0.0)
        self._known = Extent.of(resting.shaken(pilot.x[0], equation.horizon, key))
        scouts = self._paths(schedule, _SCOUTS)
        self._known, x = scouts.extent(), scouts.at(len(schedule) * 3 // 4)
        if not equation.endless:
            self._marks = closing_marks(equation, x, equation.horizon / self.steps, _CLOSING)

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
        """The work of the next pass."""
        each = _PATH_WORK + _COORDINATE_WORK * self.task.equation.dim
        each *= 1 + is_steered(self.task.equation) / 2
        each *= 1 + bool(self.task.equation.control_dim)
        each *= _leaping(self.task.equation, self.task.pilot.traits.jumps / self.steps) ** 0.5
        return len(self.schedule) * (_TIME_WORK + self.paths * each)

    def __iter__(self) -> "Passes":
        return self

    def __next__(self) -> Outcome:
        equation = self.task.equation
        if not self._turn:
            self.task = replace(self.task, pilot=with_gradients(self.task.pilot))
        if not self._turn and equation.control_dim:
            self._scout()
        self._turn, schedule = self._turn + 1, self.schedule
        try:
            fitting = Fitting(self.task, schedule, self._paths(schedule, self.paths))
            self.reached = fitting.paths.at(len(schedule))
            found = fitting.run()
        except NotFinite:
            return Outcome(self.work)
        controls, key, strayed, stiffness = fitting.controls, fitting.key, False, 0.0
        self._guide = Following(equation, swept=found)
        if controls is not None:
            self._guide = controls.guide(found, self.task.pilot.x[-1])
            scouts = self._paths(schedule, _SCOUTS)
            self._known = scouts.extent()
            strayed = self._turn <= _MOST_STRAYING and controls.strayed(scouts)

        @functools.cache
        def build() -> Found:
            if controls is None:
                return Found(found)
            return Found(found, fit_feedback(equation, found.value_and_slope, controls.visits, key))

        if controls is not None and not strayed:
            feedback = build().control
            assert isinstance(feedback, Feedback)

            def control(t: Tensor, x: Tensor) -> Tensor:
                return feedback.control(t, x, *found.value_and_slope(t, x)).clamp(*feedback.bounds)

            stiffness = stiffness_per_step(equation, control, controls.visits, key)
        values, *halves = (fit.value(self.task.starts) for fit in (found.fits[0], *fitting.halves))
        difference = halves[0] - halves[1] if halves else 0 * values
        # The closing correction mends the level.
        noise = float((difference - difference.mean()).abs().mean()) / 2
        size, variation = (float(v.abs().mean()) for v in (values, values - values.median()))
        return Outcome(
            self.work,
            build,
            self.steps,
            noise,
            size,
            variation,
            strayed=strayed,
            stiffness=stiffness,
        )
