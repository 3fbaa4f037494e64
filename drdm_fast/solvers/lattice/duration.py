"""The time for which the paths that lay out a lattice are followed."""

import math

from ...survey.pilot import Pilot

_LIFETIMES = 8  # mean times to leave the domain, for which an elliptic problem's paths are followed
_DISCOUNTED_LIFETIMES = 2  # the same with an infinite horizon, where the discount sets the lifetime
# There, they end after so many of the times in which the drift changes by its own size.
_MOST_TURNS = 32
_UNCONTROLLED_TURNS = 2  # the same before there is a control, without which paths may run away


def duration_of(pilot: Pilot, steers: bool = True) -> float:
    """`steers` says that the paths will move as the solution's do."""
    equation = pilot.equation
    traits = pilot.traits
    if equation.finite_horizon:
        return equation.horizon
    if equation.infinite_horizon:
        turns = _MOST_TURNS if steers else _UNCONTROLLED_TURNS
        return equation.horizon * min(_DISCOUNTED_LIFETIMES, turns / (traits.stiffness or 1e-9))
    size = float(pilot.x.std((0, 1)).square().sum() or 1.0)
    crossing = size / (traits.diffusion_size or 1.0) ** 2
    return _LIFETIMES * (traits.exit_time if traits.exit_time < math.inf else crossing)
