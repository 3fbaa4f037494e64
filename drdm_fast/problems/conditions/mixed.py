"""An edge on which each face has its own rule: ∂v/∂n + k·v = g, v = g, or none if it is periodic.

At a depth δ outside a face, v is w·v(mirror image) + 2δ·g/(1 + δk), with w = (1 − δk)/(1 + δk).
That errs by δ³. A flux has k = 0 and w = 1, and given values are the limit k → ∞, with w = −1.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ... import ops
from ...errors import InputError
from ..domains.base import Spread
from .edge import Edge, Landing, Passage
from .radiation import Linearised

_NEAR = 12.0  # a face is ignored if a step touches it with a chance below e to the minus this
_WIDE = 10.0  # standard deviations of a step, beyond which distances need not be told apart
_FIRM = 1e18  # the k that stands for infinity, on a face with given values
_TINY = 1e-30


class Function(NamedTuple):
    """A user's function of t and a point of the edge, which gives k or g on some faces."""

    faces: Tensor  # (faces,) of bool
    is_rate: bool
    fn: Callable[[Tensor, Tensor], Tensor]


@dataclass
class Mixed(Edge):
    """An edge with a rule for each face.

    Attributes:
        fixed: (faces,), where v itself is given.
        rates, levels: (faces,), k and g where they are constants.
    """

    stops = False
    fixed: Tensor = field(kw_only=True)
    rates: Tensor = field(kw_only=True)
    levels: Tensor = field(kw_only=True)
    functions: list[Function] = field(kw_only=True)

    def __post_init__(self) -> None:
        self.has_values = bool(self.fixed.any())
        self.absorbs = self.has_values or bool(self.rates.any()) or self.varies
        self._free = not (self.functions or self.levels.any())
        self.rates = self.rates.masked_fill(self.fixed, _FIRM)
        self.data = self._nearest_data if self.functions else 0.0

    @property
    def is_free(self) -> bool:
        return self._free

    @property
    def varies(self) -> bool:
        """Whether a rate is a function."""
        return any(function.is_rate for function in self.functions)

    @property
    def reads_value(self) -> bool:
        return any(isinstance(function.fn, Linearised) for function in self.functions)

    def following(self, value: Callable[[Tensor, Tensor], Tensor]) -> "Mixed":
        if not self.reads_value:
            return self
        functions = [
            each._replace(fn=replace(each.fn, guess=value))
            if isinstance(each.fn, Linearised)
            else each
            for each in self.functions
        ]
        return replace(self, functions=functions)

    def resting(self, t: Tensor, x: Tensor) -> Tensor:
        for faces, _, fn in self.functions:
            if isinstance(fn, Linearised):
                return fn.resting(t, self.region.feet(x[:1], faces.int().argmax().view(1, 1)))
        return torch.zeros_like(t)

    def on_faces(self, t: Tensor, x: Tensor, near: Tensor) -> tuple[Tensor, Tensor]:
        """(n, faces): k and g at the feet of the points x, for the faces that are `near`."""
        given = [each.expand(near.shape) for each in (self.levels, self.rates)]
        for faces, is_rate, fn in self.functions:
            rows, columns = (near & faces).nonzero().T
            if len(rows):
                values = fn(t[rows], self.region.feet(x[rows].to(t.dtype), columns[:, None]))[:, 0]
                if is_rate and (values < 0).any():
                    raise InputError(
                        f"Robin's rate must not be negative, but is {values.min():.4g}"
                    )
                given[is_rate] = given[is_rate].index_put((rows, columns), values)
        return given[1], given[0]

    def _nearest_data(self, t: Tensor, x: Tensor) -> Tensor:
        face = (self.region.gaps(x) - _TINY * self.fixed).argmin(1, keepdim=True)
        near = torch.arange(len(self.fixed), device=x.device) == face
        return self.on_faces(t, x, near)[1].gather(1, face)

    def at(self, t: Tensor, x: Tensor) -> Tensor:
        times = t.expand(len(x), -1, 1).flatten(0, 1)
        return self._nearest_data(times, x.flatten(0, 1)).view(len(x), -1, 1)

    def data_at(self, t: Tensor, feet: Tensor) -> Tensor:
        return self._nearest_data(t, feet)

    def valued_feet(self, x: Tensor) -> Tensor:
        gaps = self.region.gaps(x).masked_fill(~self.fixed, torch.inf)
        return self.region.feet(x, gaps.argmin(1, keepdim=True))

    def image(self, x: Tensor) -> Tensor:
        """The mirror images of points outside."""
        x = self.region.wrap(x)
        return self.region.confine(2 * self.region.confine(x) - x)

    def continuation(self, t: Tensor, x: Tensor, depths: Tensor) -> tuple[Tensor, Tensor]:
        """w and the rest, for points at these (n, faces) depths, mirrored in one face at a time."""
        rates, data = (each.to(depths) for each in self.on_faces(t, x, depths > 0))
        lost = 2 * depths / (1 + depths * rates)
        weights = torch.cat([torch.ones_like(lost[:, :1]), 1 - lost * rates], 1).cumprod(1)
        paid = lost * torch.where(self.fixed, rates, 1) * data
        return weights[:, -1:], (paid * weights[:, :-1]).sum(1, keepdim=True)

    def _join(self, lost: Tensor, spent: Tensor, data: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """keep, paid, and the factor by which the faces' losses overlap.

        Each face takes the share `lost` of a path, and pays for it `spent` = lost/k times its g.
        """
        keep = (1 - lost).clamp(min=_TINY).log().sum(1, keepdim=True).exp()
        total = lost.sum(1, keepdim=True)
        overlap = torch.where(total > 1e-3, (1 - keep) / total.clamp(min=1e-3), 1)
        paid = (torch.where(self.fixed, lost, spent) * data).sum(1, keepdim=True)
        return keep, overlap * paid, overlap

    def land(
        self, t: Tensor, x: Tensor, h: Tensor | float, ends: Tensor, spread: Spread, refuge: Tensor
    ) -> Landing:
        """A weight w < 0 is given to the mirror image instead, where a step ends more often.

        For given values, that is the chance that a Brownian bridge touches the face.
        """
        inside = self.image(ends)
        one = torch.ones_like(ends[..., :1])
        if self.is_free and not self.absorbs:
            return Landing(inside, one, 0 * one, 0 * one)
        deviation = (self.region.variances(x, spread) * h + _TINY).sqrt()
        gaps = self.region.gaps(ends)
        depth = ops.magnitude(gaps)
        out = gaps < 0
        a, b = (
            each.minimum(_WIDE**2 * deviation.detach()) / deviation
            for each in (ops.magnitude(self.region.gaps(x)), depth)
        )
        exponent = (2 * a * b * ~out).clamp(max=5 * _NEAR).flatten(0, 1)
        times = (t + h / 2).repeat(len(ends), 1)
        depth = depth.flatten(0, 1).clamp(max=_FIRM**0.5)
        out = out.flatten(0, 1)
        near = out | (exponent < _NEAR) if self.absorbs else out
        rates, data = self.on_faces(times, ends.flatten(0, 1), near)
        excess = 2 - 2 / (1 + depth * rates)  # 1 − w
        lost = torch.where(out, excess.clamp(max=1), (excess - 1).relu() * (-exponent).exp() * near)
        spent = torch.where(
            excess < 1, 2 * depth * out / (1 + depth * rates), lost / (rates + 1e-18)
        )
        keep, paid, overlap = self._join(lost, spent, data)
        # The share of the step that passes before a bridge touches; see `ops.bridge_sums`.
        share = (2 * a / (a + b + ((a + b).square() + 8 / torch.pi).sqrt())).flatten(0, 1)
        cut_short = overlap * (lost * share).sum(1, keepdim=True)
        inside = torch.where((out & self.fixed).any(1).view_as(one), refuge, inside)
        return Landing(inside, *(each.view_as(one) for each in (keep, paid, cut_short)))

    def overshoot(self, t: Tensor, y: Tensor) -> Passage:
        depths = ops.positive_part(-self.region.gaps(y))
        rates, data = self.on_faces(t, y, depths > 0)
        spent = depths / (1 + depths * rates)
        keep, paid, _ = self._join(spent * rates, spent, data)
        return Passage(self.region.confine(y), keep, paid)
