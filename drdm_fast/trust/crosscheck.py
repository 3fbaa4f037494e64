"""Tests by fresh paths a value that has its own estimate from finer and finer lattices.

Lattices can agree on a wrong answer, if all of them miss a narrow feature or end too soon. Paths
share neither fault. They are noisy and have a time-step error of their own, so only what these two
cannot explain counts against the lattice.
"""

import torch
from torch import Tensor

from .. import ops
from .assessment import spaced
from .bounds import gap_samples
from .correction import rarity
from .estimate import Estimate
from .simulator import Simulator, mean_and_stderr

_POINTS, _PAIRS, _GAP_PATHS = 16, 96, 16  # the last two over all points
_NOISE, _BIAS = 4.0, 1.5  # multiples of the standard error and of the paths' bias that are allowed


def _unexplained(error: Tensor, stderr: Tensor, bias: Tensor) -> float:
    """At each point, or in the mean over them, which has less noise."""
    each = (error.abs() - _NOISE * stderr - _BIAS * bias.abs()).clamp(min=0).mean()
    shared = error.mean().abs() - _NOISE * stderr.norm() / len(error) - _BIAS * bias.abs().mean()
    return float(each.fmax(shared).nan_to_num(0, 0, 0))


@torch.no_grad()
def crosscheck(simulator: Simulator, starts: Tensor, change: float, turn: int) -> Estimate:
    """`change` is the lattices' own estimate of the mean absolute error at the starts."""
    equation, x = simulator.equation, spaced(starts, _POINTS)
    zero = 0 * starts[:, 0]
    values = simulator.outward(0.0, starts, zero, zero)[0]
    size, variation = float(values.abs().mean()), float((values - values.median()).abs().mean())
    unit = size or 1.0
    change *= unit if simulator.config.logarithmic else 1
    estimate = Estimate(change / unit, lattice=change / unit, blank=not size)
    if not simulator.traits.indefinite:
        key, pairs = ops.Key(simulator.config.seed, ops.Purpose.ESTIMATE, turn << 24), _PAIRS
        samples, biases = simulator.extrapolated(0.0, x, max(8, pairs // len(x)), key)
        error, stderr = simulator.outward(0.0, x, *mean_and_stderr(samples))[1]
        bias = biases.mean(1) * (unit if simulator.config.logarithmic else 1)
        estimate.re1 = max(estimate.re1, _unexplained(error, stderr, bias) / unit)
        estimate.stderr, estimate.rarity = float(stderr.mean()) / unit, rarity(samples)
        estimate.points, estimate.paths = len(x), 2 * samples.shape[1]
        estimate.blank &= not samples.any()
        if equation.exercise is not None:
            gaps = gap_samples(simulator, 0.0, x, -(-_GAP_PATHS // len(x)), key)
            estimate.gap = float(gaps.mean()) / unit
    if variation > 1e-5 * size:
        estimate.of_variation = estimate.re1 * unit / variation
    return estimate
