"""Tests by fresh paths a value that has its own estimate from finer and finer lattices.

Lattices can agree on a wrong answer, if all of them miss a narrow feature or end too soon. Paths
share neither fault. They are noisy and have a time-step error of their own, so only what these two
cannot explain counts against the lattice.
"""

import torch
from torch import Tensor

from .. import ops
from .bounds import gap_samples
from .correction import rarity
from .estimate import spaced
from .regret import regret
from .report import FLAT, GOAL, Assessment, Cost, Estimate
from .simulator import Simulator, mean_and_stderr

_POINTS = 16  # starts at which the lattice is tested
_PAIRS = 128  # of mirrored paths at first, over all those points
_GAP_PATHS = 16  # for the upper bound with early exercise, over all of them
_SUSPECT = 1.5  # standard errors beyond which a difference calls for more paths
_PROVEN = 4.0  # standard errors beyond which it counts as the lattice's error
_BIAS = 1.5  # So many times the paths' own time-step error is excused too.
_ROUNDS = 3  # of sampling, at most
_MORE = 6  # the factor on the paths from round to round


def _unexplained(errors: Tensor, biases: Tensor, noise: float) -> float:
    """The part of the error that neither the paths' time step nor `noise` standard errors explain.

    Both kinds of sample are (points, pairs). The result is the larger of that at the single points
    and that in their mean, which has less noise.
    """

    def beyond(errors: Tensor, biases: Tensor) -> Tensor:
        (error, stderr), (bias, unsure) = mean_and_stderr(errors), mean_and_stderr(biases)
        bias = (bias.abs() - unsure * (noise < _PROVEN)).clamp(min=0)
        return (error.abs() - noise * stderr - _BIAS * bias).clamp(min=0).mean()

    pooled = beyond(errors.mean(0, keepdim=True), biases.mean(0, keepdim=True))
    return float(beyond(errors, biases).fmax(pooled).nan_to_num(0, 0, 0))


def _samples(simulator: Simulator, x: Tensor, enough: float, key: ops.Key) -> tuple[Tensor, Tensor]:
    """Samples of the error and of the paths' own time-step bias. They are added until an error
    above `enough` is either proven or unlikely."""
    # Where the payoff is taken or the edge gives the value, the model's own does not count.
    one = torch.ones_like(x[:, 0])
    counts = simulator.outward(0.0, x, 0 * one, enough * one)[1].stderr[:, None] / enough
    errors, biases, pairs = x[:, :0], x[:, :0], _PAIRS // len(x)
    for turn in range(_ROUNDS):
        more = simulator.extrapolated(0.0, x, pairs, key._replace(iteration=key.iteration + turn))
        errors, biases = (
            torch.cat([a, b * counts], 1) for a, b in zip((errors, biases), more, strict=True)
        )
        suspect, proven = (_unexplained(errors, biases, k) for k in (_SUSPECT, _PROVEN))
        if simulator.world.agreed(suspect < enough or proven > suspect / 2):
            break
        pairs *= _MORE
    return errors, biases


@torch.no_grad()
def crosscheck(simulator: Simulator, starts: Tensor, change: float, turn: int) -> Assessment:
    """The assessment of a lattice's value. `change` is the lattices' own estimate of its mean
    absolute error at the starts, and `turn` selects the noise."""
    equation, x = simulator.equation, spaced(starts, _POINTS)
    zero = 0 * starts[:, 0]
    values = simulator.outward(0.0, starts, zero, zero)[0]
    size, variation = float(values.abs().mean()), float((values - values.median()).abs().mean())
    unit = size or 1.0
    change *= unit if simulator.config.logarithmic else 1
    estimate = Estimate(change / unit, lattice=change / unit, blank=not size)
    found = Assessment(estimate)
    if not simulator.traits.indefinite:
        key = ops.Key(simulator.config.seed, ops.Purpose.ESTIMATE, turn << 24)
        samples, biases = _samples(simulator, x, GOAL * unit, key)
        estimate.re1 = max(estimate.re1, _unexplained(samples, biases, _PROVEN) / unit)
        estimate.stderr = float(mean_and_stderr(samples)[1].mean()) / unit
        estimate.rarity = rarity(samples)
        estimate.points, estimate.paths = len(x), 2 * samples.shape[1]
        estimate.blank &= not samples.any()
        if equation.exercise is not None:
            gaps = gap_samples(simulator, 0.0, x, -(-_GAP_PATHS // len(x)), key)
            estimate.gap = float(gaps.mean()) / unit
        if equation.control_dim:
            lost = simulator.world.on_leader(lambda: regret(simulator, starts, key)).size
            estimate.second_order, estimate.re1 = lost / unit, max(estimate.re1, lost / unit)
            error, stderr = mean_and_stderr(samples.mean(0, keepdim=True))
            found.control_cost = Cost(float(values.mean() + error), float(stderr))
    if variation > FLAT * size:
        estimate.of_variation = estimate.re1 * unit / variation
    return found
