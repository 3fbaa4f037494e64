"""Panels that colour a plane: the value in two dimensions, and where to exercise."""

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from torch import Tensor

from .view import View

_PIXELS = 121  # of a side
_MARGIN = 0.02  # of a side, shown beyond it so that an outline on the border is seen
_ALIKE = 0.5  # the ratio of the two sides above which they are drawn to the same scale
_WIDE = 2.5  # standard deviations of the paths, within which exercise is shown


def _plane(first: Tensor, second: Tensor) -> tuple[np.ndarray, np.ndarray, Tensor]:
    """The two meshes, and their (n, 2) points."""
    meshes = torch.meshgrid(first, second, indexing="ij")
    return (
        meshes[0].numpy(force=True),
        meshes[1].numpy(force=True),
        torch.stack(meshes, -1).view(-1, 2),
    )


def _outline(axes: Axes, view: View) -> None:
    if view.region is None:
        return
    sides = []
    for low, high in axes.get_xlim(), axes.get_ylim():
        margin = _MARGIN * (high - low)
        sides.append(torch.linspace(low - margin, high + margin, 2 * _PIXELS).to(view.low))
    first, second, x = _plane(*sides)
    distance = view.region.distance(x).view(first.shape).cpu()
    if distance.min() < 0 < distance.max():
        axes.contour(first, second, distance.numpy(), [0.0], colors="k", linewidths=1.5)


def value(axes: Axes, view: View) -> None:
    first, second, x = _plane(view.side(0, _PIXELS), view.side(1, _PIXELS))
    axes.set(xlabel="x1", ylabel="x2", title="value" + view.when(0.0))
    if (heights := view.values(0.0, x)) is None:
        axes.set_title(axes.get_title() + "\n(load it with its problem)")
        return
    mesh = axes.pcolormesh(first, second, heights.view(first.shape).numpy(), shading="nearest")
    if float((view.high - view.low).min() / (view.high - view.low).max()) > _ALIKE:
        axes.set_aspect("equal")
    axes.figure.colorbar(mesh, ax=axes, label="v")
    _outline(axes, view)
    if (view.starts == view.typical).all():
        axes.plot(*view.typical[0].cpu(), "o", color="C3", label="start")


def exercise(axes: Axes, view: View) -> None:
    """Over time and x in one dimension, and over both coordinates at one date in two."""
    blueprint = view.blueprint
    dates = view.model.exercise_dates
    times = dates[dates < blueprint.horizon] if (dates < blueprint.horizon).any() else dates
    if not len(dates):
        times = torch.linspace(0, blueprint.horizon, _PIXELS + 1)[:-1].to(dates)
    mean = view.mean[len(view.mean) // 2]
    spread = view.spread[len(view.mean) // 2]
    low = view.low.minimum(mean - _WIDE * spread)
    high = view.high.maximum(mean + _WIDE * spread)
    if (view.starts > 0).all():  # as prices are
        low = low.maximum(view.starts.amin(0) / 10)
    sides = low + (high - low) * torch.linspace(0, 1, 2 * _PIXELS).to(low)[:, None]
    if blueprint.dim == 1:
        first, second, plane = _plane(times, sides[:, 0])
        t = plane[:, 0]
        x = plane[:, 1:]
        axes.set(xlabel="t", ylabel="x", title="exercise region", xlim=(0, blueprint.horizon))
    else:
        first, second, x = _plane(*sides[::2].T)
        t = times[len(times) // 2]
        axes.set(xlabel="x1", ylabel="x2", title="exercise region" + view.when(float(t)))
    inside = view.confine(x)
    taken = (
        (view.solution.should_exercise(t, inside) & (inside == x).all(1)).view(first.shape).cpu()
    )
    if blueprint.dim == 1 and len(dates):
        axes.plot(first[taken.numpy()], second[taken.numpy()], "s", color="C1", ms=2)
        axes.set_ylim(float(low), float(high))
        axes.legend(handles=[Line2D([], [], color="C1", lw=3, label="exercise")], fontsize="small")
        return
    axes.contourf(first, second, taken.float().numpy(), [0.5, 1.5], colors="C1", alpha=0.4)
    if taken.any() and not taken.all():
        axes.contour(first, second, taken.float().numpy(), [0.5], colors="C1")
    axes.legend(handles=[Patch(color="C1", alpha=0.4, label="exercise")], fontsize="small")
    if blueprint.dim == 2:
        _outline(axes, view)
