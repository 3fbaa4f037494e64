"""The words in which a run says what it solves, how, and how accurate the answer is."""

import math
from typing import Any

from ..trust.doubts import doubts, is_doubted
from ..trust.report import QUANTITIES, Report

_LEAST_CLAIMED = 1e-5  # Rounding in float32 may hide an error that is estimated to be smaller.


def problem_words(kind: str, dim: int) -> str:
    article = "an" if kind[0] in "aeiou" else "a"
    return f"{article} {kind} problem in {dim} dimension{'s' * (dim > 1)}"


def _figure(value: float | None) -> str:
    return "not finite" if value is None else f"{value:.2e}"


def _about(share: float) -> str:
    """As a percentage with one digit, rounded up."""
    percent = 100 * max(share, _LEAST_CLAIMED)
    unit = 10.0 ** math.floor(math.log10(percent))
    return f"{math.ceil(percent / unit - 1e-9) * unit:g}%"


def verdict(summary: dict[str, Any]) -> str:
    """One sentence on the value at the start, from the run's own estimate."""
    report = Report.of(summary)
    if summary.get("doubts") and (not report.rest or doubts(report.of_value())):
        return "The value is in doubt."
    if (error := summary.get("estimated_error", {}).get("re1")) is not None:
        mean = " on average over the start" * (summary["estimated_error"].get("points", 1) > 1)
        if unit := summary["estimated_error"].get("relative_to"):
            return (
                f"The value is near 0, and within about {error * unit:.1g}{mean}, by the run's own"
                " estimate."
            )
        return f"The value is within about {_about(error)}{mean}, by the run's own estimate."
    if (residual := summary.get("relative_residual")) is not None:
        return f"The equation holds to about {_about(residual)}; the value's error is not known."
    return "The value's error is not known."


def rest_lines(summary: dict[str, Any]) -> list[str]:
    """A line on the gradient, later times and any control, if they were judged."""
    parts = [
        f"{QUANTITIES[row.quantity].words} {'in doubt' if is_doubted(row) else _about(row.error)}"
        for row in Report.of(summary).rest
    ]
    return [f"The rest, by the same estimate: {', '.join(parts)}."] if parts else []


def trust_lines(summary: dict[str, Any]) -> list[str]:
    """The errors against any exact solution, the cost of any control, and the verdict."""
    lines = []
    for name, error in summary.get("errors", {}).items():
        constant = summary["constant_errors"][name]
        lines.append(
            f"{name}: {_figure(error)}" + (f" (best constant: {constant:.2e})" if constant else "")
        )
    if "relative_residual" in summary:
        lines.append(f"relative residual: {_figure(summary['relative_residual'])}")
    if (cost := summary.get("control_cost")) and None not in cost.values():
        lines.append(f"cost of the learned control: {cost['mean']:.6g} +- {cost['stderr']:.2g}")
    main = "rel_l2" if summary["kind"] == "elliptic" else "re1"
    if "errors" in summary and 0 < 0.9 * summary["constant_errors"][main] <= (
        summary["errors"][main] or 0
    ):
        lines.append("warning: this is hardly better than the best constant")
    if summary.get("tolerance_met") is False:
        lines.append("warning: the tolerance was not reached")
    return [*lines, verdict(summary), *rest_lines(summary)]


def doubt_lines(summary: dict[str, Any]) -> list[str]:
    return [f"doubt: {doubt}" for doubt in summary.get("doubts", [])]
