"""What the members' sources do to their values within one step, at each point by itself.

The sources are linearised in all members' values, and that system is solved exactly. So a linear
exchange of any speed costs one step. A nonlinear one takes substeps where it needs them.
"""

from collections.abc import Callable

import torch
from torch import Tensor

_BUMP = 0.003  # of a value: the difference that gives the sources' derivatives
_GENTLE = 0.25  # the step times the largest rate, up to which a few terms give the exponential
_TERMS = 4
_TOLERANCE = 1e-3  # of each member's largest value: the error that a substep may make
_MOST_SUBSTEPS = 200

# From (copies, nodes, m) values to the rates at which they fall.
Sinks = Callable[[Tensor], Tensor]


def _flow(slopes: Tensor, sinks: Tensor, h: float) -> Tensor:
    """(nodes, m): the change over a time h under dv/ds = −sinks − slopes·(the change so far)."""
    change = term = -h * sinks[..., None]
    if h * slopes.abs().sum(2).max() < _GENTLE:
        for order in range(2, 1 + _TERMS):
            term = (slopes * term.mT).sum(2, keepdim=True) * (-h / order)
            change = change + term
        return change[..., 0]
    size = term.abs().amax(1, keepdim=True).clamp(min=1e-300)  # It would only add squarings.
    bordered = torch.cat([-h * slopes, term / size], 2)
    exponential = torch.linalg.matrix_exp(torch.nn.functional.pad(bordered, (0, 0, 0, 1)))
    return exponential[:, :-1, -1] * size[:, 0]


def propagators(slopes: Tensor, sizes: Tensor, h: float) -> tuple[Tensor, Tensor]:
    """exp(−h·slopes) and its integral over h, for (n, m, m) slopes of members with these sizes."""
    m = len(sizes)
    units = sizes[:, None] / sizes
    rates = -h * slopes / units
    identity = torch.eye(m).to(rates)
    if rates.abs().sum(2).max() < _GENTLE:
        mean = identity
        for order in range(_TERMS, 1, -1):
            mean = identity + rates @ mean / order
        return (identity + rates @ mean) * units, h * mean * units
    bordered = torch.cat([rates, identity.expand_as(rates)], 2)
    both = torch.linalg.matrix_exp(torch.nn.functional.pad(bordered, (0, 0, 0, m)))[:, :m]
    return both[..., :m] * units, h * both[..., m:] * units


def _linearised(sinks: Sinks, v: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
    """The sinks at v, and their (nodes, m, m) derivatives."""
    bumps = _BUMP * (v.abs() + sizes)
    units = torch.eye(v.shape[1]).to(v)[:, None]
    found = sinks(torch.cat([v[None], v + units * bumps]))
    return found[0], (found[1:] - found[0]).permute(1, 2, 0) / bumps[:, None]


def exchange(sinks: Sinks, v: Tensor, h: float) -> Tensor:
    """The (nodes, m) values after a time h."""
    sizes = v.abs().mean(0)
    if not sizes.all():  # A member that is still 0 has the size that it is about to get.
        sizes = sizes.where(sizes > 0, h * sinks(v[None])[0].abs().mean(0))
        sizes = sizes.where(sizes > 0, sizes.max() * _TOLERANCE or 1.0)
    left = length = h
    here, slopes = _linearised(sinks, v, sizes)
    for _ in range(_MOST_SUBSTEPS):
        if not slopes.sum().isfinite():
            break
        length = min(length, left)
        # The differences are in units of each member's size, so that no unit makes a rate large.
        rates = slopes * sizes / sizes[:, None]
        change = sizes * _flow(rates, here / sizes, length)
        excess = 0.0
        if length * rates.abs().sum(2).max() > _GENTLE:
            curvature = sinks((v + change)[None])[0] - here - (slopes * change[:, None]).sum(2)
            error = sizes * _flow(rates, curvature / sizes, length) / 3
            largest = v.abs().amax(0).maximum(change.abs().amax(0)).maximum(sizes)
            excess = float((error.abs() / largest).max().nan_to_num(torch.inf)) / _TOLERANCE
        if excess > 1:
            length *= max(0.1, 0.8 * excess ** (-1 / 3))
            continue
        v = v + change
        left -= length
        if left <= 0:
            return v
        length *= min(5.0, 0.8 * (excess + 1e-9) ** (-1 / 3))
        here, slopes = _linearised(sinks, v, sizes)
    return v * torch.nan
