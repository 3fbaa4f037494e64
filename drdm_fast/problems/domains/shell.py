"""The space between two concentric spheres."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...errors import InputError
from ..validation import require_positive
from .ball import BallRegion
from .base import Region, Shape


@dataclass(frozen=True)
class Shell(Shape):
    """The points with inner ≤ |x − center| ≤ outer.

    Args:
        inner: a positive number.
        outer: a larger one.
        center: a number or a (d,) vector. It is 0 by default.
    """

    inner: float
    outer: float
    center: Any = None

    def __post_init__(self) -> None:
        require_positive("Shell's inner radius", self.inner)
        require_positive("Shell's outer radius", self.outer)
        if self.inner >= self.outer:
            raise InputError(f"Shell({self.inner}, {self.outer}) is empty: it needs inner < outer")

    def _region(self, dim: int) -> Region:
        region = ShellRegion(dim)
        region.inner.fill_(self.inner)
        return region.placed(self.outer, self.center)


class ShellRegion(BallRegion):
    name = "shell"
    inner: Tensor

    def __init__(self, dim: int) -> None:
        super().__init__(dim)
        self.faces = 2
        self.register_buffer("inner", torch.zeros(1, 1, dtype=torch.float64))

    def _is_outer(self, x: Tensor) -> Tensor:
        return 2 * self.norm(x) > self.inner + self.radius

    def gaps(self, x: Tensor) -> Tensor:
        norm = self.norm(x)
        return torch.cat([norm - self.inner, self.radius - norm], -1)

    def nearest(self, x: Tensor) -> Tensor:
        margin = self.margin()
        radius = torch.where(self._is_outer(x), self.radius - margin, self.inner + margin)
        return torch.addcmul(self.center, self.direction(x), radius)

    def normal(self, x: Tensor) -> Tensor:
        return torch.where(self._is_outer(x), 1.0, -1.0) * self.direction(x)

    def factor(self, x: Tensor) -> Tensor:
        return self.gaps(x).prod(-1, keepdim=True) * 4 / (self.radius - self.inner).square()

    def radii(self, share: Tensor) -> Tensor:
        return torch.lerp(self.inner, self.radius, share)
