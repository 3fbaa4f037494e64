"""The nodes of the finite volumes, and sums over the boxes that they own."""

import functools
import itertools
from dataclasses import dataclass

import torch
from torch import Tensor

from ..cubics import cubic_cells
from ..spacing import subdivide
from ..table import Table

_PARTS = 0, 8, 4, 2  # into which coefficients' samples cut each side of a cell, by the dimension


def spread(axes: list[Tensor]) -> Tensor:
    """(points, d), from the places along each axis."""
    return torch.stack(torch.meshgrid(*axes, indexing="ij"), -1).view(-1, len(axes))


def along(values: Tensor, axis: int, dim: int) -> Tensor:
    """A vector, shaped to broadcast along one of so many axes."""
    return values.view([-1 if a == axis else 1 for a in range(dim)])


def owned(samples: Tensor, axis: int, parts: int) -> Tensor:
    """Along an axis whose cells have so many samples each: their sums over each node's box."""
    lines = torch.nn.functional.pad(samples.movedim(axis, -1), (parts // 2, parts // 2))
    return lines.unflatten(-1, (-1, parts)).sum(-1).movedim(-1, axis)


@dataclass
class Mesh:
    """
    Attributes:
        pieces: for each axis, the nodes from one interface or end to the next, with both.
        wraps: whether each axis is periodic.
    """

    pieces: list[list[Tensor]]
    wraps: list[bool]

    def __post_init__(self) -> None:
        self.axes = [torch.cat([own[0][:1], *(each[1:] for each in own)]) for own in self.pieces]
        self.shape = tuple(map(len, self.axes))
        self.dim = len(self.axes)
        self.parts = _PARTS[self.dim]

    def halved(self) -> "Mesh":
        return Mesh([[subdivide(each, 2) for each in own] for own in self.pieces], self.wraps)

    @functools.cached_property
    def x(self) -> Tensor:
        return spread(self.axes)

    @functools.cached_property
    def numbers(self) -> Tensor:
        """Of each node's unknown. The two ends of a periodic axis share theirs."""
        numbers = torch.arange(len(self.x), device=self.x.device).view(self.shape)
        for axis in (axis for axis, wraps in enumerate(self.wraps) if wraps):
            numbers.select(axis, -1).copy_(numbers.select(axis, 0).clone())
        return numbers

    def middles(self, parts: int) -> list[Tensor]:
        """Along each axis, those of the cells' parts."""
        return [(edges[1:] + edges[:-1]) / 2 for edges in (subdivide(a, parts) for a in self.axes)]

    def widths(self, axis: int) -> Tensor:
        """Of the cells' usual parts, shaped to broadcast."""
        return along(subdivide(self.axes[axis], self.parts).diff(), axis, self.dim)

    def sums(self, samples: Tensor, parts: int, but: int | None = None) -> Tensor:
        """Over each node's box, along all axes `but` one."""
        for axis in range(self.dim):
            samples = samples if axis == but else owned(samples, axis, parts)
        return samples

    def at_owners(self, values: Tensor, parts: int) -> Tensor:
        """The nodes' values at the samples in their boxes."""
        for axis, size in enumerate(self.shape):
            values = values.repeat_interleave(parts, axis).narrow(
                axis, parts // 2, (size - 1) * parts
            )
        return values

    def in_cells(self, values: Tensor) -> Tensor:
        """The mean of each cell's corners, at all its usual samples."""
        for axis, size in enumerate(self.shape):
            values = (values.narrow(axis, 1, size - 1) + values.narrow(axis, 0, size - 1)) / 2
            values = values.repeat_interleave(self.parts, axis)
        return values

    def nearest(self, values: Tensor, x: Tensor) -> Tensor:
        """(n, 1): the values of the nodes that own the points."""
        places = [
            torch.searchsorted(middles, column.double().contiguous())
            for middles, column in zip(self.middles(1), x.T, strict=True)
        ]
        return values[tuple(places)][:, None]

    def table(self, times: list[float], values: Tensor, close: float) -> Table:
        """The (times, *shape) values, interpolated within each piece. `times` is empty if there is
        just the one. Times that are `close` count as equal."""
        cells = [cubic_cells([times], close)] if times else []
        values = values if times else values[0]
        for axis, own in enumerate(self.pieces):
            cells.append(cubic_cells([each.tolist() for each in own], 0.0))
            firsts = itertools.accumulate((len(each) - 1 for each in own), initial=0)
            index = torch.cat(
                [k + torch.arange(len(each)) for k, each in zip(firsts, own, strict=False)]
            )
            values = values.index_select(axis - self.dim, index.to(values.device))
        return Table().fill(values, [each.to(values.device) for each in cells], None)


def extended(values: Tensor, known: Tensor, mesh: Mesh) -> Tensor:
    """The (times, *shape) values, continued along straight lines to the nodes outside the domain.
    Interpolation beside a curved edge needs three layers of them."""
    for _ in range(3 * mesh.dim if not known.all() else 0):
        total = torch.zeros_like(values)
        count = torch.zeros_like(values[0])
        for axis, shift in itertools.product(range(mesh.dim), (1, -1)):
            x = along(mesh.axes[axis], axis, mesh.dim)
            near, far = (x.roll(k * shift, axis) for k in (1, 2))
            ratio = (x - near) / (near - far)  # It is negative where the rolls wrap around.
            usable = known.roll(shift, axis) & known.roll(2 * shift, axis) & ~known & (ratio > 0)
            first, second = (values.roll(k * shift, 1 + axis) for k in (1, 2))
            total += (first + ratio * (first - second)) * usable
            count += usable
        values = torch.where(count > 0, total / count.clamp(min=1), values)
        known = known | (count > 0)
    return values
