"""A box, whose sides may be infinite."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ... import ops
from ..validation import constant, interval
from .base import Region, Shape, Spread

FAR = 1e15  # stands for infinity in distances, whose products must stay finite


@dataclass(frozen=True, eq=False)
class Box(Shape):
    """The points with low ≤ x ≤ high.

    Args:
        low: a number or a (d,) vector. An entry may be −∞.
        high: the same. An entry may be ∞. In a `start`, it may equal that of `low`.
    """

    low: Any
    high: Any

    def __post_init__(self) -> None:
        size = max(constant("Box's corners", x, True).numel() for x in (self.low, self.high))
        interval("Box's corners", self.low, self.high, size, infinite=True, flat=True)

    def _region(self, dim: int) -> Region:
        region = BoxRegion(dim)
        region.corners = interval(
            "Box's corners", self.low, self.high, dim, infinite=True, flat=True
        )
        low, high = region.corners
        region.center[0] = ((low + high) / 2).nan_to_num(0, 0, 0)
        region.half_width[0] = (high - low) / 2
        region.bounded = bool(region.corners.isfinite().all())
        return region


class BoxRegion(Region):
    name = "box"
    flat = True
    corners: Tensor  # (2, d), exactly as given, so that a point put on the edge is on it

    def __init__(self, dim: int) -> None:
        super().__init__(dim)
        self.faces = 2 * dim
        self.register_buffer("corners", torch.zeros(2, dim, dtype=torch.float64))

    def _load_from_state_dict(self, *arguments: Any) -> None:
        super()._load_from_state_dict(*arguments)
        self.bounded = bool(self.corners.isfinite().all())

    @property
    def box(self) -> Tensor:
        return self.corners.double()

    @property
    def ends(self) -> Tensor:
        """(2, d): where its faces are, with ∓FAR for one that is no edge."""
        return self.corners.clamp(-FAR, FAR)

    @property
    def is_closed(self) -> bool:
        """Whether every face is an edge."""
        return self.bounded

    def gaps(self, x: Tensor) -> Tensor:
        return torch.cat([x - self.corners[0], self.corners[1] - x], -1).clamp(max=FAR)

    def confine(self, x: Tensor) -> Tensor:
        return ops.clip(x, self.corners[0], self.corners[1])

    def inset(self, x: Tensor, reach: Tensor) -> Tensor:
        reach = reach.minimum(self.half_width / 4)
        return x.clamp(self.corners[0] + reach, self.corners[1] - reach)

    def _face(self, x: Tensor) -> tuple[Tensor, Tensor]:
        face = self.gaps(x).argmin(-1, keepdim=True)
        return face, face % x.shape[-1]

    def nearest(self, x: Tensor) -> Tensor:
        return self.feet(x, self._face(x)[0])

    def feet(self, x: Tensor, face: Tensor) -> Tensor:
        return self.confine(x).scatter(-1, face % x.shape[-1], self.corners.flatten()[face])

    def normal(self, x: Tensor) -> Tensor:
        face, axis = self._face(x)
        return torch.zeros_like(x).scatter_(-1, axis, (2 * (face > axis) - 1).to(x.dtype))

    def variances(self, x: Tensor, spread: Spread) -> Tensor:
        variances = spread.by_axis()
        return variances if variances.shape[1] == 1 else variances.repeat(1, 2)

    def crossing(self, x: Tensor, ends: Tensor, spread: Spread, h: Tensor | float) -> Tensor:
        variance = spread.by_axis() * h
        corners = self.ends.split(1)
        return torch.stack([ops.box_crossing(end, x, variance, *corners) for end in ends])

    def factor(self, x: Tensor) -> Tensor:
        margins = 1 - ((x - self.center) / self.half_width).square()
        # The plain product falls off exponentially in d. This rescaling keeps it of order 1 inside
        # and leaves its zeros where they are.
        softness = 4 / x.shape[1]
        if softness < 1:
            margins = margins / (margins.square() * (1 - softness**2) + softness**2).sqrt()
        return margins.prod(1, keepdim=True)

    def sample(self, rows: int, key: ops.Key) -> Tensor:
        xi = ops.noise(self.center.new_empty(rows, 1), self.center.shape[1], key._replace(jump=0.0))
        return self.confine(torch.addcmul(self.center, self.half_width, torch.erf(xi * 0.5**0.5)))

    def with_boundary_layer(self, x: Tensor, key: ops.Key) -> Tensor:
        """The points, with two thirds of them moved toward the centre. In many dimensions, every
        uniform point is next to a face."""
        if x.shape[1] <= 3:
            return x
        xi = ops.noise(x, 1, key._replace(first_step=key.first_step + 1, jump=0.0))
        return torch.lerp(self.center, x, (1.5 * torch.special.ndtr(xi)).clamp(max=1))
