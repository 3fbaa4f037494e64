"""A lattice of unevenly spaced nodes, and the cubic splines that interpolate values on it."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ... import ops

LEAST_NODES = 6  # on an axis


class Axis:
    """The nodes along one coordinate, with as many cubic B-splines.

    The second and the last node but one are no knots, so the ends are as accurate as the middle.
    """

    def __init__(self, nodes: Tensor) -> None:
        self.nodes = nodes
        breaks = torch.cat([nodes[:1], nodes[2:-2], nodes[-1:]])
        self.cells = _cells(breaks)
        index, weights = ops.spline_basis(self.cells, nodes)
        band = index - torch.arange(len(nodes), device=nodes.device)[:, None] + 2
        # The first and last rows reach one band further, but with a weight of 0.
        bands = nodes.new_zeros(len(nodes), 5).scatter_add_(1, band.clamp(0, 4), weights)
        self.factors = ops.band_factors(bands)

    def __len__(self) -> int:
        return len(self.nodes)

    @property
    def widths(self) -> Tensor:
        """At each node, the distance to its nearer neighbour."""
        gaps = self.nodes.diff()
        return torch.cat([gaps[:1], gaps]).minimum(torch.cat([gaps, gaps[-1:]]))


def _cells(breaks: Tensor) -> Tensor:
    """The table that `ops.spline` takes, by the recurrence of Cox and de Boor on polynomials.

    SciPy has these, but importing them takes several times as long as a small solve.
    """
    left = breaks[:-1, None]
    width = breaks.diff()[:, None]
    knots = torch.cat([breaks[:1].expand(3), breaks, breaks[-1:].expand(3)])
    local = (knots.unfold(0, 8, 1) - left) / width  # The cell lies between numbers 3 and 4.
    basis = torch.zeros(len(left), 4, 1).to(breaks)  # by cell, power and function
    basis[:, 0] = 1
    for degree in 1, 2, 3:
        low = local[:, None, 4 - degree : 4]
        high = local[:, None, 4 : 4 + degree]
        rising = (basis.roll(1, 1) - low * basis) / (high - low)
        pad = torch.nn.functional.pad
        basis = pad(basis - rising, (0, 1)) + pad(rising, (1, 0))
    first = torch.arange(len(left)).to(breaks)[:, None]
    return torch.cat([left, left, 1 / width, first, basis.flatten(1)], 1)


class Lattice:
    """The product of its axes. Values on it are in float64, and end with an axis for each."""

    def __init__(self, nodes: Sequence[Tensor]) -> None:
        self.axes = [Axis(each) for each in nodes]
        self.shape = tuple(map(len, self.axes))
        self.cells = [axis.cells for axis in self.axes]
        self.low, self.high = (torch.stack([each[k] for each in nodes]) for k in (0, -1))

    @functools.cached_property
    def x(self) -> Tensor:
        """(nodes, d)."""
        return self.spread([axis.nodes for axis in self.axes])

    def spread(self, columns: Sequence[Tensor]) -> Tensor:
        """(nodes, d), from a number for each node of each axis."""
        return torch.stack(torch.meshgrid(*columns, indexing="ij"), -1).view(-1, len(columns))

    def spacing(self, x: Tensor) -> Tensor:
        """(n, d): the sides of the cells that hold the points."""
        sides = [
            axis.nodes.diff()[torch.searchsorted(axis.nodes[1:-1], column.contiguous())]
            for axis, column in zip(self.axes, x.T, strict=True)
        ]
        return torch.stack(sides, 1)

    def coefficients(self, values: Tensor) -> Tensor:
        """The coefficients of the spline through the values."""
        for number, axis in enumerate(self.axes, values.ndim - len(self.axes)):
            values = ops.solve_bands(values, axis.factors, number)
        return values

    def spline(self, values: Tensor) -> "Spline":
        return Spline(self.cells, self.coefficients(values.view(self.shape)))

    def interpolate(self, values: Tensor, x: Tensor) -> Tensor:
        """The (nodes, components) values at the (n, d) points."""
        return torch.cat([self.spline(column.contiguous()).value(x) for column in values.T], 1)

    def resample(self, values: Tensor, other: "Lattice") -> Tensor:
        """The values on another lattice."""
        if other is self:
            return values
        values = self.coefficients(values)
        for ours, theirs in zip(self.axes, other.axes, strict=True):
            index, weights = ops.spline_basis(ours.cells, theirs.nodes)
            lines = values.movedim(-len(self.axes), -1)
            values = sum(lines[..., index[:, j]] * weights[:, j] for j in range(4))  # type: ignore[assignment]
        return values.contiguous()

    def nearest(self, values: Tensor, other: "Lattice") -> Tensor:
        """(nodes, m) values, at each of another lattice's nodes as at the nearest of its own."""
        values = values.view(*self.shape, -1)
        for number, (ours, theirs) in enumerate(zip(self.axes, other.axes, strict=True)):
            middles = (ours.nodes[1:] + ours.nodes[:-1]) / 2
            values = values.index_select(number, torch.searchsorted(middles, theirs.nodes))
        return values.flatten(0, -2)


@dataclass
class Spline:
    """One time's values on a lattice. Beyond the lattice they stay as at its ends."""

    cells: list[Tensor]
    coefficients: Tensor

    def value(self, x: Tensor) -> Tensor:
        return ops.spline(x.double(), self.coefficients, self.cells)

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        both = ops.spline(x.double(), self.coefficients, self.cells, slopes=True).to(x.dtype)
        return both[:, :1], both[:, 1:]
