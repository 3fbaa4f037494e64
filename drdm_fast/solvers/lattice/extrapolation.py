"""Richardson's extrapolation over levels whose step halves, with the powers chosen by the data."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...trust.layout import Estimate

# The powers of h that are removed. Euler's step leaves 1 and 2, and an edge or exercise adds 1.5.
_POWERS = (), (1.0,), (2.0,), (1.0, 2.0), (1.0, 1.5)
_FASTEST = 16  # A change that falls by more than this from one level to the next may be luck.


class Extrapolation(NamedTuple):
    weights: list[float]  # of the last levels, the coarsest first
    error: float


def _weights(powers: Sequence[float]) -> list[float]:
    weights = np.ones(1)
    for power in powers:
        weights = np.convolve(weights, [-1, 2**power]) / (2**power - 1)
    return weights.tolist()


def extrapolate(values: Sequence[Tensor], importance: Tensor) -> Extrapolation:
    """The extrapolation that changed least with the last level. That change is taken as its error.

    `values` has each level's results at some points. Each row of `importance` gives weights for
    those points. A change is measured as the largest weighted sum of its absolute values.
    """

    def change(weights: list[float], back: int) -> float:
        """NaN if there are too few levels."""
        end = len(values) - back
        if end <= len(weights):
            return math.nan
        steps = (values[k] - values[k - 1] for k in range(end - len(weights), end))
        total = sum((w * step for w, step in zip(weights, steps, strict=True)), 0 * values[0])
        return float((importance @ total.abs()).max())

    best = Extrapolation(_weights(_POWERS[len(values) > 1]), math.inf)
    for powers in _POWERS if len(values) > 2 else ():
        weights = _weights(powers)
        before = change(weights, 1)
        before = change(_weights(powers[:-1]), 0) if math.isnan(before) else before
        error = max(change(weights, 0), before / _FASTEST)
        best = Extrapolation(weights, error) if error < best.error else best
    return best


def estimate(results: Sequence[Tensor]) -> Estimate:
    """The extrapolated results, and for each how much it changed with the last level."""
    flat = [each.flatten() for each in results]
    weights, error = extrapolate(flat, torch.full_like(flat[0], 1 / len(flat[0]))[None])
    now, before = (
        torch.tensordot(flat[0].new_tensor(weights), torch.stack([*some[-len(weights) :]]), 1)
        for some in (results, results[:-1])
    )
    # A single result can stand still by chance, so the mean error is shared out by size too.
    share = (now.abs() / now.abs().mean()).nan_to_num(1)
    return Estimate(now, (now - before).abs().maximum(error * share))


class Comparison(NamedTuple):
    """What the levels show at the starts. `scale` is the size of v there or near them."""

    weights: list[float]
    error: float
    size: float
    variation: float
    scale: float


def compare(values: Sequence[Tensor], count: int) -> Comparison:
    """Each level's values are at so many starts, and then at points near them."""
    last = values[-1]
    here, near = last.abs().split([count, len(last) - count])
    size = float(here.mean())
    importance = last.new_zeros(2, len(last))
    importance[0, :count] = 1 / count
    importance[1, count:] = min(1.0, size / (float(near.mean()) or 1.0)) / len(near)
    variation = float((last[:count] - last[:count].median()).abs().mean())
    scale = max(size, float(near.mean())) or 1.0
    return Comparison(*extrapolate(values, importance), size, variation, scale)
