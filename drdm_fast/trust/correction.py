"""The closing correction: v̂ gains (a + b·v̂)·(1 − t/T), fitted to the errors of fresh paths.

A fit leaves the level of v̂ noisy, and biased by its time step or where rare paths matter. A plain
mean over paths with shorter steps has none of these faults. At a single starting point this is all
that the answer needs.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import ops
from .doubts import RARE
from .estimate import FLAT
from .simulator import FINER, Simulator

_FIRST = 256  # pairs before the noise is judged, or fewer where they are costly
_CLEAR = 4.0  # times its variance, by which the square of a slope or of a bias must stand out
_EASY_NOISE = 0.25  # of the noise that is asked for: the aim, where the usual paths can reach it


class Correction(NamedTuple):
    constant: float = 0.0
    slope: float = 0.0
    stderr: float = 0.0  # of the mean error
    time_step: float = 0.0  # the part of the mean error that came from the time step, if it showed
    rarity: float = 0.0  # one path's share of the variance
    pairs: int = 0


def _shrunk(estimate: Tensor, variance: Tensor) -> float:
    """Toward 0, by the noise's share, so that noise alone corrects nothing."""
    return float((estimate * (1 - variance / estimate.square()).clamp(min=0)).nan_to_num(0))


def rarity(samples: Tensor) -> float:
    deviations = (samples - samples.mean(-1, keepdim=True)).double().square()
    return float(deviations.max() / deviations.sum().clamp(min=1e-300))


@torch.no_grad()
def fit_correction(
    simulator: Simulator, starts: Tensor, precision: float, usual: int, most: int, key: ops.Key
) -> Correction:
    """Pairs are added until their mean's standard error is `precision`, or there are `most`."""
    held = simulator.model.value(simulator.equation.full(len(starts), 0.0), starts)[:, 0].double()

    def draw(first: int, last: int, rough: bool = False) -> Tensor:
        rows = torch.arange(first, last, device=starts.device) % len(starts)
        own = key._replace(iteration=key.iteration + first)
        return simulator.samples(0.0, starts, 1, own, rough, rows)[:, 0].double()

    errors, wanted = held[:0], min(_FIRST, usual)
    while len(errors) < wanted:
        errors = torch.cat([errors, draw(len(errors), wanted)])
        needed = float(errors.var()) / precision**2 if precision else most
        needed = needed / _EASY_NOISE**2 if needed / _EASY_NOISE**2 <= usual else needed
        wanted = min(most, 8 * len(errors), int(1.1 * needed)) if needed > len(errors) else 0
        wanted = simulator.world.agreed(wanted)
    count, values = len(errors), held[torch.arange(len(errors), device=held.device) % len(held)]
    centred, bias = values - values.mean(), 0.0
    spread = float(centred.std()) > FLAT * float(values.abs().mean())

    def line(errors: Tensor) -> tuple[float, float, float]:
        """Their mean and slope in v̂, each as far as it stands out, and the mean's variance."""
        terms = centred * (errors - errors.mean()) / centred.square().mean()
        slope = _shrunk(terms.mean(), _CLEAR * terms.var() / count) if spread else 0.0
        # A mean that is due to one path is just its own standard error, and even a small share of
        # such a path can be huge. The mean must then stand further clear of the noise.
        variance, margin = (
            (errors - slope * centred).var() / count,
            _CLEAR if rarity(errors) > RARE else 1,
        )
        return _shrunk(errors.mean(), margin * variance), slope, float(variance)

    mean, slope, variance = line(errors)
    # v̂ was fitted with longer steps. If it agrees with these paths, their step does not matter.
    size = abs(mean) + abs(slope) * float(centred.abs().mean())
    if simulator.world.agreed(size > (FINER - 1) * variance**0.5):
        rough = draw(0, count, rough=True)
        change, tilt, _ = line(errors - rough)
        mean, slope = mean + change / (FINER - 1), slope + tilt / (FINER - 1)
        variance = (FINER**2 * variance + line(rough)[2]) / (FINER - 1) ** 2
        bias = change * FINER / (FINER - 1)
    constant = mean - slope * float(values.mean())
    return Correction(constant, slope, variance**0.5, bias, rarity(errors), count)
