"""Where a solution's paths went, so that it can warn about points far from there."""

import math
from statistics import NormalDist

import torch
from torch import Tensor, nn

MARKS = 5  # times, from 0 to the horizon
_FAR = 5.0  # standard deviations of the paths, in any one coordinate
_FALSE_ALARMS = 1e-3  # the chance, at most, that a point of a Gaussian path counts as far
_NARROWEST = 0.1  # A cloud counts as at least this share of its widest spread, even at one point.


def paths_for(dim: int) -> int:
    """How many paths a `Reach` is measured on."""
    return max(4, min(256, 2**20 // dim))


def _limit(dim: int) -> float:
    """Among very many coordinates, whose spreads are known from few paths, some lie beyond five
    deviations by chance. The limit is then the quantile of Student's t that allows for that."""
    freedom = paths_for(dim) - 1
    normal = NormalDist().inv_cdf(_FALSE_ALARMS / (2 * dim))
    # Wallace's approximation, so that evaluating a solution never needs SciPy.
    square = (normal * (8 * freedom + 3) / (8 * freedom + 1)) ** 2
    return max(_FAR, math.sqrt(freedom * math.expm1(square / freedom)))


class Reach(nn.Module):
    mean: Tensor
    spread: Tensor  # infinite until it has been measured

    def __init__(self, dim: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(MARKS, dim))
        self.register_buffer("spread", torch.full((MARKS, dim), torch.inf))

    def record(self, x: Tensor) -> None:
        """From the (MARKS, paths, d) points of fresh paths."""
        self.mean.copy_(x.mean(1))
        self.spread.copy_(x.std(1))

    def far(self, progress: Tensor, x: Tensor) -> Tensor:
        """(n,): which points are far from the paths at the (n, 1) shares of the horizon."""
        position = progress.clamp(0, 1) * (MARKS - 1)
        before = position[:, 0].long().clamp(max=MARKS - 2)
        mean, spread = (
            torch.lerp(part[before], part[before + 1], position - before[:, None])
            for part in (self.mean, self.spread.clamp(max=1e30))
        )
        widest = torch.maximum(self.spread.amax(0), self.mean.std(0))
        floor = _NARROWEST * widest + 1e-5 * mean.abs() + 1e-30
        z = (x - mean).abs() / spread.maximum(floor)
        if not (far := z.amax(1) > _FAR).any():
            return far
        return (z.square().mean(1) > _FAR**2) | (z.amax(1) > _limit(x.shape[1]))
