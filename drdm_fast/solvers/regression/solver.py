"""Least squares as a solver: the paths and steps of each pass, from what the one before showed."""

import dataclasses
import math
from collections.abc import Iterator

from ...model.blueprint import Blueprint
from ...model.feedback import Feedback
from ...model.model import Model
from ...paths.labels import INFINITE_HORIZON_LAPS
from ...problems.traits import LOW, STIFF
from ...survey.coupling import Coupling
from ...trust.candidate import Allowance, Answer, Candidate
from ...trust.report import GOAL, Report
from ...trust.simulator import Simulator
from ..base import Monitor, Prepared, State, Task
from ..own import OwnParts
from ..sweep.outcome import Outcome
from ..sweep.solver import Sweep
from .coupled import fit_together
from .fits import Slices
from .passes import WORK, Passes, noise_over_goal, step_work
from .windows import Windows

_LEAST_CHECKING = 1.0  # A check may take this much work, and that of its pass besides.
_LEAST_PAIRS = 64  # of mirrored paths in a check
_SMALL = 8.0  # A next pass with less work than this is run without first checking this one.
_NOISY = 0.9  # A fit whose noise is above this share of the goal is not worth checking.
_QUIET = 0.01  # If its noise is below this share of the goal, half of the paths would do.
_STALLED = 0.8  # An error that falls no further than this from pass to pass is not due to noise.
_BIASED = 0.3  # the share of the error from which the time step is its cause
# A control errs by about a tenth of the square of `Outcome.stiffness`, so steps are shortened until
# that is this small.
_GENTLE = 0.4
_MOST_FINER = 8  # the largest factor on the steps from pass to pass
_MOST_STEPS = 256  # that a control may ask for
_FAR_OFF = 16  # times the goal, from which steps are quartered and not halved
_MOST_GROWTH = 12  # the largest factor on the paths from pass to pass
_PROVEN = 0.25  # the share of the goal below which a fit's noise shows that its form suits
_HOPELESS = 8.0  # times the goal: the noise or the error at which a fit on trial is given up
_LEAST_GROWTH = 1.5  # A further pass must have this many times the work to be worth running.


