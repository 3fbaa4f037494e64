"""Where a picture looks: the extent of the start, a typical point of it, and lines through that."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from ... import ops
from ...errors import InputError
from ...problems.domains import BallRegion
from ...trust.fresh import fresh_paths
from ..queries import Queries

_STARTS, _COORDINATES = 1024, 2**20  # that are drawn, at most
_POINTS = 121  # along a line
_AROUND = 2.0  # standard deviations of the paths, shown to each side of a start that is one point
_NEAR = 0.3  # the same above three dimensions, where a fit knows little beside such a point
_LEADING = 0.9  # the share of a step's length from which one coordinate makes up most of it
_PATHS = 5
_TIMES = 48
_KEY = ops.Key(purpose=ops.Purpose.TEST)


class Line(NamedTuple):
    positions: Tensor  # (n,), on the horizontal axis
    x: Tensor  # (n, d)
    typical: float  # the position of the typical start
    label: str
    title: str  # what follows "value" in a panel's title


class View:
    """What the panels of one picture share. Its times are the solver's, which reach the terminal
    function at the horizon.

    Attributes:
        starts: (n, d) points of the start, or like them if the problem is not at hand.
        typical: (1, d), the start with the median value.
        low, high: (d,), the corners of what is shown.
    """

    def __init__(self, solution: Queries) -> None:
        self.solution = solution
        self.model = solution._model
        self.blueprint = self.model.blueprint
        self.region = solution._function.region
        self.equation = solution._function.equation
        self.mean = self.model.reach.mean
        self.spread = self.model.reach.spread
        if not self.spread.isfinite().all():  # Its paths were not recorded.
            self.mean, self.spread = self._default_extent()
        self.starts = starts = self._draw_starts()
        order = self._held(starts)[:, 0].nan_to_num(0).argsort()
        self.typical = starts[order[len(starts) // 2]][None]
        self.low, self.high = starts.aminmax(dim=0)
        self._pointlike = self.low == self.high
        around = (_AROUND if self.blueprint.dim <= 3 else _NEAR) * self.spread.amax(0)
        around = torch.where(around > 0, around, 1.0) * self._pointlike
        self.low = self.low - around
        self.high = self.high + around
        if self.region is not None and self.region.bounded and self.region.stored:
            center, half = (
                each[0].to(starts) for each in (self.region.center, self.region.half_width)
            )
            whole = self.high - self.low > 1.8 * half  # nearly, so the edge itself is shown
            self.low = torch.where(whole, center - half, self.low)
            self.high = torch.where(whole, center + half, self.high)

    def _default_extent(self) -> tuple[Tensor, Tensor]:
        """The mean and the spread that stand in for those of paths."""
        extent = self.model.approximation.extent()
        if extent is None and self.region is not None and self.region.bounded:
            extent = self.region.center, self.region.half_width / 3**0.5
        mean, spread = extent or (self.mean, torch.ones_like(self.mean))
        return mean.to(self.mean).expand_as(self.mean), spread.to(self.mean).expand_as(self.mean)

    def _draw_starts(self) -> Tensor:
        dim = self.blueprint.dim
        count = max(8, min(_STARTS, _COORDINATES // dim))
        if self.equation is not None:
            return self.equation.asked.draw(count, count, _KEY)
        uniform = torch.special.ndtr(ops.noise(self.mean[:1].expand(count, -1), dim, _KEY))
        return self.confine(self.mean[0] + self.spread[0] * 12**0.5 * (uniform - 0.5))

    def _held(self, x: Tensor) -> Tensor:
        """v̂ at t = 0, as far as it needs none of the problem's functions."""
        try:
            return self.solution._function.held(torch.zeros_like(x[:, :1]), x)
        except InputError:
            return 0 * x[:, :1]

    def confine(self, x: Tensor) -> Tensor:
        return x if self.region is None else self.region.confine(x)

    def arguments(self, t: float, x: Tensor) -> tuple:
        """The arguments of the solution's methods, for the solver's time t."""
        return (self.blueprint.users_time(t), x) if self.blueprint.takes_time else (x,)

    def when(self, t: float) -> str:
        """The words for the time t in a title."""
        return (
            f" at t = {self.blueprint.users_time(t):.3g}" if self.blueprint.finite_horizon else ""
        )

    def name(self, axis: int) -> str:
        return "x" if self.blueprint.dim == 1 else f"x{axis + 1}"

    def hidden(self, t: float, x: Tensor) -> Tensor:
        """(n,): the points outside the domain, or too far from all paths for v̂ to hold there."""
        far = self.model.is_beyond(torch.full_like(x[:, :1], t), self.solution._function.wrap(x))
        return far if self.region is None else far | self.region.outside(x)

    def values(self, t: float, x: Tensor) -> Tensor | None:
        """With NaN where they are hidden. None if they need a problem that is not at hand."""
        try:
            values = self.solution.value(*self.arguments(t, self.confine(x)))
        except InputError:
            if self.equation is not None:
                raise
            return None
        given = (
            self.blueprint.finite_horizon and t >= self.blueprint.horizon and self.region is None
        )
        return (values if given else values.masked_fill(self.hidden(t, x), torch.nan)).cpu()

    def side(self, axis: int, count: int = _POINTS) -> Tensor:
        return torch.linspace(float(self.low[axis]), float(self.high[axis]), count).to(self.low)

    @functools.cached_property
    def gradients(self) -> Tensor:
        """(n, d): ∇v̂ at the typical start, and then at some others."""
        x = torch.cat([self.typical, self.starts[:32]])
        return torch.func.grad(lambda y: self._held(y).sum())(x).nan_to_num(0, 0, 0)

    @functools.cached_property
    def axes_by_weight(self) -> list[int]:
        """The coordinates, by how much they change v over what is shown."""
        changes = self.gradients.abs().mean(0) * (self.high - self.low)
        return changes.argsort(descending=True, stable=True).tolist()

    @functools.cached_property
    def lines(self) -> list[Line]:
        """The lines along which v is shown: the coordinate that changes it most, and above two
        dimensions its gradient too. In a ball or a shell, it is a radius."""
        axis = self.axes_by_weight[0]
        dim = self.blueprint.dim
        x = self.typical.repeat(_POINTS, 1)
        x[:, axis] = self.side(axis)
        title = f" along {self.name(axis)}" if dim > 1 else ""
        label = self.name(axis) + ", with the rest as at a typical start" * (dim > 1)
        first = Line(x[:, axis].cpu(), x, float(self.typical[0, axis]), label, title)
        if dim <= 2:
            return [first]
        if isinstance(self.region, BallRegion):
            return [self._radius(self.region)]
        return [first, self._uphill()]

    def _radius(self, region: BallRegion) -> Line:
        """The one through the typical start."""
        radii = region.radii(torch.linspace(0, 1, _POINTS).to(self.low)[:, None])
        x = region.confine(region.center + radii * region.direction(self.typical))
        typical = float(region.norm(self.typical))
        return Line(radii[:, 0].cpu(), x, typical, "distance from the centre", " along a radius")

    def _uphill(self) -> Line:
        """All coordinates move together, each in proportion to its extent and its effect on v,
        until it reaches the end of that extent."""
        width = self.high - self.low
        direction = self.gradients[0] * width if self.gradients[0].any() else torch.ones_like(width)
        direction = direction / direction.norm()
        # As far as the starts spread that way, or the paths if the start is a point.
        along = ((self.starts - self.typical) / width) @ direction
        ends = (-0.5, 0.5) if self._pointlike.all() else along.aminmax()
        step = direction * width
        # If the distance is mostly that of one coordinate, the line ends where that one does.
        lead = step.abs().argmax()
        sides = torch.stack([self.low, self.high])[:, lead] - self.typical[0, lead]
        least, most = sorted((sides / step[lead]).tolist())
        first = float(ends[0])
        last = float(ends[1])
        if step[lead].abs() > _LEADING * step.norm():
            first = max(first, least)
            last = min(last, most)
        s = torch.linspace(first, last, _POINTS).to(width)
        x = (self.typical + s[:, None] * step).clamp(self.low, self.high)
        distance = (x - self.typical).norm(dim=1) * s.sign()
        return Line(distance.cpu(), x, 0.0, "distance from a typical start", " uphill")

    @functools.cached_property
    def paths(self) -> tuple[Tensor, Tensor]:
        """The (times,) and the (times, paths, d) points of a few, which need the problem."""
        with self.solution._simulating("a picture of paths") as simulator:
            parts = (
                _TIMES
                if self.blueprint.finite_horizon
                else min(_TIMES, len(simulator.grid(0.0, 1)))
            )
            times, x = fresh_paths(simulator.briefer(4 * _TIMES), self.starts, _PATHS, parts)
            t = times[:, 0, 0]
            if not self.blueprint.finite_horizon:
                t = torch.arange(len(x)).to(t) * simulator.scheme.step_size
            return t, x
