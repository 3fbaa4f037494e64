"""The lines in which a run tells how accurate it is."""

from typing import Any


def _figure(value: float | None) -> str:
    return "not finite" if value is None else f"{value:.2e}"


def trust_lines(summary: dict[str, Any]) -> list[str]:
    """What the run says about its own accuracy."""
    lines = []
    for name, error in summary.get("errors", {}).items():
        constant = summary["constant_errors"][name]
        lines.append(
            f"{name}: {_figure(error)}" + (f" (best constant: {constant:.2e})" if constant else "")
        )
    if estimate := summary.get("estimated_error"):
        noise = _figure(estimate["stderr"])
        lines.append(f"estimated re1: {_figure(estimate['re1'])} (Monte Carlo noise {noise})")
    if "relative_residual" in summary:
        lines.append(f"relative residual: {_figure(summary['relative_residual'])}")
    if (cost := summary.get("control_cost")) and cost["mean"] is not None:
        lines.append(
            f"cost of the learned control: {cost['mean']:.6g} +- {_figure(cost['stderr'])}"
        )
    main = "rel_l2" if summary["kind"] == "elliptic" else "re1"
    if "errors" in summary and 0 < 0.9 * summary["constant_errors"][main] <= (
        summary["errors"][main] or 0
    ):
        lines.append("warning: this is hardly better than the best constant")
    if summary.get("tolerance_met") is False:
        lines.append("warning: the tolerance was not reached")
    return lines + [f"doubt: {doubt}" for doubt in summary.get("doubts", [])]
