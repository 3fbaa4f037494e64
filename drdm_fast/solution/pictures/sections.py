"""Panels that follow a line through the space of x."""

import contextlib

import torch
from matplotlib.axes import Axes

from ...errors import InputError
from .view import Line, View

_MARKED = 7  # points of a line with an exact value or an estimated error
_LEAST_SPAN = 0.02  # of the value's size: a few times the error that a run aims at
_LATER = 1 / 3, 2 / 3  # of the horizon: the further times that one dimension shows


def _few(view: View, line: Line) -> torch.Tensor:
    """The rows of some points that are not hidden."""
    (rows,) = (~view.hidden(0.0, line.x)).nonzero().T.cpu()
    return rows[torch.linspace(0, len(rows) - 1, min(_MARKED, len(rows))).long()]


def value(axes: Axes, view: View, line: Line) -> None:
    blueprint = view.blueprint
    equation = view.equation
    single = view.blueprint.dim == 1
    several = single and blueprint.finite_horizon
    axes.set(xlabel=line.label, ylabel="v")
    axes.locator_params("x", nbins=5)
    axes.set_title("value" + line.title + ("" if several else view.when(0.0)))
    for t in [0.0] + [share * blueprint.horizon for share in _LATER] * several:
        if (curve := view.values(t, line.x)) is None:
            axes.set_title(axes.get_title().partition("\n")[0] + "\n(load it with its problem)")
            continue
        label = view.when(t).removeprefix(" at ") if several else "solution"
        axes.plot(line.positions, curve, label=label, lw=1 if t else 2)
    if equation is None:
        return
    x = view.confine(line.x)
    zero = torch.zeros_like(line.x[:, :1])
    outside = (x != line.x).any(1, keepdim=True)
    data = []
    if several:
        name = "initial" if blueprint.forward else "terminal"
        data.append((equation.terminal(x), "k--", name))
    if equation.exercise is not None and not several:
        data.append((equation.exercise.payoff(zero, x), "k:", "payoff"))
    for curve, style, label in data:
        axes.plot(
            line.positions, curve.masked_fill(outside, torch.nan).cpu(), style, lw=1, label=label
        )
    if equation.exact is not None and len(few := _few(view, line)):
        axes.plot(line.positions[few], equation.exact(zero[few], x[few]).cpu(), "kx", label="exact")
    pointlike = bool((view.starts == view.typical).all())
    if (pointlike or not single) and (there := view.values(0.0, view.typical)) is not None:
        axes.plot(
            line.typical, there, "o", color="C3", label="start" if pointlike else "typical start"
        )
    steady(axes, _LEAST_SPAN)


def error(axes: Axes, view: View) -> None:
    """The error that fresh paths show along a line. The paths have a time step of their own, whose
    error can exceed a lattice's."""
    line = view.lines[-1]
    axes.set(xlabel=line.label, ylabel="simulation − solution")
    axes.set_title("check against a simulation" + view.when(0.0))
    axes.locator_params("x", nbins=5)
    axes.axhline(0, color="gray", lw=1)
    few = _few(view, line)
    paths = max(4, min(128, 2**15 // view.blueprint.dim))
    with contextlib.suppress(InputError):  # Paths cannot estimate an indefinite equation's.
        estimate, stderr = view.solution.estimate_error(
            *view.arguments(0.0, line.x[few]), paths=paths
        )
        noise = 2 * stderr.cpu()
        label = "bars: the simulation's own noise (95%)"
        axes.errorbar(line.positions[few], estimate.cpu(), noise, fmt="o", capsize=3, label=label)


def control(axes: Axes, view: View) -> None:
    line = view.lines[0]
    u = view.solution.control(0.0, view.confine(line.x))
    changes = u.amax(0) - u.amin(0)
    u = u.masked_fill(view.hidden(0.0, line.x)[:, None], torch.nan).cpu()
    for index in sorted(changes.argsort(descending=True)[:3].tolist()):
        axes.plot(line.positions, u[:, index], label=f"u{index + 1}" if u.shape[1] > 1 else None)
    axes.set(xlabel=line.label, ylabel="u", title="control" + line.title + view.when(0.0))
    steady(axes)


def steady(axes: Axes, share: float = 0.1) -> None:
    """Let the vertical axis span at least this share of the values' size. A curve that is nearly
    level would otherwise be magnified until its errors fill the panel."""
    low, high = axes.get_ylim()
    if (room := share * max(abs(low), abs(high)) - (high - low)) > 0:
        axes.set_ylim(low - room / 2, high + room / 2)
