"""Turns a report into sentences, each with a cause and a remedy."""

import math

from .report import QUANTITIES, Report, Row

_LIMIT = QUANTITIES["value"].limit
_PROMISE = 0.009  # for the value's error together with its noise, since 1% is promised
STEEP_FRONT = 0.3  # see `front_steepness`
RARE = 0.5  # one path's share of the variance, from which the standard error means little
_TRAIN_ON = "Raise effort, or leave iterations unset, to train on"


def _percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.1 else f"{100 * share:.0f}%"


def blind_spots(report: Report) -> list[str]:
    """Reasons why the error may be larger than its report."""
    reasons = []
    if report.blank:
        reasons.append(
            "Every path gave exactly 0, so a value that comes from rare paths would have been"
            " missed. Add starting points nearer to where the data are not 0."
        )
    if report.unseen:
        reasons.append(
            f"About {_percent(report.unseen)} of the value may come from a far tail or a thin spike"
            " of the data, which paths all but never meet. It may even be infinite."
            " Solve for that part in at most three dimensions, if it depends on so few."
        )
    if report.front > STEEP_FRONT:
        reasons.append(
            "The solution has a front that is too steep for the time step, and the estimate cannot"
            " tell whether it lies in the right place. Raise time_steps and compare."
        )
    if report.rarity > RARE and report.value.noise > _LIMIT / 2:
        reasons.append(
            "A few rare paths carry most of the error, so its estimate is unreliable. Raise effort,"
            " or check the points that matter with solution.refine."
        )
    if report.beaten:
        reasons.append(
            "A simple control costs less than the learned one, which is stuck in a local minimum."
            " Narrow control_bounds, or lower learning_rate."
        )
    if report.disagreement and report.disagreement > _LIMIT / 2:
        reasons.append(
            f"The last two stages of training differ by {_percent(report.disagreement)} more"
            " than their error estimates allow, so the equation amplifies errors in a way that they"
            " miss. Raise effort, and compare seeds."
        )
    return reasons


def _cause(row: Row, control: bool) -> str:
    """The part that makes up more than half of the row's error, and what to do about it."""
    half = row.error / 2
    if row.own_error is not None and row.own_error > half:
        return "Finer lattices still change it. Raise effort."
    if row.part("second_order") > half and control:
        return f"The control is not yet optimal. {_TRAIN_ON}."
    if row.own_error is not None:
        return (
            "Finer lattices agree, but fresh paths do not, so the lattice may miss a narrow feature"
            " or end too soon. Check the points that matter with solution.refine."
        )
    if row.part("second_order") > half:
        return f"The errors of v or its gradient are large enough to feed back. {_TRAIN_ON}."
    if row.part("time_step") > half:
        return "Most of it comes from the time step. Raise effort, or use solution.refine."
    if row.part("gap") > half:
        return f"The exercise rule is not yet optimal; solution.bounds brackets v. {_TRAIN_ON}."
    if row.stderr > half:
        return (
            "The paths are too noisy to show that it is less. Raise effort, or use solution.refine."
        )
    return f"The fit does not match the solution yet. {_TRAIN_ON}, or use solution.refine."


def _cause_of_rest(row: Row) -> str:
    if row.own_error is not None:
        return "Finer lattices still change it. Raise effort."
    if row.stderr > row.error:
        return "The paths are too noisy to show that it is less. Raise effort."
    return 'The fit does not resolve this yet. Raise effort, or give aim="value" to do without.'


def is_doubted(row: Row) -> bool:
    return not row.error <= QUANTITIES[row.quantity].limit


def doubts(report: Report) -> list[str]:
    """A sentence for each row that is beyond its limit, and one for each blind spot."""
    value = report.value
    if not report.rows:
        residual = report.residual or 0.0
        sentence = (
            f"The residual is {_percent(residual)} of the data's, and paths cannot estimate the"
            " error of this equation. Raise iterations, and compare seeds."
        )
        return [] if residual <= _LIMIT else [sentence]
    if report.unchecked:
        return ["max_seconds ran out before the answer was checked. Raise it."]
    if not math.isfinite(value.error) and value.own_error is not None:
        return ["Too few lattices were solved to tell the error. Raise effort or max_seconds."]
    if not math.isfinite(value.error):
        return [
            "Paths with finer steps did not stay finite, so the error is unknown. Raise time_steps."
        ]
    if value.error > _LIMIT or value.error + value.noise > _PROMISE:
        doubted = [value]  # It leaves nothing else to rely on.
    else:
        doubted = [row for row in report.of_value().rows + report.rest if is_doubted(row)]
    sentences = []
    for row in doubted:
        quantity = QUANTITIES[row.quantity]
        if quantity.words:
            size = _percent(row.error) if math.isfinite(row.error) else "far"
            when = f" at t = {row.time:.3g}" * bool(row.time)
            doubt = quantity.doubt.format(size).replace(" off.", f" off{when}.")
            sentences.append(f"{doubt} {_cause_of_rest(row)}")
        else:
            cause = _cause(value, control=report.control_cost is not None)
            sentences.append(f"{quantity.doubt.format(_percent(row.error + row.noise))} {cause}")
    return sentences + blind_spots(report)


def is_good(report: Report, tolerance: float) -> bool:
    """Whether a run may end here."""
    if report.residual is not None:
        return report.excess(tolerance) <= 1
    reasons = blind_spots(report) if tolerance else doubts(report)
    return report.excess(tolerance) <= 1 and not reasons
