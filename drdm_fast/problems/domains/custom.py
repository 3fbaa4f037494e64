"""A domain given by its signed distance."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ...errors import InputError
from ..callbacks import Callback
from ..validation import require_callable
from .base import Region, Shape

_NEWTON_STEPS = 3  # One is exact for a true distance. The others serve at corners.


@dataclass(frozen=True)
class Domain(Shape):
    """The points where distance(x) ≥ 0.

    Args:
        distance: the signed distance to the edge, from (n, d) to (n,). It must be in PyTorch, since
            its gradient gives the normal.
    """

    distance: Callable[[Tensor], Tensor]

    def __post_init__(self) -> None:
        require_callable("Domain's distance", self.distance)

    def _region(self, dim: int) -> Region:
        region = DomainRegion(dim)
        region.function = Callback.of("distance", self.distance, "x")
        return region


class DomainRegion(Region):
    name = "custom"
    stored = False
    function: Callback

    def __init__(self, dim: int) -> None:
        super().__init__(dim)
        self.half_width.zero_()
        self.bounded = False

    def gaps(self, x: Tensor) -> Tensor:
        return self.function(x.reshape(-1, x.shape[-1])).view(*x.shape[:-1], 1)

    def _gap_and_slope(self, x: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            gap = self.gaps(x)
            if not gap.requires_grad:
                raise InputError("Domain's distance must be differentiable in PyTorch")
            (slope,) = torch.autograd.grad(gap.sum(), x)
        return gap.detach(), slope.nan_to_num(0, 0, 0)

    def _gap_and_normal(self, x: Tensor) -> tuple[Tensor, Tensor]:
        gap, slope = self._gap_and_slope(x)
        # The usual distance to a box has clamps that all tie on its faces, where autograd may give
        # no slope. A rounding error away, it does.
        if (tied := (slope == 0).all(-1, keepdim=True)).any():
            beside = x + 8 * torch.finfo(x.dtype).eps * x.norm(dim=-1, keepdim=True).clamp(min=1)
            slope = torch.where(tied, self._gap_and_slope(beside)[1], slope)
        slope[..., :1] += (slope == 0).all(-1, keepdim=True)
        length = slope.norm(dim=-1, keepdim=True)
        return gap / length, -slope / length

    def nearest(self, x: Tensor) -> Tensor:
        margin = 8 * torch.finfo(x.dtype).eps * x.norm(dim=-1, keepdim=True)
        for _ in range(_NEWTON_STEPS):
            gap, normal = self._gap_and_normal(x)
            x = torch.addcmul(x, normal, gap - margin)
        return x

    def normal(self, x: Tensor) -> Tensor:
        return self._gap_and_normal(x)[1]
