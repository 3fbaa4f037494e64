"""Panels that follow time: where paths go, and the value and the control along them."""

import torch
from matplotlib.axes import Axes

from .sections import steady
from .view import View


def paths(axes: Axes, view: View) -> None:
    moves = ((view.spread[0] != view.spread[-1]) | (view.mean[0] != view.mean[-1])).tolist()
    axis = next((k for k in view.axes_by_weight if moves[k]), 0)
    marks = torch.linspace(0, view.blueprint.horizon, len(view.mean))
    ends = torch.stack([view.mean - 2 * view.spread, view.mean + 2 * view.spread])
    if view.region is not None and view.region.flat:
        ends = view.confine(ends)
    low, high = ends[..., axis].cpu()
    axes.fill_between(marks, low, high, alpha=0.2, label="mean ± 2 deviations")
    # A path that stops at an edge begins again, which a line would show as a jump.
    if view.equation is not None and not (view.equation.edge and view.equation.edge.has_values):
        t, x = view.paths
        axes.plot(t.cpu(), x[..., axis].cpu(), color="C0", lw=0.8)
    axes.set(xlabel="t", ylabel=view.name(axis), title="paths from the start")


def value(axes: Axes, view: View) -> None:
    """v̂ on each of a few paths, from the one point at which they all start."""
    t, x = view.paths
    times = view.blueprint.users_time(t)
    finite = x.nan_to_num(0, 0, 0).flatten(0, 1)
    v = view.solution.value(times.repeat_interleave(x.shape[1]), finite).view(x.shape[:2]).cpu()
    axes.plot(times.cpu(), v, color="C0", lw=0.8)
    axes.plot(times[0].cpu(), v[0, 0], "o", color="C3", label=f"start: {float(v[0, 0]):.5g}")
    axes.set(xlabel="t", ylabel="v(t, X(t))", title=f"value along {x.shape[1]} paths")


def control(axes: Axes, view: View) -> None:
    """The two controls that vary most, on each of a few paths."""
    assert view.equation is not None
    t, x = (column[:-1] for column in view.paths)
    finite = view.confine(x.nan_to_num(0, 0, 0).flatten(0, 1))
    u = view.solution.control(t.repeat_interleave(x.shape[1]), finite).unflatten(0, x.shape[:2])
    shown = sorted(u.flatten(0, 1).std(0).argsort(descending=True)[:2].tolist())
    for colour, index in enumerate(shown):
        lines = axes.plot(t.cpu(), u[..., index].cpu(), color=f"C{colour}", lw=0.8)
        lines[0].set_label(f"u{index + 1}" if u.shape[2] > 1 else "u")
    bounds = view.equation.bounds[:, shown]
    for number, bound in enumerate(bounds[bounds.isfinite()].unique().tolist()):
        axes.axhline(bound, color="k", ls="--", lw=1, label=None if number else "bounds")
    axes.set(xlabel="t", ylabel="u", title=f"control along {x.shape[1]} paths")
    steady(axes)
