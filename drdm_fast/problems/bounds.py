"""Reads `control_bounds`: (low, high), or SciPy's list with a (low, high) for each control."""

import math
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError
from .validation import interval

_NAME = "control_bounds"


def _as_sides(low: Any, high: Any, controls: int) -> Tensor:
    def side(value: Any, infinite: float) -> Any:
        if isinstance(value, list | tuple):
            return [side(each, infinite) for each in value]
        return infinite if value is None else value

    return interval(_NAME, side(low, -math.inf), side(high, math.inf), controls, infinite=True)


def _as_pairs(bounds: Any, controls: int) -> Tensor | None:
    try:
        lows, highs = zip(*bounds, strict=True)
        return _as_sides(lows, highs, controls) if len(lows) == controls else None
    except (TypeError, ValueError):
        return None


def read_bounds(bounds: Any, controls: int) -> Tensor:
    """The (2, controls) lowest and highest values. None stands for no bound."""
    if bounds is None or hasattr(bounds, "lb"):  # scipy.optimize.Bounds
        bounds = getattr(bounds, "lb", None), getattr(bounds, "ub", None)
    pairs = _as_pairs(bounds, controls)
    try:
        low, high = bounds
    except (TypeError, ValueError) as error:
        if pairs is not None:
            return pairs
        raise InputError(
            f"{_NAME} must be a pair (low, high), or a list of such a pair for each control, with"
            " low < high"
        ) from error
    # Two controls have two pairs, and two sides as well. A tuple of two vectors is the sides.
    tuples = isinstance(low, tuple) and isinstance(high, tuple)
    if pairs is None or (isinstance(bounds, tuple) and not tuples):
        return _as_sides(low, high, controls)
    try:
        sides = _as_sides(low, high, controls)
    except InputError:
        return pairs
    if not sides.equal(pairs):
        one, other = (f"({a.tolist()}, {b.tolist()})" for a, b in (sides, pairs))
        raise InputError(
            f"{_NAME} could be (low, high), or a (low, high) for each control. Write {one} for the"
            f" first, or {other} for the second"
        )
    return sides


def carry_over(u: Tensor, old: Tensor, new: Tensor) -> Tensor:
    """Controls within the (2, m) `old` bounds, for the `new` ones. One on a bound stays on it."""
    return torch.where(u <= old[0], new[0], torch.where(u >= old[1], new[1], u.clamp(*new)))
