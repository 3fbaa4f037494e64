"""Runs passes of a backward sweep until one is good enough, or more work would not pay."""

import dataclasses
import math
import time
from collections.abc import Iterator
from typing import Any

import torch

from ..networks.model import Model
from ..networks.swept.base import Swept
from ..paths.cubature import MOST_NOISE_DIM
from ..paths.grid import TIMELESS_STEPS, timeless_step
from ..solution import Solution
from ..sweep.lattice.refinement import refined
from ..sweep.outcome import Outcome, Task
from ..sweep.regression.passes import Passes
from ..trust.assessment import assess
from ..trust.crosscheck import crosscheck
from ..trust.doubts import is_good
from ..trust.estimate import GOAL, VARIATION_GOAL, Assessment
from ..trust.reference import current_errors
from ..trust.residual import relative_residual
from ..tuning.presets import LATTICE_DIMENSIONS, anchor_obstacle
from ..tuning.setup import swept_model
from .loop import Trainer, TrainingState

# A lattice aims at these shares of v̂'s size and of its variation, or at half of a `tolerance`.
_LATTICE_GOAL, _LATTICE_VARIATION_GOAL = 5e-4, 5e-3
# The work that effort = 1 allows it: toward that aim, and toward the goal of any run.
_LATTICE_WORK, _LATTICE_MOST_WORK = 12.0, 50.0
_TOLERANCE_EFFORT = 5  # A tolerance may take this many times the work.
_LEAST_LEVELS = 3  # for an estimate
_MOST_BLANK = 5  # levels that give exactly 0, after which a finer one is not expected to differ
_PATHS_WORK = 40.0  # that effort = 1 allows for least squares
_CHECKING, _LEAST_CHECKING = 2.0, 3.0
_NOISY, _MOST_GROWTH = 0.9, 12
_ROW_WORK, _COORDINATE_WORK = 6e-7, 2.5e-8
_WORSE, _STALLED, _BIASED = 1.3, 0.8, 0.3
_LEAST_STEPS = 16  # of the paths that check a sweep


class _Sweeping:
    """What every kind of sweep does with a pass. Rank 0 sweeps, and all ranks check."""

    def __init__(self, trainer: Trainer) -> None:
        self.trainer, self.config, self.world = trainer, trainer.config, trainer.world
        self.began = time.perf_counter() - trainer.position.seconds
        self.outcome: Outcome | None = None  # the last one; on other ranks, without its value
        self.installed = False

    def task(self) -> Task:
        trainer, plan = self.trainer, self.trainer.plan
        return Task(plan.equation, plan.pilot, trainer.benchmark.x, self.config.seed)

    def take(self, passes: Iterator[Outcome]) -> Outcome | None:
        """The next pass. If it failed, `outcome` stays as it was."""
        own: list[Outcome | None] = [None]

        def advance() -> Outcome | None:
            own[0] = found = next(passes, None)
            return found and dataclasses.replace(found, build=None)

        with torch.no_grad():
            told = self.world.on_leader(advance)
        if told is not None:
            self.trainer.position.work += told.work
        if told is not None and math.isfinite(told.size):
            self.outcome, self.installed = own[0] or told, False
        return told

    def install(self) -> None:
        """Make the last pass the trainer's model."""
        if self.installed:
            return
        outcome, alone = self.outcome, self.world.size == 1

        def build() -> Swept:
            assert outcome is not None and outcome.build is not None
            return outcome.build() if alone else outcome.build().cpu()

        with torch.no_grad():
            value = self.world.on_leader(build)
        self.trainer.model, self.installed = swept_model(self.trainer.plan, value), True

    def report(self, error: float) -> None:
        """A row of the history, with the estimated relative error as its loss, and the callback."""
        trainer, position, loss = self.trainer, self.trainer.position, min(error, 1.0)
        position.iteration += 1
        row = {"iteration": position.iteration, "seconds": 0.0, "loss": loss, "learning_rate": 0.0}
        if trainer.benchmark.exact is not None:
            self.install()
            row |= current_errors(trainer.value, trainer.posed, trainer.benchmark)
        row["seconds"] = position.seconds = self.world.agreed(time.perf_counter() - self.began)
        position.history.append(row)
        if trainer.callback is not None:
            self.install()
            live = Solution(trainer.model, trainer.posed, self.config, position.history, {})
            state = TrainingState(position.iteration, trainer.posed.full(1, loss)[0, 0], live)
            trainer.stopped = any(self.world.gather(trainer.callback(state) is True))

    def may_spend(self, work: float, allowed: float) -> bool:
        """Whether so much more work stays within what effort = 1 allows, and within the time."""
        config, position = self.config, self.trainer.position
        seconds = position.seconds * (1 + work / max(position.work, 1e-3))
        if config.max_seconds and seconds > config.max_seconds:
            return False
        effort = max(config.effort, 1) * _TOLERANCE_EFFORT if config.tolerance else config.effort
        return position.work + work <= allowed * (effort or bool(config.max_seconds))

    def checking(self, steps: int) -> dict[str, Any]:
        """The settings of the paths that check the value, and later refine or bound it."""
        equation, traits = self.trainer.equation, self.trainer.traits
        few = equation.dynamics.diffusion.noise_dim <= MOST_NOISE_DIM
        changes = {"cubature": few and traits.diffusion_size > 0, "gradient_weight": 0.0}
        if equation.timed:
            return changes | {"time_steps": max(steps, math.ceil(traits.stiffness))}
        step = {} if traits.indefinite else {"step_size": timeless_step(traits)}
        return changes | step | {"time_steps": TIMELESS_STEPS}


