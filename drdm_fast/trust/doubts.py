"""Turns an assessment into sentences, each with a cause and a remedy."""

import math

from .report import Assessment, Estimate

# The promise is 1% of the value and a tenth of its variation. An estimate is itself uncertain, so
# doubt begins a little below both.
_LIMIT, _VARIATION_LIMIT = 0.008, 0.08
_PROMISE = 0.009  # for the estimate together with its noise
STEEP_FRONT = 0.3  # see `front_steepness`
RARE = 0.5  # one path's share of the variance, from which the standard error means little
_TRAIN_ON = "Raise effort, or leave iterations unset, to train on"


def _percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.1 else f"{100 * share:.0f}%"


def blind_spots(estimate: Estimate) -> list[str]:
    """Reasons why the error may be larger than its estimate."""
    found = []
    if estimate.blank:
        found.append(
            "Every path gave exactly 0, so a value that comes from rare paths would have been"
            " missed. Add starting points nearer to where the data are not 0."
        )
    if estimate.front > STEEP_FRONT:
        found.append(
            "The solution has a front that is too steep for the time step, and the estimate cannot"
            " tell whether it lies in the right place. Raise time_steps and compare."
        )
    if estimate.lattice is None and estimate.rarity > RARE and estimate.stderr > _LIMIT / 2:
        found.append(
            "A few rare paths carry most of the error, so its estimate is unreliable. Raise effort,"
            " or check the points that matter with solution.refine."
        )
    if estimate.beaten:
        found.append(
            "A simple control costs less than the learned one, which is stuck in a local minimum."
            " Narrow control_bounds, or lower learning_rate."
        )
    if estimate.disagreement and estimate.disagreement > _LIMIT / 2:
        found.append(
            f"The last two stages of training differ by {_percent(estimate.disagreement)} more"
            " than their error estimates allow, so the equation amplifies errors in a way that they"
            " miss. Raise effort, and compare seeds."
        )
    return found


def _cause(estimate: Estimate, control: bool) -> str:
    half = estimate.re1 / 2
    if estimate.lattice is not None and estimate.lattice > half:
        return "Finer lattices still change it. Raise effort."
    if estimate.second_order > half and control:
        return f"The control is not yet optimal. {_TRAIN_ON}."
    if estimate.lattice is not None:
        return (
            "Finer lattices agree, but fresh paths do not, so the lattice may miss a narrow feature"
            " or end too soon. Check the points that matter with solution.refine."
        )
    if estimate.second_order > half:
        return f"The errors of v or its gradient are large enough to feed back. {_TRAIN_ON}."
    if estimate.time_step > half:
        return "Most of it comes from the time step. Raise effort, or use solution.refine."
    if (estimate.gap or 0) > half:
        return f"The exercise rule is not yet optimal; solution.bounds brackets v. {_TRAIN_ON}."
    if estimate.stderr > half:
        return (
            "The paths are too noisy to show that it is less. Raise effort, or use solution.refine."
        )
    return f"The fit does not match the solution yet. {_TRAIN_ON}, or use solution.refine."


def doubts(assessment: Assessment, control: bool) -> list[str]:
    estimate = assessment.estimated_error
    if estimate is None:
        residual = assessment.relative_residual or 0.0
        sentence = (
            f"The residual is {_percent(residual)} of the data's, and paths cannot estimate the"
            " error of this equation. Raise iterations, and compare seeds."
        )
        return [] if residual <= _LIMIT else [sentence]
    if not math.isfinite(estimate.re1) and estimate.lattice is not None:
        return ["Too few lattices were solved to tell the error. Raise effort or max_seconds."]
    if not math.isfinite(estimate.re1):
        return [
            "Paths with finer steps did not stay finite, so the error is unknown. Raise time_steps."
        ]
    found = []
    # The noise of paths is no part of a lattice's error.
    most = estimate.re1 + (estimate.stderr if estimate.lattice is None else 0.0)
    if estimate.re1 > _LIMIT or most > _PROMISE:
        found.append(f"The value may be {_percent(most)} off. {_cause(estimate, control)}")
    elif estimate.of_variation and estimate.of_variation > _VARIATION_LIMIT:
        found.append(
            f"The error is about {_percent(estimate.of_variation)} of the value's variation over"
            f" the start, so differences between points are unreliable. {_cause(estimate, control)}"
        )
    return found + blind_spots(estimate)


def is_good(assessment: Assessment, tolerance: float) -> bool:
    """Whether a run may end here."""
    estimate = assessment.estimated_error
    if estimate is None or assessment.by_residual:
        return not tolerance or assessment.error <= tolerance
    reasons = blind_spots(estimate) if tolerance else doubts(assessment, False)
    return estimate.excess(tolerance) <= 1 and not reasons
