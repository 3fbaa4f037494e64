"""Judges any candidate on fresh paths, and compares two that have been judged."""

import contextlib
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from .. import ops
from ..clock import OutOfTime
from ..config import Config
from ..problems.traits import MOST_DENSE
from .candidate import Answer, Candidate
from .crosscheck import crosscheck
from .doubts import doubts
from .estimate import estimate_errors
from .report import Report, Row
from .residual import relative_residual
from .whole import whole_rows

WORSE = 1.3  # the ratio of two estimates beyond which the larger is not just noisier
USEFUL = 0.1  # the error up to which an answer is worth building on, or comparing with
_PROMISING = 1.4  # times the error with which a candidate would stand, for it to be judged in full
_CLEAR = 3.0  # standard errors by which two controls' costs must differ


@torch.no_grad()
def judge(candidate: Candidate, starts: Tensor, config: Config) -> Report:
    """The errors at the (k, d) starts. All ranks must call it, and all get the same report."""
    simulator = candidate.simulator
    key = ops.Key(config.seed, ops.Purpose.ESTIMATE, candidate.turn << 24)
    try:
        if candidate.own_error is not None:
            report = crosscheck(candidate, starts, key)
        elif simulator.traits.indefinite:
            report = Report()
        else:
            report = estimate_errors(candidate, starts, config.tolerance, key)
    except OutOfTime:
        report = Report([Row("value", math.inf)], unchecked=True)
    if candidate.model.hard_boundary:
        report.residual = relative_residual(simulator, config.seed)
    return simulator.world.agreed(report)


@torch.no_grad()
def judge_the_rest(answer: Answer, starts: Tensor, config: Config) -> None:
    """Give the report its rows for the gradient, later times and any control, if paths or a coarser
    answer can tell. All ranks must call it."""
    candidate, report = answer
    simulator = candidate.simulator
    equation = simulator.equation
    by_paths = not equation.infinite_horizon and equation.dim <= MOST_DENSE
    able = by_paths if candidate.own_error is None else candidate.coarser is not None
    able &= not simulator.traits.indefinite
    if config.aim == "value" or report.rest or not able or not report.value.error < USEFUL:
        return
    key = ops.Key(config.seed, ops.Purpose.WHOLE, candidate.turn << 24)
    with corrected(answer), contextlib.suppress(OutOfTime):
        report.rows += simulator.world.agreed(whole_rows(candidate, starts, key))


@torch.no_grad()
def passes_screening(candidate: Candidate, starts: Tensor, config: Config) -> bool:
    """Whether a candidate on trial is worth judging. A form that lacks the problem's structure
    shows that first in its late gradients, which cost little to test. All ranks must call it."""
    simulator = candidate.simulator
    if candidate.own_error is not None or not simulator.equation.finite_horizon:
        return True
    if simulator.equation.control_dim and simulator.traits.feedback is None:
        return True  # Its control and its cost are worth having, whatever comes after it.
    key = ops.Key(config.seed, ops.Purpose.WHOLE, (candidate.turn << 24) + 2**23)
    row = whole_rows(candidate, starts, key, last=True)[0]
    return simulator.world.agreed(not row.error > _PROMISING * candidate.standing(row.quantity))


@contextlib.contextmanager
def corrected(answer: Answer) -> Iterator[None]:
    """Let the model hold the closing correction that its report assumes."""
    apply_correction(answer)
    try:
        yield
    finally:
        if answer.report.correction is not None:
            answer.candidate.model.correction.zero_()


def apply_correction(answer: Answer) -> None:
    if answer.report.correction is not None:
        correction = torch.tensor(answer.report.correction).nan_to_num(0, 0, 0)
        answer.candidate.model.correction.copy_(correction)


def supersedes(new: Answer, best: Answer) -> bool:
    """Whether a solver's new answer takes the place of its best so far.

    It cost more, so it does unless it is clearly worse. If the two disagree, their reports say so.
    """
    if new.report.unchecked:
        return False
    if new.candidate.continues:
        new.report.disagreement = _disagreement(new.report, best.report)
    if new.report.disagreement:  # Neither estimate can be trusted to say which one is better.
        best.report.disagreement = new.report.disagreement
        if new.report.error <= USEFUL:
            return True
    converging = new.candidate.own_error is not None
    unusable = not math.isfinite(best.report.error)
    if new.report.rest and best.report.rest and not converging:
        return _rank(new.report, 1 / WORSE) <= _rank(best.report)
    return converging or unusable or new.report.error <= WORSE * best.report.error


def _disagreement(now: Report, before: Report) -> float | None:
    """By how much more two candidates' values differ than their estimated errors allow."""
    if now.values is None or before.values is None:
        return None
    change = sum(abs(a - b) for a, b in zip(now.values, before.values, strict=True))
    allowed = sum(report.value.error + report.value.stderr for report in (now, before))
    size = now.relative_to * len(now.values) if now.relative_to else sum(map(abs, now.values))
    return max(0.0, change / (size or 1) - 2 * allowed)


def beats(later: Report, earlier: Report, sense: int) -> bool:
    """Whether a later solver's answer is at least as good as an earlier solver's.

    An estimate cannot see a cheaper route that no path comes near, so controls are also compared by
    their costs. `sense` is 1 if those are minimised, and −1 if they are maximised.
    """
    if later.control_cost and earlier.control_cost and earlier.error < USEFUL:
        margin = earlier.error * abs(earlier.control_cost.mean)
        margin += _CLEAR * math.hypot(earlier.control_cost.stderr, later.control_cost.stderr)
        if sense * (later.control_cost.mean - earlier.control_cost.mean) > margin:
            return False
    return _rank(later) <= _rank(earlier)


def _rank(report: Report, factor: float = 1.0) -> tuple[bool, float]:
    """An answer whose value is not in doubt comes first, and then the one with the smaller error,
    which may count by a `factor`. Of two such answers, that is the error furthest beyond its
    aim."""
    error = report.value.error if report.rows else report.error
    if math.isnan(error):
        return True, math.inf
    doubted = bool(doubts(report.of_value()))
    return doubted, factor * (report.excess(0.0) if report.rest and not doubted else error)
