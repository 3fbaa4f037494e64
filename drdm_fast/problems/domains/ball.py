"""A ball."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ... import ops
from ..validation import as_number, require_positive, row_vector
from .base import Region, Shape


@dataclass(frozen=True)
class Ball(Shape):
    """The points with |x − center| ≤ radius.

    Args:
        radius: a positive number.
        center: a number or a (d,) vector. It is 0 by default.
    """

    radius: float = 1.0
    center: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "radius", as_number(self.radius))
        require_positive("Ball's radius", self.radius)

    def _region(self, dim: int) -> Region:
        return BallRegion(dim).placed(self.radius, self.center)


class BallRegion(Region):
    name = "ball"

    def __init__(self, dim: int) -> None:
        super().__init__(dim)
        self.centred = True  # on 0, which saves a pass over x

    def placed(self, radius: float, center: Any) -> "BallRegion":
        self.half_width *= radius
        if center is not None:
            self.center += row_vector("the domain's center", center, self.center.shape[1])
        self.centred = not self.center.any()
        return self

    def _load_from_state_dict(self, *arguments: Any) -> None:
        super()._load_from_state_dict(*arguments)
        self.centred = not self.center.any()

    @property
    def radius(self) -> Tensor:
        return self.half_width[:, :1]

    def norm(self, x: Tensor) -> Tensor:
        # The floor keeps derivatives at the centre finite.
        y = (x if self.centred else x - self.center).reshape(-1, x.shape[-1])
        return ops.square_sum(y).clamp(min=1e-24).sqrt().view(*x.shape[:-1], 1)

    def direction(self, x: Tensor) -> Tensor:
        y = x - self.center
        y[..., :1] += (y == 0).all(-1, keepdim=True)
        return y / y.norm(dim=-1, keepdim=True)

    def margin(self) -> Tensor:
        """More than rounding moves a point of the edge."""
        return 4 * torch.finfo(self.center.dtype).eps * (self.radius + self.center.norm())

    def gaps(self, x: Tensor) -> Tensor:
        return self.radius - self.norm(x)

    def nearest(self, x: Tensor) -> Tensor:
        return torch.addcmul(self.center, self.direction(x), self.radius - self.margin())

    def normal(self, x: Tensor) -> Tensor:
        return self.direction(x)

    def factor_of_square(self, square: Tensor) -> Tensor:
        return 1 - square / self.radius.square()

    def factor(self, x: Tensor) -> Tensor:
        return self.factor_of_square(ops.square_sum(x if self.centred else x - self.center))

    def radii(self, share: Tensor) -> Tensor:
        return share * self.radius

    def sample(self, rows: int, key: ops.Key) -> Tensor:
        """Direction and radius are uniform, as in the paper."""
        like = self.center.new_empty(rows, 1)
        key = key._replace(jump=0.0)
        xi = ops.noise(like, self.center.shape[1], key)
        share = torch.special.ndtr(ops.noise(like, 1, key._replace(first_step=key.first_step + 1)))
        xi.mul_(self.radii(share) * ops.square_sum(xi).rsqrt())
        return xi if self.centred else xi.add_(self.center)