class RegressionSolver(Sweep):
    """Fits each time's values on simulated paths, with more paths or steps in each pass."""

    name = "regression"
    methods = "regression", "sweep"
    title = "least squares"
    corrects = True
    passes: Passes | Windows

    @classmethod
    def obstacle(cls, task: Task) -> str:
        elliptic = not (task.equation.finite_horizon or task.equation.infinite_horizon)
        return super().obstacle(task) or "least squares cannot take an elliptic problem" * elliptic

    @classmethod
    def suits(cls, task: Task) -> bool:
        """It fits v where an earlier guess sent its paths, so it fails if v itself moves them.

        With starts along a curve, a narrow network is better at a steep v, and at a control that is
        mild or needs no minimiser. In a low dimension, it adds nothing to a grid.
        """
        equation = task.equation
        traits = task.traits
        if equation.dim <= LOW:
            return False
        if equation.control_dim:
            linear = traits.feedback is not None and not traits.steering_leads
            return not (traits.thin_starts and (linear or not traits.steering_matters))
        steep = traits.thin_starts and traits.stiffness > STIFF
        return not (steep or equation.dynamics.reads_argument)

    @classmethod
    def together(cls, tasks: dict[int, Task], coupling: Coupling) -> Iterator[Prepared] | None:
        return fit_together(tasks, coupling)

    def __init__(
        self, task: Task, monitor: Monitor, guess: Answer | None, state: State | None
    ) -> None:
        super().__init__(task, monitor, guess, state)
        self.passes = (Windows if task.equation.infinite_horizon else Passes)(self.task)
        if task.prepared:  # Only the members together could do better.
            self.passes = iter(task.prepared)  # type: ignore[assignment]
        self._last_noise = math.inf
        self._best_error = math.inf

    def improve(self) -> Candidate | None:
        if self.task.prepared:
            return self._hand_in() if self.next_pass() else None
        while (outcome := self.next_pass()) is not None:
            if not outcome.finite:
                self.finished = not self._grow(1, 2)
            elif (
                self.task.on_trial
                and not outcome.strayed
                and noise_over_goal(self.task, outcome) > _HOPELESS
            ):
                self.held_back = True
                return None
            elif self._is_worth_repeating(outcome):
                self.log(math.inf)
            elif self._is_too_noisy(outcome):
                self.log(outcome.error / self.size(outcome))
            else:
                self.held_back = False
                break
        return self._hand_in() if self.unjudged else None

    def review(self, answer: Answer) -> None:
        assert self.best is not None
        report = answer.report.of_value()
        simulator = answer.candidate.simulator
        self.ledger.work += simulator.steps_taken * self._step_work(simulator)
        if self.finished or self.monitor.stopped:  # The pass is in the history already.
            return
        self.log(report.error)
        biased = report.value.part("time_step") >= _BIASED * report.value.error
        if report.beyond_paths or self.task.prepared:  # More of them would not help.
            self.finished = True
        elif self.task.on_trial and not biased and _HOPELESS * GOAL < report.error < math.inf:
            self.finished = self.held_back = True
        elif answer.report.rest:
            # Its value has been good, and more paths do little for the rest. Shorter steps may,
            # since no correction takes their error out of it.
            self.finished = not (biased and self._last_noise < _PROVEN and self._grow(1, 2))
        elif not math.isfinite(report.error):
            self.finished = not self._grow(1, 2)
        else:
            self.finished = report.error > _STALLED * self._best_error or not self._plan(report)
        self._best_error = self.best.report.error

    def _step_work(self, simulator: Simulator) -> float:
        """The work of one step of one path that checks the last pass."""
        assert self.outcome is not None
        jumps = self.task.traits.jumps / (self.outcome.steps * simulator.fine)
        equation = self.task.equation
        members = equation.joint.cost if equation.joint else 1
        return members * step_work(equation, jumps) / self.task.machine.speed

    def _hand_in(self) -> Candidate:
        assert self.outcome is not None
        candidate = self.hand_in(self.outcome.steps)
        simulator = candidate.simulator
        pair = 2 * len(simulator.grid(0.0, simulator.fine)) * self._step_work(simulator)
        pair *= INFINITE_HORIZON_LAPS if self.task.equation.infinite_horizon else 1
        usual = max(_LEAST_PAIRS, int((self.outcome.work + _LEAST_CHECKING) / pair))
        utmost = int(self.work_left(WORK) / 2 / pair)
        return dataclasses.replace(candidate, allowance=Allowance(usual, utmost))

    def _is_too_noisy(self, outcome: Outcome) -> bool:
        """Whether a larger pass has been planned at once. A check costs as much as a small pass."""
        before = self._last_noise
        noise = self._last_noise = noise_over_goal(self.task, outcome)
        small = outcome.work * min(2 * noise**2, _MOST_GROWTH) < _SMALL
        return small and _NOISY < noise < _STALLED * before and self._grow(2 * noise**2)

    def _is_worth_repeating(self, outcome: Outcome) -> bool:
        """Whether its control strayed, or needs shorter steps, which are then planned.

        The closing correction would remove the steps' error from the value, but not from the
        control.
        """
        left = self.work_left(WORK)
        if outcome.strayed and 2 * outcome.work < left:
            return True
        passes = self.passes
        wanted = math.ceil(outcome.stiffness / _GENTLE)
        finer = min(wanted, _MOST_FINER, _MOST_STEPS // passes.steps)
        if finer < 2 or 1.5 * finer * outcome.work > left:
            return False
        passes.steps *= finer
        if 0 < noise_over_goal(self.task, outcome) < _QUIET:
            passes.paths = max(passes.paths // 2, passes.fewest_paths)
        return True

    def _plan(self, report: Report) -> bool:
        """Plan the next pass from the last one's report, and say whether it is affordable.

        Noise falls like the root of the paths, so they grow by twice the square of the excess.
        """
        over = report.excess(self.config.tolerance)
        noise = self._last_noise
        biased = max(report.value.parts.values()) >= _BIASED * report.value.error
        if not biased and not 0 < noise < over / 8:
            return self._grow(2 * over**2)
        return self._grow(2 * noise**2 or 2, 2 if over < _FAR_OFF else 4)

    def _grow(self, factor: float, finer: int = 1) -> bool:
        """Plan a pass with `factor` times the paths and `finer` times the steps, or as near to that
        as the remaining work and memory allow. False if no worthwhile pass is affordable."""
        passes = self.passes
        before = passes.work
        passes.steps *= finer
        passes.paths = math.ceil(passes.paths * min(max(factor, 2 / finer), _MOST_GROWTH))
        while passes.work >= _LEAST_GROWTH * before:
            # Its check needs some work too.
            if passes.fits and 1.5 * passes.work <= self.work_left(WORK):
                # On trial, a large pass is for a form whose fits have shown little noise.
                doubtful = passes.work > _SMALL and not self._last_noise < _PROVEN
                self.held_back = self.task.on_trial and doubtful
                return not self.held_back
            if not passes.thin_out():
                break
        return False

    @staticmethod
    def words(method: str) -> str:
        return "by least squares"

    @staticmethod
    def build(blueprint: Blueprint, own: OwnParts) -> Model:
        return Model(blueprint, Slices(), Feedback() if blueprint.control_dim else None)


SOLVER = RegressionSolver
