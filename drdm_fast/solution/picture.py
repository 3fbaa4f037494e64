"""A solution's picture, for a problem with no exact solution to compare with."""

import contextlib
import functools
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from .. import ops
from ..errors import AccuracyWarning, InputError
from ..storage.plots import finish, panels

if TYPE_CHECKING:
    from .solution import Solution

_POINTS, _CHECKED, _PIXELS = 61, 7, 81  # along a line; of those, with an estimate; of a map's side
_WIDTH = 1.7  # standard deviations to each side, which is as far as a uniform start goes


class _View:
    """The solution around the centre of its starts, along its steepest directions."""

    def __init__(self, solution: "Solution") -> None:
        self.solution, model = solution, solution._model
        self.blueprint, self.region = model.blueprint, solution._function.region
        self.mean, self.spread = model.reach.mean, model.reach.spread
        if not self.spread.isfinite().all():  # A network whose paths were not recorded.
            encoder = model.value_network.encoder
            self.mean = encoder.center.expand_as(self.mean)
            self.spread = 1 / encoder.inverse_scale.expand_as(self.mean)
        self.center = self.mean[0]
        # From one point, show the nearest part of what the paths go on to cover.
        self.unit = self.spread[0] if self.spread[0].any() else self.spread[1] / 3
        noise = ops.noise(self.mean[:1].expand(32, -1), len(self.unit), ops.Key())
        slopes = self.held(self.confined(self.center + self.unit * noise), True) * self.unit
        directions = torch.linalg.svd(slopes.nan_to_num(0), full_matrices=False).Vh[:2]
        self.directions = directions * directions.sum(1, keepdim=True).sign().add(0.5).sign()
        if len(self.unit) <= 2:
            self.directions = torch.eye(len(self.unit)).to(self.unit)

    def confined(self, x: Tensor) -> Tensor:
        return x if self.region is None else self.region.confine(x)

    def held(self, x: Tensor, slope: bool = False) -> Tensor:
        def value(y: Tensor) -> Tensor:
            return self.solution._function.held(torch.zeros_like(y[:, :1]), y)

        return torch.func.grad(lambda y: value(y).sum())(x) if slope else value(x)[:, 0]

    def at_start(self, x: Tensor) -> tuple:
        return (self.blueprint.users_time(0.0), x) if self.blueprint.takes_time else (x,)

    def line(self, index: int) -> tuple[Tensor, Tensor, str]:
        """Positions, their points inside the domain, and the axis's label."""
        s = torch.linspace(-_WIDTH, _WIDTH, _POINTS).to(self.unit)
        direction = self.directions[index]
        if len(direction) > 2 and not self.blueprint.timed:  # as far as the domain goes
            s = s * max(1.0, len(direction) ** 0.5 / 2)
        x = self.center + s[:, None] * direction * self.unit
        inside = (
            torch.ones_like(s, dtype=torch.bool) if self.region is None else ~self.region.outside(x)
        )
        if not inside.any():
            x, inside = self.confined(x), ~inside
        axis, share = int(direction.abs().argmax()), float(direction.abs().max())
        if share > 0.95:
            return x[inside, axis], x[inside], f"x{axis + 1}"
        return s[inside], x[inside], f"direction {index + 1}, standardised"


def picture(solution: "Solution") -> Figure:
    with warnings.catch_warnings(), torch.no_grad(), ops.use_backend("reference"):
        warnings.simplefilter("ignore", AccuracyWarning)
        view = _View(solution)
        blueprint, known = view.blueprint, solution._function.equation is not None
        drawers: list[Callable[[Axes, _View], None]] = [
            *(functools.partial(_value, index=k) for k in range(len(view.directions))),
            *[_error] * known,
            *[_paths] * blueprint.timed,
            *[_control] * bool(blueprint.control_dim),
            *[_exercise] * (known and blueprint.exercise and blueprint.dim <= 2),
        ]
        figure, all_axes = panels(len(drawers))
        for draw, axes in zip(drawers, all_axes, strict=True):
            draw(axes, view)
    return finish(figure)


