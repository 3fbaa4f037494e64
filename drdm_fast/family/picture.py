"""The picture of a fit."""

import torch
from matplotlib.figure import Figure
from torch import Tensor

from ..storage.plots import finish, panels
from .observation import Data

_LABELLED = 8  # observations, at most


def _abscissa(data: list[Data]) -> tuple[str, list[Tensor]]:
    """The coordinate or time that best tells the points apart, or else their number."""
    points = [torch.cat(each.request, 1) for each in data]
    distinct = [
        sum(len(p[:, k].unique()) for p in points) for k in range(min(4, points[0].shape[1]))
    ]
    best = distinct.index(max(distinct))
    if distinct[best] > len(points) and points[0].shape[1] <= len(distinct):
        name = "t" if not best else "x" if len(distinct) == 2 else f"x{best}"
        return name, [each[:, best] for each in points]
    counts = [len(each) for each in points]
    return "number of the value", list(torch.arange(1, 1 + sum(counts)).split(counts))


def _label(each: Data) -> str:
    """Its given numbers, and its time if it has just one."""
    named = {name: x for name, x in each.given.items() if isinstance(x, int | float)}
    if each.request.t.any() and len(each.request.t.unique()) == 1:
        named["t"] = float(each.request.t[0])
    return ", ".join(f"{name} = {x:g}" for name, x in named.items()).replace("$", r"\$").lstrip("_")


def picture(data: list[Data], residuals: Tensor) -> Figure:
    figure, (values, misses) = panels(2, True)
    parts = list(residuals.split([len(each.values) for each in data]))
    count = len(data[0].values) // len(data[0].request.x)  # of a system's members
    parts = [part[k::count] for part in parts for k in range(count)]
    data = [each._replace(values=each.values[k::count]) for each in data for k in range(count)]
    name, places = _abscissa(data)
    for each, place, residual in zip(data, places, parts, strict=True):
        order = place.argsort()
        label = _label(each) if len(data) <= _LABELLED else ""
        (line,) = values.plot(place[order], (each.values + residual)[order], label=label or None)
        values.plot(place, each.values, "o", color=line.get_color(), fillstyle="none")
        misses.plot(place, residual, "o", color=line.get_color())
    values.set(title="fitted (lines) and observed (circles)", xlabel=name, ylabel="v")
    if values.get_legend_handles_labels()[0]:
        values.legend()
    misses.axhline(0, color="black", linewidth=0.8)
    misses.set(title="fitted less observed", xlabel=name)
    return finish(figure)
