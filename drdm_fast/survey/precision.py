"""Whether float32 can tell apart the points and the values that a problem has."""

import torch

from .. import ops
from ..problems.traits import MOST_DENSE
from .pilot import Pilot

# A number that is so many times its own range has 1e-4 of that range as its rounding error.
_OFFSET = 1000.0


@torch.no_grad()
def needs_double(pilot: Pilot) -> bool:
    """The ranges come from the coefficients too, since rounding may have kept the paths still."""
    equation = pilot.equation
    x = pilot.starts
    t = equation.full(len(x), 0.0)
    a = pilot.guide.argument(t, x)
    ranges = x.amax(0) - x.amin(0)
    if equation.finite_horizon:
        dynamics = equation.dynamics
        xi = ops.noise(x, dynamics.diffusion.noise_dim, pilot.key)
        noise = dynamics.diffusion.times(t, x, a, xi).square().mean(0)
        ranges = ranges + (equation.horizon * noise).sqrt()
        ranges = ranges + (pilot.x.amax((0, 1)) - pilot.x.amin((0, 1)))
        if (drift := dynamics.drift(t, x, a)) is not None:
            ranges = ranges + equation.horizon * drift.abs().mean(0)
    elif equation.region is not None:
        ranges = ranges + equation.region.half_width[0].nan_to_num(posinf=0)
    if ((ranges > 0) & (x.mean(0).abs() > _OFFSET * ranges)).any():
        return True
    # In very many dimensions, v is nearly constant by the law of large numbers.
    if not equation.finite_horizon or equation.dim > MOST_DENSE:
        return False
    values = pilot.values.double()
    return 0 < _OFFSET * float(values.std()) < float(values.abs().mean())