def _value(axes: Axes, view: _View, index: int) -> None:
    s, x, label = view.line(index)
    equation, timed = view.solution._function.equation, view.blueprint.timed
    axes.set(
        xlabel=label, title=f"value at t = {view.blueprint.users_time(0.0):g}" if timed else "value"
    )
    with contextlib.suppress(InputError):  # It may need a problem that was not given.
        value, steps = view.solution.value(*view.at_start(x)), s.diff(prepend=s[:1]).abs()
        hole = steps > 1.5 * steps.median()  # in the domain, which the line must not bridge
        axes.plot(s.cpu(), value.masked_fill(hole, torch.nan).cpu(), label="solution")
    if equation is not None and equation.exact is not None:
        few = slice(None, None, _POINTS // (_CHECKED - 1))
        exact = equation.exact(torch.zeros_like(x[few, :1]), x[few])
        axes.plot(s[few].cpu(), exact.cpu(), "kx", label="exact")
    if equation is not None and equation.exercise is not None:
        payoff = equation.exercise.payoff(torch.zeros_like(x[:, :1]), x)
        axes.plot(s.cpu(), payoff.cpu(), ":", color="gray", label="payoff")


def _error(axes: Axes, view: _View) -> None:
    s, x, label = view.line(0)
    few = slice(None, None, max(1, len(s) // (_CHECKED - 1)))
    axes.set(xlabel=label, title="estimated error, ±2 standard errors")
    axes.axhline(0, color="gray", lw=1)
    with contextlib.suppress(InputError):  # Paths cannot estimate an indefinite equation's.
        paths = max(4, min(128, 2**15 // x.shape[1]))
        error, stderr = view.solution.estimate_error(*view.at_start(x[few]), paths=paths)
        axes.errorbar(s[few].cpu(), error.cpu(), 2 * stderr.cpu(), fmt="o", capsize=3)


def _paths(axes: Axes, view: _View) -> None:
    t = view.blueprint.users_time(torch.linspace(0, view.blueprint.horizon, len(view.mean)))
    for axis in view.directions[0].abs().argsort(descending=True)[:2].tolist():
        mean, spread = view.mean[:, axis].cpu(), 2 * view.spread[:, axis].cpu()
        axes.plot(t, mean, label=f"x{axis + 1}")
        axes.fill_between(t, mean - spread, mean + spread, alpha=0.2)
    axes.set(xlabel="t", title="paths: mean ± 2 standard deviations")


def _control(axes: Axes, view: _View) -> None:
    s, x, label = view.line(0)
    u = view.solution.control(0.0, x).cpu()
    for index in (u.amax(0) - u.amin(0)).argsort(descending=True)[:3].tolist():
        axes.plot(s.cpu(), u[:, index], label=f"u{index + 1}")
    axes.set(xlabel=label, title="control at t = 0" if view.blueprint.timed else "control")


def _exercise(axes: Axes, view: _View) -> None:
    """Over time and x in one dimension, and over both coordinates at one date in two."""
    horizon, dates = view.blueprint.horizon, view.solution._model.exercise_dates
    early = (
        dates[dates < horizon]
        if len(dates)
        else torch.linspace(0, horizon, _PIXELS + 1)[:-1].to(dates)
    )
    if not len(early):
        early = dates
    mean, spread = view.mean[len(view.mean) // 2], view.spread[len(view.mean) // 2]
    sides = mean + 2.5 * spread * torch.linspace(-1, 1, _PIXELS).to(mean)[:, None]
    if view.blueprint.dim == 1:
        first, second = torch.meshgrid(early, sides[:, 0], indexing="ij")
        t, x, labels = first.flatten(), second.reshape(-1, 1), ("t", "x1", "exercise region")
    else:
        first, second = torch.meshgrid(*sides.T, indexing="ij")
        t, x = early[len(early) // 2], torch.stack([first, second], -1).view(-1, 2)
        labels = "x1", "x2", f"exercise region at t = {float(t):.3g}"
    taken = view.solution.should_exercise(t, view.confined(x)).view(first.shape).float()
    axes.pcolormesh(first.cpu(), second.cpu(), taken.cpu(), cmap="Oranges", vmin=0, vmax=2)
    axes.set(xlabel=labels[0], ylabel=labels[1], title=labels[2])
