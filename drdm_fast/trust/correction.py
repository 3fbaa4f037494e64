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
from .report import FLAT
from .simulator import FINER, Simulator

_FIRST = 256  # pairs before the noise is judged, or fewer where they are costly
_CLEAR = 4.0  # A slope counts only if its square is so many times its variance.
# If the usual paths can bring the noise to this share of what is asked for, they do.
_EASY_NOISE = 0.25
_EXTRAPOLATED = 1.5  # about the factor by which extrapolating in the step raises the noise
_BANDS = 4  # of v̂'s values, in each of which the errors' noise is measured
_QUIETEST = 1e-4  # the least share of their variance that a band is taken to have


class Correction(NamedTuple):
    constant: float = 0.0
    slope: float = 0.0
    stderr: float = 0.0  # of the mean error
    time_step: float = 0.0  # the part of the mean error that came from the time step, if it showed
    rarity: float = 0.0  # one path's share of the variance
    pairs: int = 0


def _shrink(estimate: Tensor, variance: Tensor) -> float:
    """The estimate, shrunk toward 0 by the share of its square that is noise. So noise alone
    corrects nothing."""
    return float((estimate * (1 - variance / estimate.square()).clamp(min=0)).nan_to_num(0))


def rarity(samples: Tensor) -> float:
    """The largest share of the samples' variance that a single one contributes."""
    deviations = (samples - samples.mean(-1, keepdim=True)).double().square()
    return float(deviations.max() / deviations.sum().clamp(min=1e-300))


def _cycle(held: Tensor, count: int) -> Tensor:
    return held[torch.arange(count, device=held.device) % len(held)]


def _fit_line(errors: Tensor, held: Tensor) -> tuple[float, float, float]:
    """A line through the errors as a function of v̂: its mean, its slope, and the mean's variance.

    The first two are shrunk toward 0 by their noise. The errors come from the points in turn, and
    `held` is v̂ at those.
    """
    count = len(errors)
    values = _cycle(held, len(errors))
    centred = values - values.mean()
    slope = 0.0
    if float(centred.std()) > FLAT * float(values.abs().mean()):
        terms = centred * (errors - errors.mean()) / centred.square().mean()
        slope = _shrink(terms.mean(), _CLEAR * terms.var() / count)
    # A mean that is due to one path is just its own standard error, and even a small share of
    # such a path can be huge. The mean must then stand further clear of the noise.
    variance = (errors - slope * centred).var() / count
    margin = _CLEAR if rarity(errors) > RARE else 1
    return _shrink(errors.mean(), margin * variance), slope, float(variance)


def _weighted_slope(errors: Tensor, held: Tensor, mean: float) -> float:
    """The slope of a line through the errors' `mean`, where their noise depends on v̂.

    Paths from beside an edge are short, so the errors there are small and known well. A line that
    weighed all alike would put the noise of the long paths on them.
    """
    values, order = _cycle(held, len(errors)).sort()
    centred = values - values.mean()
    if not float(centred.std()) > FLAT * float(values.abs().mean()):
        return 0.0
    bands = errors[order].tensor_split(_BANDS)
    places = torch.stack([band.mean() for band in centred.tensor_split(_BANDS)])
    misses = torch.stack([band.mean() for band in bands]) - mean
    weights = 1 / torch.stack([band.var() for band in bands]).clamp(min=_QUIETEST * errors.var())
    return float(((weights * places) @ misses / (weights @ places.square())).nan_to_num(0))


@torch.no_grad()
def fit_correction(
    simulator: Simulator, starts: Tensor, precision: float, usual: int, most: int, key: ops.Key
) -> Correction:
    """Fit it to pairs of mirrored paths from the starts. They are added until their mean's standard
    error is `precision`, or there are `most`. Up to the `usual` number, they count as cheap."""
    held = simulator.held(0.0, starts)[:, 0].double()

    def draw(first: int, last: int, rough: bool = False) -> Tensor:
        rows = torch.arange(first, last, device=starts.device) % len(starts)
        own = key._replace(iteration=key.iteration + first)
        return simulator.samples(0.0, starts, 1, own, rough, rows)[:, 0].double()

    def extend(errors: Tensor, precision: float, most: int) -> Tensor:
        while True:
            needed = float(errors.var()) / precision**2 if precision else most
            needed = needed / _EASY_NOISE**2 if needed / _EASY_NOISE**2 <= usual else needed
            wanted = min(most, 8 * len(errors), int(1.1 * needed)) if needed > len(errors) else 0
            if (wanted := simulator.world.agreed(wanted)) <= len(errors):
                return errors
            errors = torch.cat([errors, draw(len(errors), wanted)])

    errors = extend(draw(0, min(_FIRST, usual)), precision, most)
    bias = 0.0
    mean, slope, variance = _fit_line(errors, held)
    # v̂ was fitted with longer steps. If it agrees with these paths, their step does not matter.
    size = abs(mean) + abs(slope) * float((held - held.mean()).abs().mean())
    if simulator.world.agreed(size > (FINER - 1) * variance**0.5):
        # Extrapolating raises the noise, which more paths make up for where they are cheap.
        errors = extend(errors, precision / _EXTRAPOLATED, min(most, 2 * usual))
        rough = draw(0, len(errors), rough=True)
        mean, slope, variance = _fit_line(errors, held)
        change, tilt, _ = _fit_line(errors - rough, held)
        mean = mean + change / (FINER - 1)
        slope = slope + tilt / (FINER - 1)
        variance = (FINER**2 * variance + _fit_line(rough, held)[2]) / (FINER - 1) ** 2
        bias = change * FINER / (FINER - 1)
    if simulator.equation.edge is not None and not simulator.equation.finite_horizon:
        slope = _weighted_slope(errors, held, mean)
    constant = mean - slope * float(_cycle(held, len(errors)).mean())
    return Correction(constant, slope, variance**0.5, bias, rarity(errors), len(errors))
