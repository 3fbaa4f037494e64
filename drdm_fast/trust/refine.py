"""The value corrected by fresh paths, with an error that covers their noise and their bias.

Paths on two grids are extrapolated to a step of 0. That assumes an order of convergence, which a
kink or a root in the problem can spoil. So the interval of ±2·stderr includes all that the
extrapolation adds to the finer grid's result. That covers a true order from two thirds of the
assumed one on. Where it is too wide, the steps are shortened.
"""

import dataclasses
import math
import time
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..errors import AccuracyWarning
from .simulator import FINER, Simulator, default_pairs

_BIAS_SHARE = 0.7  # of the allowed error, beyond which shorter steps are cheaper than more paths
_LEAST_ROOM = 0.7  # of the allowed error: what paths aim for if the rest cannot be removed anyway


class Refinement(NamedTuple):
    """The value at each of n points, corrected by fresh paths.

    Attributes:
        value: (n,).
        stderr: (n,), its Monte Carlo standard error joined with its possible bias, so that
            value ± 2·stderr should hold the truth.
    """

    value: Tensor
    stderr: Tensor


class _Tally:
    """Sums over each point's samples of v − v̂, and of half of the finer grid's bias."""

    def __init__(self, x: Tensor) -> None:
        self.sums = x.new_zeros(3, 2, len(x), dtype=torch.float64)  # of their powers 0, 1 and 2

    @property
    def count(self) -> Tensor:
        return self.sums[0, 0]

    def add(self, rows: Tensor, errors: Tensor, biases: Tensor) -> None:
        samples = torch.stack([errors, biases]).double()
        self.sums[..., rows] += torch.stack([(samples**k).sum(2) for k in range(3)])

    def means(self) -> tuple[Tensor, Tensor]:
        """Of both kinds of sample, and their standard errors; each is (2, points)."""
        count = self.sums[0]
        mean = self.sums[1] / self.sums[0]
        return mean, ((self.sums[2] / count - mean.square()).clamp(min=0) / (count - 1)).sqrt()


def _warn(message: str) -> None:
    warnings.warn(message, AccuracyWarning, stacklevel=5)


class Request(NamedTuple):
    """
    Attributes:
        tolerance: for 2·stderr, as a share of each value.
        shortfall: the share of v that no paths can confirm, since they follow the learned control
            or exercise rule, and use v̂ where the equation reads v.
    """

    tolerance: float
    max_seconds: float
    shortfall: float


class _Budget(NamedTuple):
    """The value at each point and the parts of its error, each (points,) and like a `stderr`.

    Attributes:
        removable: the part that more paths or shorter steps would remove.
        fixed: the part that they would not.
        allowed: what the tolerance allows for both together.
        bias_share: the share of `removable` that is plainly due to the time step.
    """

    value: Tensor
    removable: Tensor
    fixed: Tensor
    allowed: Tensor
    bias_share: Tensor

    @staticmethod
    def of(simulator: Simulator, t: float, x: Tensor, tally: _Tally, request: Request) -> "_Budget":
        (mean, bias), (noise, bias_noise) = (each.to(x.dtype) for each in tally.means())
        total = noise.hypot(bias)
        shortens = _may_shorten(simulator)
        value, (error, stderr) = simulator.outward(t, x, mean, total)
        # `unit` takes the model's errors to the user's. It is 0 where the data give the value.
        value = value + error
        unit = (stderr / total).nan_to_num(0)
        fixed = (request.shortfall / 2 * value * (unit > 0)).hypot(unit * bias * (not shortens))
        removable = stderr if shortens else unit * noise
        allowed = request.tolerance / 2 * value
        return _Budget(
            value, removable, fixed, allowed.abs(), (bias.abs() - 2 * bias_noise) / total
        )

    @property
    def result(self) -> Refinement:
        return Refinement(self.value, self.removable.hypot(self.fixed))

    @property
    def excess(self) -> Tensor:
        """The removable part, as a multiple of the size that it should be brought to."""
        room = (self.allowed.square() - self.fixed.square()).relu().sqrt()
        aim = room.maximum(_LEAST_ROOM * self.allowed).maximum(self.fixed / 2)
        return (self.removable / aim).nan_to_num(0)


def _may_shorten(simulator: Simulator) -> bool:
    """A rule for exercise at any time suits the steps it was learned on. On shorter ones it would
    stop too early, so its steps keep their length, and their bias stays in the error."""
    exercise = simulator.equation.exercise
    return exercise is None or exercise.dates is not None


def _surer(first: Refinement, second: Refinement) -> Refinement:
    """At each point, the one with the smaller error."""
    earlier = first.stderr < second.stderr
    return Refinement(*(torch.where(earlier, *pair) for pair in zip(first, second, strict=True)))


def _next_pairs(count: Tensor, excess: Tensor, affordable: float) -> int:
    """The pairs of paths to add at points that have had `count`, or 0 if too few are affordable."""
    needed = 1.1 * float((count * (excess**2 - 1)).median())
    least = float(count.min())
    pairs = int(min(max(needed, least / 4), 3 * least, affordable))
    return pairs if pairs >= max(2, least / 20) else 0


def refine(simulator: Simulator, t: float, x: Tensor, request: Request, key: ops.Key) -> Refinement:
    """Paths are added, and steps shortened, until the tolerance is met or out of reach."""
    began = time.monotonic()
    tally = _Tally(x)
    work = 0
    going = torch.ones_like(x[:, 0], dtype=torch.bool)
    # The result from longer steps, in case time runs out just after they were shortened.
    coarser = Refinement(torch.full_like(x[:, 0], math.nan), torch.full_like(x[:, 0], math.inf))
    # A standard error from few paths is itself unsure, and stopping on it would favour low ones.
    pairs = fewest = max(16, 2 * default_pairs(x.shape[1]) // math.isqrt(len(x)))
    while pairs:
        errors, biases = simulator.extrapolate_samples(t, x[going], pairs, key)
        key = key._replace(iteration=key.iteration + 1)
        tally.add(going, errors, biases / (2 * FINER))
        work += errors.numel() * simulator.detail
        budget = _Budget.of(simulator, t, x, tally, request)
        best = _surer(coarser, budget.result)
        excess = budget.excess
        going = excess > 1
        spent = time.monotonic() - began
        if not going.any():
            break
        affordable = work * (request.max_seconds / spent - 1) / int(going.sum()) / simulator.detail
        biased = (excess * budget.bias_share)[going].median() > _BIAS_SHARE
        if biased and _may_shorten(simulator) and affordable > 4 * fewest:
            simulator = dataclasses.replace(simulator, detail=2 * simulator.detail)
            tally.sums[..., going] = 0
            coarser = best
            pairs = fewest
        else:
            pairs = _next_pairs(tally.count[going], excess[going], affordable)
    if going.any():
        _warn(
            f"refine ran out of time with {int(going.sum())} of {len(x)} points short of the"
            " tolerance; see stderr, or raise max_seconds"
        )
    elif (best.stderr > budget.allowed).any():
        widest = float((2 * best.stderr / best.value.abs()).nan_to_num(0).max())
        _warn(
            f"refine cannot confirm the value to better than {widest:.2%}, since its paths depend"
            " on the solution itself. Solve with a lower tolerance to narrow that"
        )
    return best
