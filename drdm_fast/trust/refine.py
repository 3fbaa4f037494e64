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
    """`value` at each point. `stderr` joins its Monte Carlo standard error and its possible bias,
    so that value ± 2·stderr should hold the truth."""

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
        count, mean = self.sums[0], self.sums[1] / self.sums[0]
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


def refine(simulator: Simulator, t: float, x: Tensor, request: Request, key: ops.Key) -> Refinement:
    """Paths are added, and steps shortened, until the tolerance is met or out of reach."""
    (tolerance, max_seconds, shortfall), exercise = request, simulator.equation.exercise
    # A rule for exercise at any time suits the steps it was learned on. On shorter ones it would
    # stop too early, so these keep their length, and their bias stays in the error.
    shortens = exercise is None or exercise.dates is not None
    began, tally, work = time.monotonic(), _Tally(x), 0
    going = torch.ones_like(x[:, 0], dtype=torch.bool)
    best = Refinement(torch.full_like(x[:, 0], math.nan), torch.full_like(x[:, 0], math.inf))
    coarser = best  # from longer steps
    # A standard error from few paths is itself unsure, and stopping on it would favour low ones.
    pairs = fewest = max(16, 2 * default_pairs(x.shape[1]) // math.isqrt(len(x)))
    for turn in range(2**20):
        errors, biases = simulator.extrapolated(t, x[going], pairs, key._replace(iteration=turn))
        tally.add(going, errors, biases / (2 * FINER))
        work += errors.numel() * simulator.detail
        (mean, bias), (noise, bias_noise) = (each.to(x.dtype) for each in tally.means())
        total = noise.hypot(bias)
        value, (error, stderr) = simulator.outward(t, x, mean, total)
        value, unit = value + error, (stderr / total).nan_to_num(0)
        lasting = (shortfall / 2 * value * (unit > 0)).hypot(unit * bias * (not shortens))
        removable = stderr if shortens else unit * noise
        stderr, allowed = removable.hypot(lasting), tolerance / 2 * value.abs()
        earlier = coarser.stderr < stderr  # if time ran out just after the steps were shortened
        found = zip(coarser, (value, stderr), strict=True)
        best = Refinement(*(torch.where(earlier, old, new) for old, new in found))
        room = (allowed.square() - lasting.square()).relu().sqrt()
        excess = (removable / room.maximum(_LEAST_ROOM * allowed).maximum(lasting / 2)).nan_to_num(
            0
        )
        going, spent = excess > 1, time.monotonic() - began
        if not going.any():
            if (best.stderr > allowed).any():
                _warn(
                    f"refine cannot confirm the value to better than"
                    f" {float((2 * stderr / value.abs()).nan_to_num(0).max()):.2%}, since its paths"
                    " depend on the solution itself. Solve with a lower tolerance to narrow that"
                )
            break
        affordable = (max_seconds - spent) / spent * work / (int(going.sum()) * simulator.detail)
        biased = (excess * (bias.abs() - 2 * bias_noise) / total)[going].median() > _BIAS_SHARE
        if shortens and biased and affordable > 4 * fewest:
            simulator = dataclasses.replace(simulator, detail=2 * simulator.detail)
            tally.sums[..., going], coarser, pairs = 0, best, fewest
            continue
        count = tally.count[going]
        needed, least = 1.1 * float((count * (excess[going] ** 2 - 1)).median()), float(count.min())
        pairs = int(min(max(needed, least / 4), 3 * least, affordable))
        if pairs < least / 20 or pairs < 2:
            _warn(
                f"refine ran out of time with {int(going.sum())} of {len(x)} points short of the"
                " tolerance; see stderr, or raise max_seconds"
            )
            break
    return best
