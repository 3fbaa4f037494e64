"""A few numbers that sum up a point of many coordinates, for one time's value."""

import torch
from torch import Tensor

from ... import ops
from ...model.base import Stored

REACH = 3.0  # standard deviations within which a series does most of its turning
_FIRST_SUMMARY = "curves", "surfaces", "form", "details"


class Features(Stored):
    """Functions of x, or of u = (x − center)·inverse_scale. Those with an empty buffer are absent.

    Attributes:
        curves, pairs, surfaces, line, form: together, the first feature. It is a curve for each
            coordinate, plus a surface for each of the (k, 2) pairs of coordinates, plus
            line·u + uᵀ·form·u/2. A form with one row is a diagonal.
        details, focus: more curves for the first feature, whose own (2, d) centres and inverse
            scales let them resolve one narrow feature of each coordinate.
        ends, lengths: (2, d). Below and above its ends, each curve is a straight line, for at most
            these signed lengths. Without them it levels off.
        end_slopes: (2, d, 1 or 2), of those lines, in the first feature and in the index.
        index: another sum of curves, of which v may be a nonlinear function.
        directions: (k, d), linear features of u.
        extremes: (k, 2), the centre and the inverse scale for each set of soft maxima of x.
        middle: (1, d), of a round domain. The feature is the squared distance from it.
    """

    center: Tensor
    inverse_scale: Tensor
    curves: Tensor
    pairs: Tensor
    surfaces: Tensor
    line: Tensor
    form: Tensor
    details: Tensor
    focus: Tensor
    ends: Tensor
    end_slopes: Tensor
    lengths: Tensor
    index: Tensor
    directions: Tensor
    extremes: Tensor
    middle: Tensor

    def axis(self, x: Tensor) -> ops.Axis:
        return ops.Axis(x, self.center, self.inverse_scale / REACH)

    def fine_axis(self, x: Tensor) -> ops.Axis:
        return ops.Axis(x, *self.focus.chunk(2))

    def _quadratic(self, x: Tensor) -> Tensor:
        u = (x - self.center) * self.inverse_scale
        bent = u * self.form if len(self.form) == 1 else u @ self.form
        return (torch.add(self.line, bent, alpha=0.5) * u).sum(1, keepdim=True)

    def sums(self, x: Tensor) -> Tensor:
        """The first feature and the index, as far as they are present."""
        if not len(self.curves) and len(self.form):
            return self._quadratic(x)
        near = ops.clip(x, *self.ends) if len(self.ends) else x
        more = []
        tables = [table for table in (self.curves, self.index) if len(table)]
        pairs = (self.pairs, self.surfaces) if len(self.surfaces) else ()
        sums = ops.curve_sums(self.axis(near), torch.stack(tables, 1), *pairs)
        if len(self.details):
            more.append(ops.curve_sums(self.fine_axis(near), self.details[:, None]))
        if len(self.form):
            more.append(self._quadratic(x))
        if len(self.ends):
            excess = ops.clip(x - near, *self.lengths)
            above = ops.positive_part(excess)
            sums = sums + (excess - above) @ self.end_slopes[0] + above @ self.end_slopes[1]
        return torch.cat([sum(more, sums[:, :1]), sums[:, 1:]], 1) if more else sums

    @property
    def widths(self) -> dict[str, int]:
        """The number of features that each buffer gives, in the order of the columns."""
        return {
            "curves": min(1, len(self.curves) + len(self.form)),
            "index": min(1, len(self.index)),
            "directions": len(self.directions),
            "extremes": len(self.extremes) * len(ops.SHARPNESS),
            "middle": len(self.middle),
        }

    def forward(self, x: Tensor) -> Tensor:
        parts = [self.sums(x) if len(self.curves) + len(self.form) + len(self.index) else x[:, :0]]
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
                parts = _FIRST_SUMMARY if name == "curves" else [name]
                self.hold(**{part: getattr(self, part)[:0] for part in parts})
        if len(self.ends):
            self.hold(end_slopes=self.end_slopes[..., kept[: self.end_slopes.shape[2]]])
        return kept
