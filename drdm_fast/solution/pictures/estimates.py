"""The panel that shows how accurate the run found each part of its solution."""

from matplotlib.axes import Axes

from ...trust.doubts import is_doubted
from ...trust.report import QUANTITIES, Report
from .view import View

_SMALLEST = 1e-5  # error that is drawn


def bars(axes: Axes, view: View) -> None:
    report = Report.of(view.solution.summary)
    rows = [report.value, *report.rest]
    names = [QUANTITIES[row.quantity].words or "value" for row in rows]
    errors = [100 * max(row.error, _SMALLEST) for row in rows]
    axes.barh(names, errors, color=["C3" if is_doubted(row) else "C0" for row in rows])
    limits = [100 * QUANTITIES[row.quantity].limit for row in rows]
    axes.plot(limits, names, "k|", ms=20, label="_limit")
    axes.set(
        xscale="log",
        xlim=(100 * _SMALLEST / 2, 100),
        xlabel="%; in doubt beyond the black marks",
        ylabel="part of the solution",
    )
    axes.set_title("estimated errors")
    axes.invert_yaxis()
