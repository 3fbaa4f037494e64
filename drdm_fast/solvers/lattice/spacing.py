"""Puts the nodes of a lattice where they lower the error at the starting points most.

A cubic spline errs by about δ⁴·|∂⁴v|/720 in a cell of width δ, and each step adds that. With m the
mean of |∂⁴v| along an axis, weighted by the paths' density, the sum is least when δ ∝ m^(−1/5).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .cloud import Cloud
from .grid import LEAST_NODES, Lattice

_BINS = 48  # of the paths' density along an axis
_FLOOR = 1e-5  # the weight of a bin that no path reached
_EVEN = 0.25  # the share of the nodes that follows the paths alone, whatever the solution is
_GRADING = 0.2  # how much wider than its neighbour a cell may be
_SLICES = 12  # times that are looked at


def interpolate(x: Tensor, known: Tensor, values: Tensor) -> Tensor:
    """Linearly along the last axis of `values`, and level beyond the points that are known."""
    right = torch.searchsorted(known, x.contiguous()).clamp(1, len(known) - 1)
    share = (x - known[right - 1]) / (known[right] - known[right - 1])
    return values[..., right - 1].lerp(values[..., right], share.nan_to_num(0).clamp(0, 1))


def place_nodes(points: Tensor, density: Tensor, count: int, pole: float | None = None) -> Tensor:
    """So many nodes, whose spacing follows 1/density between the points, within the grading.

    A cell is also at most the share `_GRADING` of its distance from any `pole`, as far as the count
    allows.
    """
    if pole:
        return pole + place_nodes(points - pole, density, count, 0.0)
    if relative := pole is not None:
        first, last = points[[0, -1]].abs().log().tolist()
        logs = torch.linspace(first, last, 4 * count, dtype=points.dtype)
        finer = torch.cat([points, points[0].sign() * logs[1:-1].exp().to(points)]).unique()
        points, density = finer, density[torch.searchsorted(points[1:-1], finer[:-1], right=True)]
    middles = (points[1:] + points[:-1]) / 2
    gaps = points.diff()
    for _ in range(3):
        width = (density * gaps).sum() / (count - 1) / density
        rise = _GRADING * middles
        width = width.minimum(rise.abs()) if relative else width
        width = width.minimum((width - rise).cummin(0).values + rise)
        width = width.minimum((width + rise).flip(0).cummin(0).values.flip(0) - rise)
        density = 1 / width
    total = torch.cat([gaps[:1] * 0, (density * gaps).cumsum(0)])
    nodes = interpolate(torch.linspace(0, 1, count).to(total) * total[-1], total, points)
    nodes[0] = points[0]
    nodes[-1] = points[-1]
    return nodes


def subdivide(points: Tensor, parts: int) -> Tensor:
    """The points, with each gap between them cut into so many parts."""
    shares = torch.arange(parts).to(points) / parts
    return torch.cat([(points[:-1, None] + points.diff()[:, None] * shares).flatten(), points[-1:]])


class Density(NamedTuple):
    """The density of the paths along one axis, at each of the cloud's times."""

    edges: Tensor  # (bins + 1,)
    values: Tensor  # (times, bins)

    @staticmethod
    def of(cloud: Cloud, axis: int) -> "Density":
        x = cloud.x[..., axis]
        low = cloud.low[axis]
        high = cloud.high[axis]
        # The bins are narrow where paths are many, however skewed their law is.
        inner = x.flatten().clamp(low, high).sort().values[:: x.numel() // 32]
        points = torch.cat([low[None], inner, high[None]])
        ranks = torch.linspace(0, 1, len(points)).to(x)
        scale = 0.6 * ranks + 0.4 * (points - low) / (high - low)
        points = points + 1e-3 * (low + (high - low) * ranks - points)
        edges = interpolate(torch.linspace(0, 1, 8 * _BINS + 1).to(x), scale, points)
        edges[0] = low
        edges[-1] = high
        ones = place_nodes(edges, 1 / edges.diff(), _BINS + 1)
        index = torch.searchsorted(ones[1:-1], x.contiguous())
        mass = x.new_zeros(len(x), _BINS).scatter_add_(1, index, cloud.weights.expand_as(x))
        mass = mass / cloud.weights.sum()
        for _ in range(2):
            padded = torch.cat([mass[:, :1], mass, mass[:, -1:]], 1)
            mass = (padded[:, :-2] + 2 * mass + padded[:, 2:]) / 4
        return Density(ones, (mass + _FLOOR) / ones.diff())

    def at(self, x: Tensor) -> Tensor:
        """(times, len(x))."""
        return interpolate(x, (self.edges[1:] + self.edges[:-1]) / 2, self.values.log()).exp()

    def covers(self, x: Tensor) -> Tensor:
        return (x >= self.edges[0]) & (x <= self.edges[-1])

    def even(self, x: Tensor) -> Tensor:
        """The density of nodes for a solution that is unknown, with a total of 1."""
        middles = (self.edges[1:] + self.edges[:-1]) / 2
        return interpolate(x, middles, 1 / self.edges.diff()) / _BINS


class Demand(NamedTuple):
    """What one axis asks for: a density of nodes between its points, with a total of `need`.

    With n cells that follow it, one step errs by about need⁵/(720·n⁴).
    """

    points: Tensor
    density: Tensor
    need: float


class Spacing:
    """Makes lattices for the region that a cloud of paths covers.

    If they are `uniform`, their nodes are evenly spaced. That suits a value which comes from the
    cloud's far ends, since the paths' density then says nothing about where errors count.
    """

    def __init__(self, cloud: Cloud, uniform: bool = False) -> None:
        self._corners = torch.stack([cloud.low, cloud.high], 1) if uniform else None
        self.densities = [Density.of(cloud, axis) for axis in range(cloud.x.shape[2])]
        self._poles = cloud.poles

    def first(self, nodes: int) -> Lattice:
        """A lattice of about so many nodes that follows the paths, before anything is known of
        v."""
        count = max(LEAST_NODES, round(nodes ** (1 / len(self.densities))))
        if self._corners is not None:
            shares = torch.linspace(0, 1, count, dtype=torch.float64).to(self._corners)
            return Lattice([low.lerp(high, shares) for low, high in self._corners])
        pairs = zip(self.densities, self._poles, strict=True)
        return Lattice([place_nodes(a.edges, 1 / a.edges.diff(), count, pole) for a, pole in pairs])

    def mass(self, lattice: Lattice) -> Tensor:
        """(nodes,): roughly the share of the paths' time that is spent at each node."""
        shares = [
            density.at(axis.nodes).mean(0) * axis.widths * density.covers(axis.nodes)
            for density, axis in zip(self.densities, lattice.axes, strict=True)
        ]
        return (mass := lattice.spread(shares).prod(1)) / mass.sum()

    def demands(
        self, lattice: Lattice, shares: Tensor, steps: Tensor, values: Tensor, inside: Tensor
    ) -> list[Demand]:
        """For each axis, how many nodes the values need and where.

        `values` are those at the times `shares`·T, each of which stands for so many `steps`.
        `inside` says which nodes lie in the domain.
        """
        picked = torch.linspace(0, len(shares) - 1, min(len(shares), _SLICES)).round().long()
        shares = shares[picked]
        values = values[picked]
        before = (steps.cumsum(0) - steps)[picked]
        durations = torch.cat([before, steps.sum()[None]]).diff() / steps.sum()
        count = len(self.densities[0].values)
        place = shares * (count - 1)
        nearest = torch.stack([place.floor(), place.ceil()], 1).long()
        if len(shares) == 1:  # With no horizon, all the times of a path count alike.
            nearest = torch.arange(count, device=shares.device)[None]
        densities = [
            density.at(axis.nodes)[nearest].view(len(shares), -1, len(axis)).mean(1)
            for density, axis in zip(self.densities, lattice.axes, strict=True)
        ]
        demands = []
        for a, axis in enumerate(lattice.axes):
            nodes = axis.nodes
            rate = values.movedim(1 + a, -1)
            for order in range(1, 5):
                rate = rate.diff() * (order / (nodes[order:] - nodes[:-order]))
            rate = rate.abs_() * inside.movedim(a, -1).unfold(-1, 5, 1).all(-1)
            for b in (b for b in range(len(lattice.axes)) if b != a):
                mass = densities[b] * lattice.axes[b].widths
                rate = torch.einsum("tn...,tn->t...", rate, mass / mass.sum(1, keepdim=True))
            weighted = durations @ (rate * densities[a][:, 2:-2])
            # ∂⁴v passes through 0 between its peaks, where nodes are needed no less.
            weighted = torch.nn.functional.max_pool1d(weighted[None], 3, 1, 1)[0].lerp(
                weighted, 0.5
            )
            points = subdivide(nodes, 4)
            density = interpolate((points[1:] + points[:-1]) / 2, nodes[2:-2], weighted**0.2)
            demands.append(Demand(points, density, float(density @ points.diff())))
        return demands

    def fitted(self, demands: list[Demand], nodes: float) -> Lattice:
        """A lattice of about so many nodes, shared among the axes so that each errs alike."""
        if self._corners is not None:
            return self.first(round(nodes))
        most = max(demand.need for demand in demands) or 1.0
        wishes = [max(demand.need / most, 0.2) ** 1.25 for demand in demands]
        each = (nodes / math.prod(wishes)) ** (1 / len(wishes))
        axes = []
        for (points, density, need), wish, paths, pole in zip(
            demands, wishes, self.densities, self._poles, strict=True
        ):
            even = paths.even((points[1:] + points[:-1]) / 2)
            mixed = even.lerp(density / need, 1 - _EVEN) if need > 1e-2 * most else even
            axes.append(place_nodes(points, mixed, max(LEAST_NODES, round(each * wish)), pole))
        return Lattice(axes)


def step_error(demands: list[Demand], lattice: Lattice) -> float:
    """What interpolation on a lattice that follows the demands adds in one step, at most."""
    needs = (min(demand.need, 1e50) for demand in demands)  # Values that blew up would overflow.
    return sum(need**5 / (720 * n**4) for need, n in zip(needs, lattice.shape, strict=True))
