"""How much work a stage is, in the units of `Ledger.work`, and what the next one should change."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

from ...paths.cubature import nodes
from ...problems.equation import Equation
from ...problems.traits import HUGE
from ...trust.doubts import STEEP_FRONT, doubts, is_good
from ...trust.report import QUANTITIES, Report
from ..machine import COMFORTABLE, Machine
from .defaults.resolve import has_hard_boundary
from .features import family_names
from .footprint import fits, fitting_paths
from .settings import Settings

BUDGET = 140.0  # what effort = 1 allows
_LEAST_GROWTH = 2.5  # the smallest factor on the work from one stage to the next
_MOST_GROWTH = 6.0  # the largest
_WIDE_GROWTH = 1.5, 3.0  # both for the general network, whose first stage is seldom far off
_MOST_STEPS = 1024  # time steps
_ROUGH_STEPS = 64  # up to which rough ones are halved
_MOST_BATCH = 2**25  # paths × steps × d on one CPU rank
_FEWEST = 150  # Paths are doubled only if so many iterations remain affordable,
_FEWEST_COSTLY = 600  # or so many once arithmetic costs more than Python's calls.
_HALVED = 0.5  # Steps are halved if their error is above this multiple of the goal,
_QUARTERED = 3.0  # and quartered above this one.
_SLOWER = 0.7  # the learning rate of a stage, over that of the one before
# With no doubt, the general network gets no further stage if its value and the rest are within
# these factors of their aims.
_NEARLY, _ALMOST = 1.25, 1.05
_HOPELESS = 4  # times the work that is left, from which the rest is not trained on for
_CHECKING = 0.15  # One check may take this share of training's work,
_CHECKING_FLOOR = 1.0  # and this much more.


def _costs(equation: Equation, config: Settings, method: str) -> tuple[float, float, float]:
    """The work of one iteration's calls, and of one step of one path in training and in a check."""
    d = equation.dim
    families = family_names(config.features)
    few = config.cubature
    follows = config.slope_feedback or config.fitted_control
    by_slope = follows or equation.source.needs_gradient
    steered = by_slope or equation.control_dim > 0
    twice = 1 + config.control_corrector
    labelled = bool(config.gradient_weight)
    edged = equation.edge is not None
    # In milliseconds:
    call = 0.4 + 0.15 * len(families)
    step = 0.35 + 0.25 * config.second_order + 0.9 * edged
    step += call * ((steered or equation.dynamics.reads_argument) * twice + labelled * by_slope)
    step += 0.7 * labelled * (equation.dynamics.reads_point or equation.dynamics.reads_argument)
    fixed = step * config.time_steps + config.descent_steps * (3 + 2.5 * labelled) + 15 * labelled
    fixed += 4 * (method == "weak")  # the test network
    if equation.control_dim and not follows:
        fixed += 8 * config.descent_steps / config.control_every
    # In microseconds, for one visit of the network to one point:
    each = {"curves": 0.003, "pairs": 0.03, "edge": 0.02}
    visit = (
        (0.2 * config.width / 64 if config.wide else 0.4 * (config.width / 64) ** 2)
        + 0.004 * d
        + max(d, 32) * sum(each.get(f, 0) for f in families)
    )
    walk = 1 + (
        nodes(equation.dynamics.diffusion.noise_dim) * (1.3 + edged + steered) if few else 1
    )
    walk += (1 + 2 * by_slope) * steered * (2 * twice - 1) + 2.5 * edged
    walk += 2 * (equation.dynamics.reads_argument and not equation.control_dim and d <= 256)
    # A gradient costs three visits. Off the paths, each residual needs those of three points.
    learning = 3 if method == "tangent" or config.along_paths else 9 * config.descent_steps
    return fixed * 1e-3, visit * (walk + learning + 10 * labelled) * 1e-6, visit * walk * 1e-6


