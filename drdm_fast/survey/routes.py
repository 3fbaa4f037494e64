"""Looks for a far place that is cheaper to reach than any near one, by trying steady controls."""

import torch
from torch import Tensor

from .. import ops
from ..control.greedy import Steady
from ..errors import InputError
from ..problems.equation import Equation
from .pilot import Pilot, walk_paths

_ROUTES = 1024  # steady controls that are tried
_ROUTE_COORDINATES = 2**15  # in all of them, at most
_ROUTE_DECADES = -0.5, 3.5  # the powers of ten by which they exceed a good control near the start
_CLEARLY = 6.0  # standard errors by which a far route must cost less


def by_a_far_route(pilot: Pilot, scale: float) -> Pilot | None:
    """The pilot under a steady control, if one leads far from its paths and clearly costs less. A
    control that follows v's slope would never learn of that place."""
    equation = pilot.equation
    x = pilot.x[0]
    costs = equation.sense * pilot.values[0, :, 0]
    trials = _steady_controls(equation, scale)
    rows = torch.arange(len(trials), device=x.device) % len(x)
    try:
        scouts = walk_paths(pilot, Steady(equation, controls=trials), x[rows])
        gains = (costs[rows] - equation.sense * scouts.values[0, :, 0]).nan_to_num(0, 0, 0)
        gains *= _is_far(scouts.x[-1], pilot.x.flatten(0, 1))
        if not gains.max() > 0:
            return None
        route = trials[gains.argmax(), None]
        steered = walk_paths(pilot, Steady(equation, controls=route), x)
    except InputError:  # A function may refuse points that no path reaches.
        return None
    gains = costs - equation.sense * steered.values[0, :, 0]
    is_better = gains.mean() > _CLEARLY * gains.std() / len(gains) ** 0.5
    return steered.with_facts(route=route) if is_better and gains.isfinite().all() else None


def _is_far(x: Tensor, known: Tensor) -> Tensor:
    """(n,): the points that lie outside the known ones' range by more than half of it."""
    low, high = known.aminmax(dim=0)
    return ((x - (low + high) / 2).abs() > high - low).any(1) & x.isfinite().all(1)


def _steady_controls(equation: Equation, scale: float) -> Tensor:
    """(k, m) controls to try, in all directions and of all sizes. `scale` is that of a good one
    near the start, which says little about a far one."""
    count = min(_ROUTES, _ROUTE_COORDINATES // max(equation.dim, equation.control_dim))
    like = equation.full(count, 0.0)
    key = ops.Key(purpose=ops.Purpose.PILOT, iteration=8)
    noise = ops.noise(like, equation.control_dim, key)
    powers = torch.linspace(*_ROUTE_DECADES, count).to(like)[:, None]
    far = equation.neutral_control + scale * 10**powers * torch.nn.functional.normalize(noise)
    low, high = equation.bounds
    within = low + (high - low) * (0.5 + 0.7 * torch.erf(noise / 2**0.5))
    return torch.where(within.isfinite(), within, far).clamp(low, high)
