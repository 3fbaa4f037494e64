"""How many paths and steps each pass of least squares gets, from what the one before showed."""

import dataclasses
import math

from ...model.model import Model
from ...paths.labels import LASTING_LAPS
from ...trust.doubts import is_good
from ...trust.estimate import Allowance, assess
from ...trust.report import GOAL, VARIATION_GOAL, WORSE, Assessment, Estimate
from ..network.training import Trainer
from ..sweep.outcome import Outcome
from ..sweep.solver import Sweeping
from .passes import Passes, step_work
from .windows import Windows

_WORK = 80.0  # that effort = 1 allows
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
_LEAST_GROWTH = 1.5  # A further pass must have this many times the work to be worth running.


def _is_worse(found: Assessment, best: Assessment) -> bool:
    return math.isfinite(best.error) and not found.error <= WORSE * best.error


class OnPaths(Sweeping):
    def __init__(self, trainer: Trainer) -> None:
        super().__init__(trainer)
        self.passes = (Windows if trainer.equation.lasting else Passes)(self.task())
        self.best: tuple[Assessment, Model] | None = None
        self.last_judged: Outcome | None = None

    def _judged(self, outcome: Outcome) -> Assessment:
        self.install()
        self.last_judged = self.outcome
        trainer, changes = self.trainer, self.checking(outcome.steps)
        simulator = trainer.simulator(dataclasses.replace(self.config, **changes))
        jumps = trainer.traits.jumps / (outcome.steps * simulator.fine)
        step = step_work(trainer.equation, jumps) / trainer.machine.speed
        pair = 2 * len(simulator.grid(0.0, simulator.fine)) * step
        pair *= LASTING_LAPS if trainer.equation.lasting else 1
        usual = max(_LEAST_PAIRS, int((outcome.work + _LEAST_CHECKING) / pair))
        allowed = Allowance(usual, int(self.left(_WORK) / 2 / pair))
        found = assess(simulator, trainer.benchmark.x, trainer.position.iteration, allowed)
        found = self.world.agreed(dataclasses.replace(found, last_stage=changes))
        trainer.position.work += simulator.steps_taken * step
        if self.best is None or trainer.stopped or not _is_worse(found, self.best[0]):
            self.best = found, trainer.model
        return found

    def _noise(self, outcome: Outcome) -> float:
        """The error that the paths' noise leaves in the fit, as a multiple of the goal."""
        size = self.size(outcome)
        aim = min(GOAL * size, VARIATION_GOAL * outcome.variation or math.inf)
        aim = self.config.tolerance * size or aim
        return outcome.error / aim if aim else 0.0

    def _grown(self, factor: float, finer: int = 1) -> bool:
        """Plan a pass with `factor` times the paths and `finer` times the steps, or as near to that
        as the remaining work allows. False if no worthwhile pass is affordable."""
        passes, before = self.passes, self.passes.work
        passes.steps *= finer
        passes.paths = math.ceil(passes.paths * min(max(factor, 2 / finer), _MOST_GROWTH))
        while passes.work >= _LEAST_GROWTH * before:
            # Its check needs some work too.
            if passes.fits and 1.5 * passes.work <= self.left(_WORK):
                return True
            if not passes.thinned():
                break
        return False

    def _planned(self, estimate: Estimate, noise: float) -> bool:
        """Plan the next pass from the last one's estimate, and say whether it is affordable.

        Noise falls like the root of the paths, so they grow by twice the square of the excess.
        """
        over = estimate.excess(self.config.tolerance)
        bias = max(estimate.time_step, estimate.gap or 0, estimate.second_order)
        if bias < _BIASED * estimate.re1 and not 0 < noise < over / 8:
            return self._grown(2 * over**2)
        return self._grown(2 * noise**2 or 2, 2 if over < _FAR_OFF else 4)

    def _shortened(self, outcome: Outcome) -> bool:
        """If a control needs shorter steps, plan a pass with them and return True. The closing
        correction would remove the steps' error from the value, but not from the control."""
        finer = min(
            math.ceil(outcome.stiffness / _GENTLE), _MOST_FINER, _MOST_STEPS // self.passes.steps
        )
        if finer < 2 or 1.5 * finer * outcome.work > self.left(_WORK):
            return False
        self.passes.steps *= finer
        if 0 < self._noise(outcome) < _QUIET:
            self.passes.paths = max(self.passes.paths // 2, self.passes.fewest_paths)
        return True

    def run(self) -> Assessment | None:
        trainer, noise = self.trainer, math.inf
        while not trainer.stopped and (told := self.take(self.passes)) is not None:
            if not told.finite:
                if self._grown(1, 2):
                    continue
                break
            if (told.strayed and 2 * told.work < self.left(_WORK)) or self._shortened(told):
                self.report(math.inf)
                continue
            # A check costs as much as a small pass, so one that is plainly too noisy gets none.
            noise, before = self._noise(told), noise
            small = told.work * min(2 * noise**2, _MOST_GROWTH) < _SMALL
            if small and _NOISY < noise < _STALLED * before and self._grown(2 * noise**2):
                self.report(told.error / self.size(told))
                if trainer.stopped:
                    self._judged(told)
                continue
            before = math.inf if self.best is None else self.best[0].error
            found = self._judged(told)
            assert found.estimated_error is not None
            self.report(found.error)
            if not math.isfinite(found.error):
                if self._grown(1, 2):
                    continue
                break
            if is_good(found, self.config.tolerance):
                break
            if found.error > _STALLED * before:
                break
            if not self._planned(found.estimated_error, noise):
                break
        if self.outcome is not None and self.outcome is not self.last_judged:
            self._judged(self.outcome)
        if self.best is None:
            return None
        assessment, trainer.model = self.best
        return assessment
