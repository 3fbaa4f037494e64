"""When to stop refining a lattice, and the test of it by paths."""

import dataclasses
import math

from ...trust.crosscheck import crosscheck
from ...trust.report import GOAL, Assessment
from ...trust.residual import relative_residual
from ..sweep.outcome import Outcome
from ..sweep.solver import Sweeping
from .refinement import refined

# The error to aim at, as a share of v̂'s size; with a `tolerance`, half of that instead.
_AIM = 5e-4
_VARIATION_AIM = 5e-3  # the same as a share of v̂'s variation over the starts
_LEAST_VARIATION = 1e-3  # That variation counts as at least this share of v̂'s size.
_WORK = 12.0  # that effort = 1 allows toward the aim
_MOST_WORK = 50.0  # that it allows while the error is still above the looser `GOAL`
_STALLED = 0.7  # An error above this share of the last test's has stopped falling.
_LEAST_LEVELS = 3  # for an estimate
_MOST_BLANK = 5  # levels that give exactly 0, after which a finer one is not expected to differ
_TEST_STEPS = 1 / 32  # the share of the lattice's time steps that the paths which test it take
_LATER_STEPS = 1 / 4  # the same for `refine` and `bounds`
_LEAST_STEPS = 16  # of either kind of path
_MOST_TEST_STEPS = 64  # of the first kind


class OnLattice(Sweeping):
    def _judged(self, outcome: Outcome) -> Assessment:
        self.install()
        trainer, model, equation = self.trainer, self.trainer.model, self.trainer.equation
        least = max(_LEAST_STEPS, outcome.fewest_steps)
        test, later = (max(least, int(outcome.steps * k)) for k in (_TEST_STEPS, _LATER_STEPS))
        # Toward an infinite horizon, a path has as many steps however short they are.
        test = later if equation.lasting else min(test, _MOST_TEST_STEPS)
        stage = dataclasses.replace(self.config, **self.checking(test))
        turn = trainer.position.iteration
        found = crosscheck(trainer.simulator(stage), trainer.benchmark.x, outcome.error, turn)
        found.last_stage = self.checking(later)
        if trainer.plan.method == "strong":  # Programs expect it of such a problem.
            found.relative_residual = relative_residual(model, equation, stage)
        return self.world.agreed(found)

    def _aim(self, outcome: Outcome) -> float:
        size = self.size(outcome)
        if self.config.tolerance:
            return self.config.tolerance / 2 * size
        variation = max(outcome.variation, _LEAST_VARIATION * size)
        return min(_AIM * size, _VARIATION_AIM * variation if outcome.variation else math.inf)

    def run(self) -> Assessment | None:
        passes, judged, blanks, count = refined(self.task()), None, 0, 0
        judged_error = math.inf
        growth = 2 ** (1 + self.trainer.equation.dim / 2)  # of the work, from level to level
        while not self.trainer.stopped and (told := self.take(passes)) is not None:
            error, count = math.inf, count + 1
            if told.finite:
                error, judged = told.error / (self.size(told) or 1.0), None
                blanks += not told.size
                self.report(error)
                if told.error <= self._aim(told) and (told.size or blanks >= _MOST_BLANK):
                    judged = self._judged(told)
                    error, before = judged.error, judged_error
                    judged_error = error
                    # What paths hold against a control, a finer lattice seldom mends.
                    stalled = self.trainer.equation.control_dim and error > _STALLED * before
                    if stalled or not error > max(GOAL, self.config.tolerance):
                        break
            left = self.left(_WORK if error <= GOAL else _MOST_WORK)
            if count >= _LEAST_LEVELS and growth * told.work > left:
                break
        if judged is None and self.outcome is not None:
            judged = self._judged(self.outcome)
        return judged
