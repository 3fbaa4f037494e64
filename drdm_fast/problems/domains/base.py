"""What every domain provides."""

import abc
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from ... import ops

_ROUNDING = 1e-5  # of the domain's size: how far outside a point may lie and count as on the edge


class Spread(NamedTuple):
    """The diffusion at n points, as the variance per unit time that it has in some directions."""

    along: Callable[[Tensor], Tensor]  # (n, d) unit vectors to (n, 1)
    by_axis: Callable[[], Tensor]  # (n or 1, d or 1)


class Region(nn.Module, abc.ABC):
    """A domain on a device. Its edge is made of faces. Points are (..., n, d)."""

    name: ClassVar[str]
    stored: ClassVar[bool] = True  # whether its buffers alone define it
    flat: ClassVar[bool] = False  # whether noise along a face leaves the distance to it alone
    center: Tensor
    half_width: Tensor

    def __init__(self, dim: int) -> None:
        super().__init__()
        self.register_buffer("center", torch.zeros(1, dim, dtype=torch.float64))
        self.register_buffer("half_width", torch.ones(1, dim, dtype=torch.float64))
        self.faces = 1
        self.bounded = True  # so that it can be sampled

    @abc.abstractmethod
    def gaps(self, x: Tensor) -> Tensor:
        """(..., n, faces): the signed distance to each face, positive inside."""

    @abc.abstractmethod
    def nearest(self, x: Tensor) -> Tensor:
        """The nearest point of the edge. It is not outside, even by rounding."""

    @abc.abstractmethod
    def normal(self, x: Tensor) -> Tensor:
        """The outward unit normal at the nearest point of the edge."""

    def variances(self, x: Tensor, spread: Spread) -> Tensor:
        """The diffusion's variance across each face."""
        return spread.along(self.normal(x))

    def crossing(self, x: Tensor, ends: Tensor, spread: Spread, h: Tensor | float) -> Tensor:
        """`ops.bridge_sums` for steps from x to the (branches, n, d) ends."""
        return ops.bridge_sums(self.gaps(x), self.gaps(ends), self.variances(x, spread) * h)

    def sample(self, rows: int, key: ops.Key) -> Tensor:
        """Points all over a bounded domain, each a function of its path's number."""
        raise NotImplementedError

    def with_boundary_layer(self, x: Tensor, key: ops.Key) -> Tensor:
        """Sampled points, moved so that they lie at every depth."""
        return x

    def distance(self, x: Tensor) -> Tensor:
        return self.gaps(x).amin(-1, keepdim=True)

    def confine(self, x: Tensor) -> Tensor:
        """x, or the nearest point of the edge where x is outside."""
        return torch.where(self.distance(x) < 0, self.nearest(x), x)

    @property
    def box(self) -> Tensor:
        """(2, d) in float64: the corners of the box around a `stored` one."""
        return torch.cat([self.center - self.half_width, self.center + self.half_width]).double()

    @property
    def period(self) -> float:
        """The shortest of any periodic coordinates."""
        return math.inf

    def wrap(self, x: Tensor) -> Tensor:
        """x, with any periodic coordinates brought into their range."""
        return x

    def feet(self, x: Tensor, face: Tensor) -> Tensor:
        """The nearest points of the (n, 1) faces, which are near."""
        return self.nearest(x)

    def held_inside(self, x: Tensor) -> Tensor:
        """`confine`, with the gradient of x itself."""
        return x + (self.confine(x.detach()) - x.detach())

    def outside(self, x: Tensor) -> Tensor:
        """(n,): which points lie outside by more than rounding."""
        size = self.half_width.nan_to_num(posinf=0).amax() + x.abs().amax(-1)
        return self.distance(x)[..., 0] < -_ROUNDING * size

    def inset(self, x: Tensor, reach: Tensor) -> Tensor:
        """x, moved inward as far as a step of at most `reach` in each coordinate needs."""
        short = (reach.norm(dim=1, keepdim=True) - self.distance(x)).clamp(min=0)
        return x - short.minimum(self.half_width.min() / 4) * self.normal(x)

    def factor(self, x: Tensor) -> Tensor:
        """(n, 1): smooth, at most about 1, positive inside and 0 on the edge."""
        raise NotImplementedError


class Shape(abc.ABC):
    """A domain as a user writes it, in any dimension that fits its arguments."""

    @abc.abstractmethod
    def _region(self, dim: int) -> Region: ...