class _OnLattice(_Sweeping):
    def _judged(self, outcome: Outcome) -> Assessment:
        self.install()
        trainer, model, equation = self.trainer, self.trainer.model, self.trainer.equation
        # The check is a test, and may be rough. `refine` and `bounds` take shorter steps.
        rough = self.checking(max(_LEAST_STEPS, min(outcome.steps // 32, 4 * _LEAST_STEPS)))
        stage = dataclasses.replace(self.config, **rough)
        turn = trainer.position.iteration
        estimate = crosscheck(trainer.simulator(stage), trainer.benchmark.x, outcome.error, turn)
        found = Assessment(estimate, last_stage=self.checking(max(_LEAST_STEPS, outcome.steps // 4)))
        if not equation.timed and not anchor_obstacle(equation):
            found.relative_residual = relative_residual(model, equation, stage)
        return self.world.agreed(found)

    def _aim(self, outcome: Outcome) -> float:
        size = 1.0 if self.config.logarithmic else outcome.size
        if self.config.tolerance:
            return self.config.tolerance / 2 * size
        variation = max(outcome.variation, 1e-3 * size) if outcome.variation else math.inf
        return min(_LATTICE_GOAL * size, _LATTICE_VARIATION_GOAL * variation)

    def run(self) -> Assessment | None:
        passes, judged, blanks = refined(self.task()), None, 0
        growth, count = 2 ** (1 + self.trainer.equation.dim / 2), 0
        while (told := self.take(passes)) is not None:
            error, count = math.inf, count + 1
            if math.isfinite(told.size):
                error, judged, blanks = told.error / (told.size or 1.0), None, blanks + (not told.size)
                self.report(error)
                if told.error <= self._aim(told) and (told.size or blanks >= _MOST_BLANK):
                    judged = self._judged(told)
                    error = judged.error
                    if not error > max(GOAL, self.config.tolerance):
                        break
            allowed = _LATTICE_WORK if error <= GOAL else _LATTICE_MOST_WORK
            if self.trainer.stopped:
                break
            if count >= _LEAST_LEVELS and not self.may_spend(growth * told.work, allowed):
                break
        return judged or (self.outcome and self._judged(self.outcome))


class _OnPaths(_Sweeping):
    def __init__(self, trainer: Trainer) -> None:
        super().__init__(trainer)
        self.passes = Passes(self.task())
        self.best: tuple[Assessment, Model] | None = None

    def _judged(self, outcome: Outcome) -> Assessment:
        self.install()
        trainer, changes = self.trainer, self.checking(outcome.steps)
        simulator = trainer.simulator(dataclasses.replace(self.config, **changes))
        each = _ROW_WORK + _COORDINATE_WORK * trainer.equation.dim
        allowed = _CHECKING * outcome.work + _LEAST_CHECKING
        pairs = int(allowed * trainer.machine.speed / (2 * len(simulator.grid(0.0, simulator.fine)) * each))
        began = time.perf_counter()
        found = assess(simulator, trainer.benchmark.x, trainer.position.iteration, max(pairs, 64))
        found = self.world.agreed(dataclasses.replace(found, last_stage=changes))
        assert found.estimated_error is not None
        used = found.estimated_error.paths * found.estimated_error.points / 2
        trainer.position.work += allowed * used / pairs
        trainer.progress.say(f"DEBUG     judge {time.perf_counter() - began:.2f} work {allowed * used / pairs:.2f} {[(k, float(f'{x:.2g}')) for k, x in vars(found.estimated_error).items() if x]} {[f'{c:.2g}' for c in found.correction or ()]}")
        if self.best is None or trainer.stopped or not found.error > _WORSE * self.best[0].error:
            self.best = found, trainer.model
        return found

    def _noise(self, outcome: Outcome) -> float:
        """What the paths' noise leaves in the fit, as a multiple of the goal."""
        size = 1.0 if self.config.logarithmic else outcome.size
        aim = self.config.tolerance * size
        aim = aim or min(GOAL * size, VARIATION_GOAL * outcome.variation or math.inf)
        return outcome.error / aim if aim else 0.0

    def _grown(self, factor: float, finer: bool) -> bool:
        """Plan a pass with up to so many times the paths, if enough work is left for one."""
        passes, before = self.passes, self.passes.work
        passes.steps *= 1 + finer
        passes.paths = math.ceil(passes.paths * min(max(factor, 2), _MOST_GROWTH) / 64) * 64
        while passes.work > 1.5 * before:
            if passes.fits and self.may_spend(2 * passes.work, _PATHS_WORK):
                return True
            passes.paths = passes.paths * 3 // 256 * 64
        return False

    def run(self) -> Assessment | None:
        trainer, config, noisiest = self.trainer, self.config, math.inf
        while (told := self.take(self.passes)) is not None:
            if not math.isfinite(told.size):
                if self._grown(1, finer=True):
                    continue
                break
            self.install()
            trainer.progress.say(f"DEBUG {self.passes.paths} {self.passes.steps} work {told.work:.2f} t {time.perf_counter() - self.began:.2f} noise {self._noise(told):.2f} {[(len(f.bias), ''.join(k[0] * w for k, w in f.summaries.widths.items())) for f in trainer.model.value_network.fits[::3]][:5]}")
            # Fresh paths cost more than a pass, so one that is plainly too noisy is not checked.
            noise, before = self._noise(told), noisiest
            noisiest = noise
            if _NOISY < noise < _STALLED * before and self._grown(2 * noise**2, finer=False):
                self.report(told.error / (1.0 if config.logarithmic else told.size))
                if not trainer.stopped:
                    continue
                self._judged(told)
                break
            before = math.inf if self.best is None else self.best[0].error
            found = self._judged(told)
            estimate = found.estimated_error
            assert estimate is not None
            self.report(estimate.re1)
            stalled = estimate.re1 > _STALLED * before
            if is_good(found, config.tolerance) or trainer.stopped or stalled:
                break
            bias = max(estimate.time_step, estimate.gap or 0, estimate.second_order)
            finer, over = not bias < _BIASED * estimate.re1, estimate.excess(config.tolerance)
            if not self._grown(2 if finer else 2 * over**2, finer):
                break
        if self.best is None and self.outcome is not None:
            self._judged(self.outcome)
        if self.best is not None:
            trainer.model = self.best[1]
        return self.best and self.best[0]


def sweep(trainer: Trainer) -> Assessment | None:
    """Leaves the value in the trainer's model. None means that no pass stayed finite."""
    return (_OnLattice if trainer.equation.dim <= LATTICE_DIMENSIONS else _OnPaths)(trainer).run()
