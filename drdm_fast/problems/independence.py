"""Tests that a callback's result in one row does not depend on the other rows of the call."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

_ROUNDING = 1e-3  # of the results' size: how much the number of rows may change one
_CHANCE = 8.0  # times the difference between two equal calls, for a function that draws noise


@torch.no_grad()
def dependent_row(function: Callable[..., Tensor], arguments: Sequence[Tensor]) -> int | None:
    """A row whose result changes when it is given with copies of itself in place of the others."""
    together, again = (function(*arguments).flatten(1) for _ in range(2))
    copies = 3 + (arguments[-1].shape[1] == 3)  # n ≠ d tells rows from coordinates
    alone = torch.stack(
        [
            function(*(each[row].repeat(copies, 1) for each in arguments))[0].flatten()
            for row in range(len(together))
        ]
    )
    together, again, alone = (each.nan_to_num(0, 0, 0) for each in (together, again, alone))
    size = torch.maximum(together.abs(), alone.abs()).max()
    allowed = _ROUNDING * size + _CHANCE * (together - again).abs().max()
    gaps = (together - alone).abs().amax(1)
    if not gaps.max() > allowed:
        return None
    # Where terms cancel, as in the distance of a point on the edge, a result is all rounding.
    rounded = (each * (1 - 4 * torch.finfo(each.dtype).eps) for each in arguments)
    changes = (function(*rounded).flatten(1).nan_to_num(0, 0, 0) - together).abs().amax(1)
    return int(gaps.argmax()) if gaps.max() > allowed + _CHANCE * changes.median() else None
