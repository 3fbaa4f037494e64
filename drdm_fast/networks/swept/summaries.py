"""A few numbers that sum up a point of many coordinates, for one time's value."""

import torch
from torch import Tensor

from ... import ops
from .base import Stored

REACH = 3.0  # standard deviations within which a series does most of its turning


class Summaries(Stored):
    """Functions of x, or of u = (x − center)·inverse_scale. Those with an empty buffer are absent.

    Attributes:
        curves, pairs, surfaces, line, form: together, the first summary. It is a curve for each
            coordinate, plus a surface for each of the (k, 2) pairs of coordinates, plus
            line·u + uᵀ·form·u/2. A form with one row is a diagonal.
        index: another sum of curves, of which v may be a nonlinear function.
        directions: (k, d), linear summaries of u.
        extremes: (k, 2), the centre and the inverse scale for each set of soft maxima of x.
        middle: (1, d), of a round domain. The summary is the squared distance from it.
    """

    center: Tensor
    inverse_scale: Tensor
    curves: Tensor
    pairs: Tensor
    surfaces: Tensor
    line: Tensor
    form: Tensor
    index: Tensor
    directions: Tensor
    extremes: Tensor
    middle: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.hold(**{name: torch.zeros(0) for name in Summaries.__annotations__})

    def axis(self, x: Tensor) -> ops.Axis:
        return ops.Axis(x, self.center, self.inverse_scale / REACH)

    def sums(self, x: Tensor) -> Tensor:
        """The first summary and the index, as far as they are present."""
        tables = [table for table in (self.curves, self.index) if len(table)]
        pairs = (self.pairs, self.surfaces) if len(self.surfaces) else ()
        sums = ops.curve_sums(self.axis(x), torch.stack(tables, 1), *pairs)
        if not len(self.form):
            return sums
        u = (x - self.center) * self.inverse_scale
        half = torch.add(
            self.line, u * self.form if len(self.form) == 1 else u @ self.form, alpha=0.5
        )
        square = (half * u).sum(1, keepdim=True)
        return torch.cat([sums[:, :1] + square, sums[:, 1:]], 1)

    @property
    def widths(self) -> dict[str, int]:
        """The number of summaries that each buffer gives, in the order of the columns."""
        return {
            "curves": min(1, len(self.curves)),
            "index": min(1, len(self.index)),
            "directions": len(self.directions),
            "extremes": len(self.extremes) * len(ops.SHARPNESS),
            "middle": len(self.middle),
        }

    def forward(self, x: Tensor) -> Tensor:
        parts = [self.sums(x) if len(self.curves) or len(self.index) else x[:, :0]]
        if len(self.directions):
            parts.append((x - self.center) @ (self.directions * self.inverse_scale).T)
        for k in range(len(self.extremes)):
            parts.append(ops.soft_maxima(x, *self.extremes[k].view(2, 1, 1)).sinh())
        if len(self.middle):
            parts.append(ops.square_sum(x - self.middle))
        return torch.cat(parts, 1) if len(parts) > 1 else parts[0]

    def keep(self, used: Tensor) -> Tensor:
        """Drop what gives none of the (k,) columns that are used, and say which columns remain."""
        kept = used.clone()
        for name, columns in zip(self.widths, kept.split([*self.widths.values()]), strict=True):
            buffer = getattr(self, name)
            if name in ("directions", "extremes") and len(buffer):
                groups = columns.view(len(buffer), -1)
                groups |= groups.any(1, keepdim=True)
                self.hold(**{name: buffer[groups[:, 0]]})
            elif not columns.any():
                self.hold(**{name: buffer[:0]})
        if not len(self.curves):
            self.hold(surfaces=self.surfaces[:0], form=self.form[:0])
        return kept
