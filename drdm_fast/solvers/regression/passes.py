"""Passes of least squares, each with as many paths and steps as the one before showed to need."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor

from ... import ops
from ...control.fitting import fit_feedback, rows_for
from ...control.greedy import closing_marks, first_guide
from ...control.stiffness import stiffness_per_step
from ...model.feedback import Feedback
from ...paths.guide import StandIn
from ...paths.stepper import Stepper
from ...problems.equation import Equation
from ...survey.study import with_gradients
from ...trust.report import GOAL, VARIATION_GOAL
from ...trust.simulator import size_and_variation
from ..base import Task
from ..machine import COMFORTABLE
from ..sweep.backward import Following
from ..sweep.outcome import Outcome, Parts
from ..sweep.schedule import Schedule
from ..sweep.solver import size_of
from .fits import Slices
from .fitting import Fitting, NotFinite
from .paths import Extent, Paths, times_held

WORK = 80.0  # that effort = 1 allows
_FIRST_PATHS = 2048  # of the first pass
_LEAST_PATHS = 256  # of any pass
_FIRST_COORDINATES = 2**19  # paths × d in the first pass, at most
_MOST_COORDINATES = 2**25  # paths × d in any pass
_WORKING_COPIES = 24  # of one time's points, in the labels, their gradients and a fit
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
# Work, in the units of `Ledger.work`: of one time's calls, of a path there, and of a coordinate.
_TIME_WORK, _PATH_WORK, _COORDINATE_WORK = 0.05, 1e-5, 3e-7
_CHECK_WORK = 2e-6, 7e-8  # the last two, for a step of a path that checks the result


def _jump_factor(equation: Equation, jumps: float) -> float:
    """By how much so many jumps in a step multiply its work."""
    return 1.0 if equation.jumps is None else 3 + jumps / 4


def step_work(equation: Equation, jumps: float) -> float:
    """The work of one step of one path that checks a fit, with so many jumps on average."""
    visits = 1 + equation.steered + 3 * bool(equation.control_dim)
    return (_CHECK_WORK[0] + _CHECK_WORK[1] * equation.dim) * visits * _jump_factor(equation, jumps)


def outcome_of(
    fitting: Fitting,
    slices: Slices,
    starts: Tensor,
    work: float,
    build: Callable[[], Parts],
    steps: int,
) -> Outcome:
    values, *halves = (fit.value(starts) for fit in (slices.fits[0], *fitting.halves))
    difference = halves[0] - halves[1] if halves else 0 * values
    # The closing correction mends the level.
    noise = float((difference - difference.mean()).abs().mean()) / 2
    return Outcome(work, build, steps, noise, *size_and_variation(values))


def noise_over_goal(task: Task, outcome: Outcome) -> float:
    """The error that the paths' noise leaves in the fit, as a multiple of the goal."""
    size = size_of(task, outcome)
    aim = min(GOAL * size, VARIATION_GOAL * outcome.variation or math.inf)
    aim = (task.config.tolerance or 0.0) * size or aim
    return outcome.error / aim if aim else 0.0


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
        equation = self.task.equation
        traits = self.task.pilot.traits
        self.paths = min(_FIRST_PATHS, _FIRST_COORDINATES // equation.dim)
        # At one point, the closing correction gives the answer, and the fit only removes noise.
        if len(self.task.starts) == 1 and equation.exercise is None and not equation.steered:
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
        equation = self.task.equation
        traits = self.task.pilot.traits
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
        key = ops.Key(self.task.config.seed, ops.Purpose.SWEEP, 2 + self._turn)
        return Paths(stepper, schedule.spans, count, key, self._known)

    def _scout(self) -> None:
        """Prepare the first pass with a control. A few paths under a first guess of the control
        show where paths go, and whether the steps must shorten toward the horizon."""
        equation = self.task.equation
        pilot = self.task.pilot
        self._guide = first_guide(equation, pilot.x[-1], pilot.traits.stiffness)
        schedule = self.schedule
        key = ops.Key(self.task.config.seed, ops.Purpose.SWEEP, paths=len(pilot.x[0]))
        uncontrolled = Stepper(equation, StandIn(equation), 0.0)
        self._known = Extent.of(uncontrolled.diffuse(pilot.x[0], equation.horizon, key))
        scouts = self._paths(schedule, _SCOUTS)
        self._known = scouts.extent()
        x = scouts.at(len(schedule) * 3 // 4)
        if not equation.perpetual:
            self._marks = closing_marks(equation, x, equation.horizon / self.steps, _CLOSING)

    def change_equation(self, **changes: Any) -> None:
        """Let the next pass solve an equation that differs in these attributes."""
        self.task = replace(self.task, pilot=self.task.pilot.with_facts(**changes))
        self._guide = replace(self._guide, equation=self.task.equation)

    @property
    def fits(self) -> bool:
        """Whether the next pass's paths are few enough, and have room in the memory."""
        equation = self.task.equation
        coordinates = self.paths * equation.dim
        copies = times_held(len(self.schedule), coordinates) + _WORKING_COPIES
        needed = copies * coordinates * equation.dtype.itemsize
        return coordinates <= _MOST_COORDINATES and needed <= COMFORTABLE * self.task.machine.memory

    def thin_out(self) -> bool:
        """Take fewer paths for the next pass, unless they are the fewest that will do."""
        self.paths = self.paths * 3 // 4
        return self.paths >= _LEAST_PATHS

    @property
    def work(self) -> float:
        """The work of the next pass."""
        each = _PATH_WORK + _COORDINATE_WORK * self.task.equation.dim
        each *= 1 + self.task.equation.steered / 2
        each *= 1 + bool(self.task.equation.control_dim)
        each *= _jump_factor(self.task.equation, self.task.pilot.traits.jumps / self.steps) ** 0.5
        return len(self.schedule) * (_TIME_WORK + self.paths * each)

    @property
    def _refits(self) -> bool:
        """Whether later fits only remove noise, so that their features need not be the best there
        are. That pays in the first pass, whose calls cost more than its arithmetic. Interruptions
        change v's shape too fast."""
        equation = self.task.equation
        plain = not (equation.steered or equation.interrupted or equation.perpetual)
        return plain and self.task.config.aim == "value" and self._turn == 1

    def __iter__(self) -> "Passes":
        return self

    def __next__(self) -> Outcome:
        equation = self.task.equation
        if not self._turn:
            self.task = replace(self.task, pilot=with_gradients(self.task.pilot))
        if not self._turn and equation.control_dim:
            self._scout()
        self._turn += 1
        schedule = self.schedule
        try:
            fitting = Fitting(self.task, schedule, self._paths(schedule, self.paths), self._refits)
            self.reached = fitting.paths.at(len(schedule))
            slices = fitting.run()
        except NotFinite:
            return Outcome(self.work)
        controls = fitting.controls
        key = fitting.key
        strayed = False
        stiffness = 0.0
        self._guide = Following(equation, swept=slices)
        if controls is not None:
            self._guide = controls.guide(slices, self.task.pilot.x[-1])
            scouts = self._paths(schedule, _SCOUTS)
            self._known = scouts.extent()
            strayed = self._turn <= _MOST_STRAYING and controls.strayed(scouts)

        @functools.cache
        def build() -> Parts:
            if controls is None:
                return Parts(slices)
            return Parts(
                slices, fit_feedback(equation, slices.value_and_gradient, controls.visits, key)
            )

        if controls is not None and not strayed:
            feedback = build().control
            assert isinstance(feedback, Feedback)

            def control(t: Tensor, x: Tensor) -> Tensor:
                return feedback.control(t, x, *slices.value_and_gradient(t, x)).clamp(
                    *feedback.bounds
                )

            stiffness = stiffness_per_step(equation, control, controls.visits, key)
        outcome = outcome_of(fitting, slices, self.task.starts, self.work, build, self.steps)
        return replace(outcome, strayed=strayed, stiffness=stiffness)
