"""The derivative in one number, from equations in which that number is moved a little.

The step follows from how the values respond, so that it depends on no unit or origin.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import InputError
from ..trust.layout import Estimate
from .response import Response, Terms
from .variants import Variant

_ATTEMPTS = 8  # at a good step
_FAINT = 1e3  # times the rounding of the values: a smaller change calls for a longer step
_LONGER = 16.0  # the factor on such a step
_COARSER = 3.0  # the same where the values are grainy
_MOST_GRAIN = 0.25  # A bend beyond this may come from a step that is far too long.
_BEND = 0.8  # Values may bend or change by this many times the root of the aim, as a share.

Move = Callable[
    [float], tuple[float, Variant]
]  # from a step to the one really taken, and its result


class Stencil(NamedTuple):
    """The parabola through the values at three places, of which one is the number itself.

    Attributes:
        slope: its derivative there.
        change: the size of the first-order change of the values over the step.
        bend: the larger of the second-order change over that, and that over the values' size. The
            slope's relative error is about its square.
    """

    step: float
    slope: Terms
    change: float
    bend: float


def _size(samples: Tensor, beyond_noise: bool = False) -> float:
    """The root mean square of the (k, n) samples' means."""
    mean = samples.mean(0).abs()
    if beyond_noise and len(samples) > 1:
        mean = (mean - 2 * samples.std(0) / len(samples) ** 0.5).relu()
    return float(mean.square().mean().sqrt())


def _stencil(response: Response, move: Move, first: float, second: float) -> Stencil:
    (a, at_a), (b, at_b) = move(first), move(second)
    if not a * b * (a - b):
        return Stencil(abs(first), [(0.0, response.own)], 0.0, 0.0)
    slope = [(b / (a * (b - a)), at_a), (a / (b * (a - b)), at_b)]
    if abs(a + b) > 1e-6 * abs(a):
        slope.append((-(a + b) / (a * b), response.own))
    else:
        slope = [(1 / (a - b), at_a), (1 / (b - a), at_b)]
    here, there, beyond = (response.trial(each) for each in (response.own, at_a, at_b))
    if not (there + beyond).isfinite().all():
        raise InputError("the values are not finite")
    linear = a * torch.stack([weight * response.trial(each) for weight, each in slope]).sum(0)
    change = _size(linear)
    bend = _size(there - here - linear, beyond_noise=True) / (change or 1e-300)
    size = max(_size(here), _size(there))
    return Stencil(abs(a), slope, change, max(bend, change / (size or 1.0)))


def _first_stencil(response: Response, move: Move, step: float) -> Stencil:
    """A central one, or one to the side on which the problem can be posed."""
    try:
        return _stencil(response, move, step, -step)
    except InputError:
        step /= 4
    try:
        return _stencil(response, move, step, 2 * step)
    except InputError:
        return _stencil(response, move, -step, -2 * step)


def _beyond_the_grain(response: Response, move: Move, stencil: Stencil) -> Stencil:
    """For values that are a fine staircase: longer steps, for as long as they bend less."""
    for _ in range(_ATTEMPTS):
        try:
            longer = _first_stencil(response, move, _COARSER * stencil.step)
        except InputError:
            break
        if longer.bend > max(stencil.bend, _BEND * response.aim**0.5):
            break
        stencil = longer
    return stencil


def choose_stencil(response: Response, move: Move, scale: float, rounding: float) -> Stencil:
    """For a number of this size, and values with this absolute rounding error."""
    most = _BEND * response.aim**0.5
    step = response.first_step * scale
    best = None
    shrunk = False
    for attempt in range(_ATTEMPTS):
        try:
            stencil = _first_stencil(response, move, step)
        except InputError:
            if best is not None:
                return best
            if attempt > 1:
                raise
            step /= _LONGER
            shrunk = True
            continue
        faint = stencil.change < _FAINT * rounding
        if response.grainy and not faint:
            longer = _beyond_the_grain(response, move, stencil)
            if longer is not stencil and longer.bend < _MOST_GRAIN:
                return longer
        if shrunk and best is not None and not stencil.change:  # It is within one stair.
            return best
        if stencil.bend > most and not faint:
            if best is not None and not shrunk:  # The step has grown too far.
                return best if best.change else stencil
            step *= min(0.5, max(0.7 * most / stencil.bend, 1 / _LONGER))
            shrunk = True
        elif faint and not shrunk:
            step *= _LONGER
        else:
            return stencil
        best = stencil
    assert best is not None
    return best


def derivative(
    response: Response, stencil: Stencil, rounding: float, aim: float, floor: float
) -> Estimate:
    floor = max(floor, rounding / stencil.step / aim)
    value, error = response.combine(stencil.slope, aim, floor)
    truncation = min(stencil.bend, 1.0) ** 2 / 3 * value.abs()
    return Estimate(value, error.hypot(truncation) + rounding / stencil.step)
