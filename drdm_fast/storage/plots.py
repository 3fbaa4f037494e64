"""A run's plots. Given several runs, they show the mean with a band of ±2 standard deviations."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..solvers.base import History
from .files import write_atomically
from .guard import SOLUTION_PLOT, TRAINING_PLOT

_LABELS = {"re1": "RE$_1$", "re_inf": r"RE$_\infty$", "rel_l2": "relative $L_2$"}
_AXES = {"start": "starting point, in order of value", "diagonal": "position on the diagonal"}


class _Figure(Figure):
    """It shows in a notebook whatever pyplot's back end is."""

    def _repr_png_(self) -> bytes:
        return _png(self)


def panels(count: int, managed: bool = False) -> tuple[Figure, Sequence[Axes]]:
    """A `managed` figure is pyplot's, so that it can be shown. Others only go into files."""
    rows = 1 + (count > 3)
    columns = -(-count // rows)
    size = 4.2 * columns, 3.4 * rows
    if managed:
        from matplotlib import pyplot  # It chooses a back end, which a file does not need.

        figure = pyplot.figure(figsize=size, layout="constrained", FigureClass=_Figure)
    else:
        figure = _Figure(figsize=size, layout="constrained")
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def finish(figure: Figure) -> Figure:
    for axes in figure.axes:
        if axes.get_label() != "<colorbar>":
            axes.grid(alpha=0.3)
        if axes.get_legend_handles_labels()[0]:
            axes.legend(fontsize="small")
    return figure


def _png(figure: Figure) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=100)
    return image.getvalue()


def save(figure: Figure, path: Path) -> None:
    write_atomically(path, _png(finish(figure)))


def _band(axes: Axes, x: Any, runs: list[list[float]], label: str | None, style: str = "-") -> None:
    length = min(map(len, runs))
    y = np.array([run[:length] for run in runs], dtype=float)
    x = x[:length]
    mean = y.mean(0)
    (line,) = axes.plot(x, mean, style if length > 1 else "o", label=label)
    if len(runs) > 1:
        spread = 2 * y.std(0, ddof=1)
        low = (
            np.maximum(mean - spread, y.min(0) / 2) if axes.get_yscale() == "log" else mean - spread
        )
        axes.fill_between(x, low, mean + spread, color=line.get_color(), alpha=0.25, lw=0)


def write_plots(
    folder: Path,
    histories: list[History],
    summaries: list[dict[str, Any]],
    solution: Figure | None = None,
) -> None:
    first = summaries[0]
    title = f"{first['problem']}, d = {first['dim']}, {first['method']}"
    title += f", {len(summaries)} seeds" if len(summaries) > 1 else ""
    for name, figure in (
        (SOLUTION_PLOT, solution or _solution(summaries)),
        (TRAINING_PLOT, _training(histories, first)),
    ):
        figure.suptitle(title)
        save(figure, folder / name)


def _solution(summaries: list[dict[str, Any]]) -> Figure:
    profiles = summaries[0]["profiles"]
    along = summaries[0].get("errors_along_paths")
    time = summaries[0].get("time", 0.0)
    figure, all_axes = panels(len(profiles) + bool(along))
    for axes, (name, profile) in zip(all_axes, profiles.items(), strict=False):
        _band(axes, profile["s"], [s["profiles"][name]["value"] for s in summaries], "solution")
        if "reference" in profile:
            axes.plot(
                profile["s"],
                profile["reference"],
                "k--" if len(profile["s"]) > 1 else "kx",
                lw=1,
                label="reference",
            )
        axes.set(
            xlabel=_AXES.get(name, f"s on the curve {name}"),
            ylabel="v(x)" if name == "diagonal" else f"v({time:g}, x)",
        )
    if along:
        all_axes[-1].set(xlabel="t", ylabel="error along paths", yscale="log")
        for error in "re1", "re_inf":
            runs = [
                [row[error] for row in (s["errors"], *s["errors_along_paths"])] for s in summaries
            ]
            _band(all_axes[-1], [time, *(row["t"] for row in along)], runs, _LABELS[error], "o-")
    return figure


def _training(histories: list[History], summary: dict[str, Any]) -> Figure:
    rows = histories[0]
    main = "rel_l2" if summary["kind"] == "elliptic" else "re1"
    figure, all_axes = panels(2)
    for axes, clock in zip(all_axes, ("iteration", "seconds"), strict=True):
        axes.set(xlabel=clock, ylabel="loss and error", yscale="log")
        for name in "loss", main, "re_inf":
            if not all(history and {name, clock} <= history[0].keys() for history in histories):
                continue
            runs = [[abs(row[name]) or np.nan for row in history] for history in histories]
            _band(axes, [row[clock] for row in rows], runs, _LABELS.get(name, "|loss|"))
        if summary.get("constant_errors", {}).get(main):
            axes.axhline(
                summary["constant_errors"][main], color="gray", ls=":", label="best constant"
            )
    return figure
