"""A domain's geometry on a device."""

import torch
from torch import Tensor, nn

from .. import ops
from .domains import Ball, Box
from .validation import interval


class Region(nn.Module):
    """The ball or box that is center + half_width·y for y in the unit ball or in [−1, 1]^d."""

    center: Tensor
    half_width: Tensor

    def __init__(self, dim: int, is_ball: bool) -> None:
        super().__init__()
        self.is_ball = is_ball
        self.register_buffer("center", torch.zeros(1, dim, dtype=torch.float64))
        self.register_buffer("half_width", torch.ones(1, dim, dtype=torch.float64))

    @staticmethod
    def of(domain: Ball | Box, dim: int) -> "Region":
        region = Region(dim, isinstance(domain, Ball))
        if isinstance(domain, Ball):
            region.half_width *= domain.radius
        else:
            low, high = interval("Box's corners", domain.low, domain.high, dim)
            region.center[0], region.half_width[0] = (low + high) / 2, (high - low) / 2
        return region

    def ball_factor(self, square: Tensor) -> Tensor:
        return 1 - square / self.half_width[:, :1].square()

    def factor(self, x: Tensor) -> Tensor:
        """(n, 1): smooth, 1 at the centre, positive inside and 0 on the boundary."""
        if self.is_ball:
            return self.ball_factor(ops.square_sum(x))
        margins = 1 - ((x - self.center) / self.half_width).square()
        # The plain product falls off exponentially in d. This rescaling keeps it of order 1 inside
        # and leaves its zeros where they are.
        softness = 4 / x.shape[1]
        if softness < 1:
            margins = margins / (margins.square() * (1 - softness**2) + softness**2).sqrt()
        return margins.prod(1, keepdim=True)

    def outside(self, x: Tensor) -> Tensor:
        """(n,): which points lie outside by more than rounding."""
        y = (x - self.center) / self.half_width
        return (y.square().sum(1) if self.is_ball else y.abs().amax(1)) > 1 + 1e-5

    def sample(self, rows: int, key: ops.Key) -> Tensor:
        """Uniform points of a box. In a ball, direction and radius are uniform, as in the paper."""
        like, key = self.center.new_empty(rows, 1), key._replace(jump=0.0)
        xi = ops.noise(like, self.center.shape[1], key)
        if not self.is_ball:
            return torch.addcmul(self.center, self.half_width, torch.erf(xi * 0.5**0.5))
        radius = torch.special.ndtr(ops.noise(like, 1, key._replace(first_step=key.first_step + 1)))
        return xi.mul_(radius * self.half_width[:, :1] * ops.square_sum(xi).rsqrt())