@dataclass(frozen=True)
class Workload:
    """What the stages of a method cost on a machine. Ranks and GPUs shorten only the arithmetic."""

    equation: Equation
    method: str
    machine: Machine

    def _iteration(self, config: Settings) -> tuple[float, float]:
        """The work of one iteration's calls, and of its arithmetic."""
        calls, point, _ = _costs(self.equation, config, self.method)
        return calls, point * config.time_steps * config.paths / self.machine.speed

    def stage_work(self, config: Settings) -> float:
        """The work of a stage, with the checks that close it."""
        return (1 + 2 * _CHECKING) * config.iterations * sum(self._iteration(config))

    def affordable_pairs(self, config: Settings, refinement: int) -> int:
        """The pairs of paths that one check of a stage may take, if each has `refinement` times as
        many steps as those of training."""
        steps = max(config.time_steps, 20) * (refinement + 1)
        pair = 2 * _costs(self.equation, config, self.method)[2] * steps / self.machine.speed
        share = _CHECKING * self.stage_work(config) / (1 + 2 * _CHECKING)
        floor = _CHECKING_FLOOR
        if not (config.effort or config.tolerance):
            floor = min(floor, 4 * share)  # A short run with a given length gets a short check.
        return max(64 if self.equation.dim <= HUGE else 32, int((share + floor) / pair))

    def widen(self, stage: Settings, work: float) -> Settings:
        """The stage with the paths and iterations that make the best use of so much work."""

        def iterations(config: Settings) -> int:
            return int(work / self.stage_work(config) * config.iterations)

        while True:  # More paths are cheap while calls cost more than arithmetic.
            wider = dataclasses.replace(stage, paths=2 * stage.paths)
            calls, arithmetic = self._iteration(stage)
            size = wider.paths * wider.time_steps * self.equation.dim
            if (
                size * (1 + 7 * bool(stage.gradient_weight)) > _MOST_BATCH * self.machine.speed
                or not fits(self.equation, wider, self.method, self.machine, COMFORTABLE)
                or iterations(wider) < (_FEWEST if arithmetic < calls else _FEWEST_COSTLY)
            ):
                return dataclasses.replace(stage, iterations=max(1, iterations(stage)))
            stage = wider


def is_worth_training(workload: Workload, stage: Settings, report: Report, left: float) -> bool:
    """Whether a further stage would pay, for an answer that has missed an aim."""
    value = report.of_value()
    nearly = stage.wide and not stage.tolerance and value.excess(0.0) < _NEARLY
    nearly &= all(row.error <= _ALMOST * QUANTITIES[row.quantity].aim for row in report.rest)
    if nearly and not doubts(report):
        return False
    # Only the general network gains much in the rest from training on. Its errors fall like the
    # root of its work, which may not be enough.
    needed = workload.stage_work(stage) * report.excess(stage.tolerance) ** 2
    return (stage.wide and needed < _HOPELESS * left) or not is_good(value, stage.tolerance)


def next_stage(
    workload: Workload, stage: Settings, report: Report, left: float, rough: bool = False
) -> dict[str, Any] | None:
    """The changes that the report asks for, or None if too little work is `left` for them. If
    the steps are `rough`, they are shortened whatever it says."""
    equation = workload.equation
    last = workload.stage_work(stage)
    over = report.excess(stage.tolerance)
    over = over if math.isfinite(over) else math.inf
    bias = report.value.part("time_step") / (report.value.error or 1.0)
    steep = report.front > STEEP_FRONT
    least, most = _WIDE_GROWTH if stage.wide else (_LEAST_GROWTH, _MOST_GROWTH)
    work = last * min(max(min(over, 100) ** 1.5, least), most)
    if stage.wide:
        work = min(work, left)
    elif left < _LEAST_GROWTH * work:  # What would remain could not improve on this stage.
        work = left
    if work < last:
        return None
    changes: dict[str, Any] = {"learning_rate": _SLOWER * stage.learning_rate}
    too_long = steep or over == math.inf or bias * over > _HALVED
    too_long |= rough and stage.time_steps <= _ROUGH_STEPS
    if too_long and not has_hard_boundary(equation, workload.method):
        finer = 4 if steep or bias * over > _QUARTERED else 2
        changes["time_steps"] = max(stage.time_steps, min(finer * stage.time_steps, _MOST_STEPS))
        if not equation.finite_horizon:
            changes["step_size"] = stage.step_size / finer
    following = dataclasses.replace(stage, **changes)
    paths = fitting_paths(equation, following, workload.method, workload.machine)
    following = workload.widen(dataclasses.replace(following, paths=paths), work)
    if following.iterations < stage.iterations / 2:
        return None
    return changes | {"paths": following.paths, "iterations": following.iterations}
