"""Keeps derivatives in a control off the kinks of the problem's own functions.

People write u.clamp(0, 1) or u.relu(), and a control begins at 0 or on a bound, exactly on that
kink. Autograd may give a slope of 0 there, and a descent would then never move. The slope that
counts is the one from inside on a bound, and at 0 the mean of those from both sides.
"""

from collections.abc import Callable

import torch
from torch import Tensor

_TINY = 1e-18  # a move from 0 that changes no value, and whose square float32 still holds


def off_kinks(u: Tensor, bounds: Tensor, side: Tensor | float) -> Tensor:
    """The (n, m) controls, a rounding error inside the (2, m) bounds and on the side ±1 of 0."""
    moves = 2 * torch.finfo(u.dtype).eps * bounds.abs().nan_to_num(posinf=0) + _TINY
    u = torch.where(u == 0, side * _TINY, u)
    return u.clamp(bounds[0] + moves[0], bounds[1] - moves[1])


def slope_across(slopes: Callable[[Tensor], Tensor], u: Tensor, bounds: Tensor) -> Tensor:
    """The (n, m) slopes that count at u, from a function that gives autograd's."""
    right, left = (off_kinks(u, bounds, side) for side in (1, -1))
    return slopes(right) if right.equal(left) else (slopes(right) + slopes(left)) / 2
