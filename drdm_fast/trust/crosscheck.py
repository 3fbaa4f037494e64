"""Tests by fresh paths a candidate that brings its own estimate, as finer and finer lattices give.

Such answers can agree on a wrong value, if all of them miss a narrow feature or end too soon. Paths
share neither fault. They are noisy and have a time-step error of their own, so only what these two
cannot explain counts against the candidate.
"""

import math

import torch
from torch import Tensor

from .. import ops
from .bounds import gap_samples
from .candidate import Candidate
from .correction import rarity
from .estimate import evenly_spaced
from .regret import regret
from .report import FLAT, GOAL, Cost, Report, Row
from .simulator import Simulator, mean_and_stderr, size_and_variation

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
        error, stderr = mean_and_stderr(errors)
        bias, unsure = mean_and_stderr(biases)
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
    errors = x[:, :0]
    biases = x[:, :0]
    pairs = _PAIRS // len(x)
    for turn in range(_ROUNDS):
        more = simulator.extrapolate_samples(
            0.0, x, pairs, key._replace(iteration=key.iteration + turn)
        )
        errors, biases = (
            torch.cat([a, b * counts], 1) for a, b in zip((errors, biases), more, strict=True)
        )
        suspect, proven = (_unexplained(errors, biases, k) for k in (_SUSPECT, _PROVEN))
        if simulator.world.agreed(suspect < enough or proven > suspect / 2):
            break
        pairs *= _MORE
    return errors, biases


def crosscheck(candidate: Candidate, starts: Tensor, key: ops.Key) -> Report:
    """The candidate's own estimate, raised to whatever error the paths prove."""
    assert candidate.own_error is not None
    simulator = candidate.simulator
    values = candidate.value(starts)
    size, variation = size_and_variation(values)
    unit = simulator.size_of(size, candidate.own_error or math.inf) or 1.0
    own_error = candidate.own_error * (unit if candidate.model.blueprint.logarithmic else 1) / unit
    row = Row("value", own_error, own_error=own_error)
    report = Report([row], blank=not size, relative_to=unit if size and unit != size else None)
    report.beyond_paths = candidate.beyond_paths or None
    if not (simulator.traits.indefinite or candidate.beyond_paths):
        x = evenly_spaced(starts, _POINTS)
        samples, biases = _samples(simulator, x, GOAL * unit, key)
        row.error = max(row.error, _unexplained(samples, biases, _PROVEN) / unit)
        row.stderr = float(mean_and_stderr(samples)[1].mean()) / unit
        report.rarity = rarity(samples)
        report.points = len(x)
        report.paths = 2 * samples.shape[1]
        report.blank &= not samples.any()
        if simulator.equation.exercise is not None:
            gaps = gap_samples(simulator, 0.0, x, -(-_GAP_PATHS // len(x)), key)
            row.parts["gap"] = float(gaps.mean()) / unit
        if simulator.equation.control_dim:
            lost = simulator.world.on_leader(lambda: regret(simulator, starts, key)).size / unit
            row.parts["second_order"] = lost
            row.error = max(row.error, lost)
            error, stderr = mean_and_stderr(samples.mean(0, keepdim=True))
            report.control_cost = Cost(float(values.mean() + error), float(stderr))
    if variation > FLAT * size:
        report.rows.append(Row("variation", row.error * unit / variation))
    return report
