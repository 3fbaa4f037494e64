"""The closing correction: v̂ gains (a + b·v̂)·(1 − t/T), fitted to the errors of fresh paths.

An optimiser leaves the level of v̂ noisy, and biased where rare paths matter, while a plain mean
over paths has neither fault. At a single starting point this is all that the answer needs.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import ops
from .doubts import RARE
from .simulator import Simulator

_FIRST = 256  # pairs before the noise is judged, or fewer where they are costly


class Correction(NamedTuple):
    constant: float
    slope: float
    stderr: float  # of the mean error
    time_step: float  # the part of the mean error that came from the time step, if it showed
    rarity: float  # one path's share of the variance
    pairs: int


def _shrunk(estimate: Tensor, variance: Tensor) -> float:
    """Toward 0, by the noise's share, so that noise alone corrects nothing."""
    return float((estimate * (1 - variance / estimate.square()).clamp(min=0)).nan_to_num(0))


def rarity(samples: Tensor) -> float:
    deviations = (samples - samples.mean(-1, keepdim=True)).double().square()
    return float(deviations.max() / deviations.sum().clamp(min=1e-300))


@torch.no_grad()
def fit_correction(
    simulator: Simulator, starts: Tensor, precision: float, most: int, key: ops.Key
) -> Correction:
    """Pairs are added until their mean's standard error is `precision`, or there are `most`."""
    equation = simulator.equation
    held = simulator.model.value(equation.full(len(starts), 0.0), starts)[:, 0].double()
    values, errors, changes = (held.new_empty(0) for _ in range(3))
    wanted = min(max(_FIRST, most // 16), most)
    while (done := len(errors)) < wanted:
        rows = torch.arange(done, wanted, device=starts.device) % len(starts)
        own = key._replace(iteration=key.iteration + done)
        error, bias = simulator.extrapolated(0.0, starts, 1, own, rows)
        values, errors = torch.cat([values, held[rows]]), torch.cat([errors, error[:, 0]])
        changes = torch.cat([changes, bias[:, 0]])
        needed = float(errors.var()) / precision**2 if precision else most
        wanted = min(most, 4 * len(errors), int(1.1 * needed)) if needed > len(errors) else 0
        wanted = simulator.world.agreed(wanted)
    count, centred = len(errors), values - values.mean()
    terms = centred * (errors - errors.mean()) / centred.square().mean()
    spread = float(centred.std()) > 1e-5 * float(values.abs().mean())
    slope = _shrunk(terms.mean(), 4 * terms.var() / count) if spread else 0.0
    # A mean that is due to one path is just its own standard error, and even a small share of such
    # a path can be huge. The mean must then stand twice as clear of the noise.
    mean = _shrunk(errors.mean(), (4 if rarity(errors) > RARE else 1) * errors.var() / count)
    return Correction(
        mean - slope * float(values.mean()),
        slope,
        float(errors.std()) / count**0.5,
        abs(_shrunk(changes.mean(), 4 * changes.var() / count)),
        rarity(errors),
        count,
    )
