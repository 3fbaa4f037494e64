"""Where a solution's paths went. A fit says nothing about points that are far from there."""

import math
from statistics import NormalDist

import torch
from torch import Tensor, nn

from ..linalg import leading_directions, spread_of

MARKS = 5  # times, from 0 to the horizon
_FAR = 5.0  # standard deviations of the paths
_PAST_THE_PATHS = 2.0  # So many times what their largest deviation exceeds a Gaussian's is added,
_PER_SKEW = 10.0  # or so many times their skew, as a lognormal law's tail needs.
_FALSE_ALARMS = 1e-3  # the chance, at most, that a point of a Gaussian path counts as far
_NARROWEST = 0.1  # A cloud counts as at least this share of its widest spread, even at one point.
_NARROWEST_JOINTLY = 0.3  # the same along a principal direction,
_THINNEST = 0.02  # where this share of a coordinate's spread is added
_DIRECTIONS = 8  # principal ones that are kept
_FEWEST_PATHS = 64  # that can show them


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


def _heaviness(z: Tensor) -> Tensor:
    """(MARKS, 1): by how many deviations the tails of the (MARKS, paths, d) standard scores reach
    further than a Gaussian's. That shows in their skew, by Cornish and Fisher's expansion, or in
    their largest."""
    _, paths, dim = z.shape
    skews = z.square().mul_(z).mean(1)
    noise = math.sqrt(6 / paths)
    shared = skews.mean(1).abs() - 2 * noise / math.sqrt(dim)
    single = skews.abs().amax(1) - noise * (1.5 + math.sqrt(2 * math.log(2 * dim)))
    largest = z.abs().amax((1, 2)) + NormalDist().inv_cdf(0.1 / z.numel())
    excess = torch.maximum(_PER_SKEW * shared.maximum(single), _PAST_THE_PATHS * largest)
    return excess.clamp(min=0)[:, None]


class Reach(nn.Module):
    """The paths' extent at `MARKS` times: in each coordinate, and jointly, as it matters where they
    keep to a curve or a plane.

    Attributes:
        mean, spread: (MARKS, d). The spread is infinite until it has been measured.
        limit: (MARKS, 1), the number of spreads from which a point is far.
        directions: (k, d), the principal ones, with each coordinate in its widest spread. Any
            beyond the paths' rank are 0.
        joint_spread: (MARKS, k + 1), along each of them, and across them all.
    """

    mean: Tensor
    spread: Tensor
    limit: Tensor
    directions: Tensor
    joint_spread: Tensor

    def __init__(self, dim: int) -> None:
        super().__init__()
        count = min(dim, _DIRECTIONS) if paths_for(dim) >= _FEWEST_PATHS else 0
        self.register_buffer("mean", torch.zeros(MARKS, dim))
        self.register_buffer("spread", torch.full((MARKS, dim), torch.inf))
        self.register_buffer("limit", torch.full((MARKS, 1), _limit(dim)))
        self.register_buffer("directions", torch.zeros(count, dim))
        self.register_buffer("joint_spread", torch.full((MARKS, count + 1), torch.inf))

    @property
    def _widest(self) -> Tensor:
        """(d,), and never 0."""
        widest = torch.maximum(self.spread.amax(0), self.mean.std(0)).clamp(max=1e30)
        return widest + 1e-4 * self.mean.abs().amax(0) + 1e-30

    def _jointly(self, deviations: Tensor) -> Tensor:
        """(..., k + 1): their parts along the directions, and the length of the rest."""
        y = deviations / self._widest
        along = y @ self.directions.T
        return torch.cat([along, (y - along @ self.directions).norm(dim=-1, keepdim=True)], -1)

    def record(self, x: Tensor, jointly: bool = True) -> None:
        """From the (MARKS, paths, d) points of fresh paths."""
        self.mean.copy_(x.mean(1))
        self.spread.copy_(spread_of(x, 1))
        deviations = (x - self.mean[:, None]).nan_to_num_(0, 0, 0)
        z = deviations / self.spread.maximum(_NARROWEST * self._widest)[:, None]
        self.limit.copy_(_limit(x.shape[2]) + _heaviness(z.nan_to_num_(0, 0, 0)))
        if not (jointly and len(self.directions)):
            return
        y = (deviations / self._widest).flatten(0, 1).nan_to_num_(0, 0, 0)
        leading = leading_directions(y, len(self.directions))
        self.directions.zero_()[: len(leading)] = leading
        spread = self._jointly(deviations).square().mean(1).sqrt()
        # Between two marks, the mean may stray from the line that joins them.
        bends = self._jointly(self.mean.diff(n=2, dim=0)).abs().amax(0)
        least = _NARROWEST_JOINTLY * spread.amax(0).maximum(bends) + _THINNEST
        self.joint_spread.copy_(spread.maximum(least))

    def _at(self, progress: Tensor, table: Tensor) -> Tensor:
        position = progress.clamp(0, 1) * (MARKS - 1)
        before = position[:, 0].long().clamp(max=MARKS - 2)
        return torch.lerp(table[before], table[before + 1], position - before[:, None])

    def _spread_at(self, progress: Tensor, spreads: Tensor) -> Tensor:
        """It is the variance that grows evenly between two marks."""
        variances = spreads.double().clamp(max=1e30).square()
        return self._at(progress.double(), variances).sqrt().to(spreads.dtype)

    def _limit_at(self, progress: Tensor) -> Tensor:
        """Tails soon grow heavy, while few paths show it only later."""
        return self._at(progress.clamp(min=0).sqrt(), self.limit)

    def _extent(self, progress: Tensor) -> tuple[Tensor, Tensor]:
        spread = self._spread_at(progress, self.spread).maximum(_NARROWEST * self._widest)
        return self._at(progress, self.mean), spread

    def corners(self, progress: Tensor) -> tuple[Tensor, Tensor]:
        """Of the box outside which every point is far, at the (n, 1) shares of the horizon."""
        mean, spread = self._extent(progress)
        reach = self._limit_at(progress) * spread
        return mean - reach, mean + reach

    def far(self, progress: Tensor, x: Tensor) -> Tensor:
        """(n,): which points are far from the paths at the (n, 1) shares of the horizon."""
        mean, spread = self._extent(progress)
        z = (x - mean).abs() / spread
        jointly = self._jointly(x - mean).abs() / self._spread_at(progress, self.joint_spread)
        limit = self._limit_at(progress)[:, 0]
        largest = torch.maximum(z.amax(1), jointly.amax(1))
        return (z.square().mean(1) > _FAR**2 * (limit / self.limit.min()) ** 2) | (largest > limit)
