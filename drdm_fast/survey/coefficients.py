"""How the drift and the diffusion change with x, at the pilot's points."""

import torch
from torch import Tensor

from .. import ops
from ..paths.stepper import Point
from ..problems.easing import Clearance
from ..problems.equation import Equation
from ..problems.traits import Traits
from .steering import rms

_NUDGE = 0.02  # of the noise over the horizon: the difference that gives the diffusion's slope


def drift_rates(
    equation: Equation, point: Point, key: ops.Key, unit: Tensor | float = 1.0
) -> Tensor:
    """T times the drift's rate of change along the noise, with each coordinate in its `unit`."""
    dynamics = equation.dynamics
    t, x, _, a, *_ = point
    diffusion, noise_key = dynamics.diffusion.shock(t, x, a, key)
    nearby = ops.perturb(x, None, diffusion, 1e-3 * equation.horizon, noise_key)[0]
    if not dynamics.has_drift:
        return 0 * x[:, :1]
    nearby = equation.confine(nearby)
    if isinstance(equation.easing, Clearance):
        here, there = (
            equation.easing.drift(dynamics, t, y, a, equation.horizon / 8) for y in (x, nearby)
        )
    else:
        here, there = (dynamics.drift(t, y, a) for y in (x, nearby))  # type: ignore[assignment]
    change = (there - here).expand_as(x)
    top, bottom = ((each / unit).norm(dim=1, keepdim=True) for each in (change, nearby - x))
    rates = top / bottom
    return equation.horizon * rates.nan_to_num(0, 0, 0)


def noise_rate(equation: Equation, point: Point, key: ops.Key) -> float:
    """The square of the diffusion's rate of change along the noise, such as a volatility's."""
    diffusion = equation.dynamics.diffusion
    t, x, _, a, *_ = point
    shock = diffusion.times(t, x, a, xi := ops.noise(x, diffusion.noise_dim, key).sign())
    unit = shock.abs().mean(0).clamp(min=1e-30)
    nudge = _NUDGE * equation.horizon**0.5
    change = diffusion.times(t, equation.confine(x + nudge * shock), a, xi) - shock
    rates = (change / unit).norm(dim=1) / (nudge * (shock / unit).norm(dim=1))
    return float(rates.nan_to_num(0, 0, 0).median()) ** 2


def compare_coefficients(traits: Traits, equation: Equation, point: Point, key: ops.Key) -> None:
    """Whether the coefficients depend on x. This chooses defaults and never affects correctness."""
    t, x, _, a, *_ = point
    diffusion = equation.dynamics.diffusion
    other = x.roll(1, 0)
    here, there = (equation.dynamics.drift(t, y, a) for y in (x, other))
    shocks = [diffusion.shock(t, y, a, key)[0] for y in (x, other)]
    traits.drift_varies = here is not None and there is not None and not here.equal(there)
    traits.diffusion_varies = not shocks[0].equal(shocks[1])
    if traits.diffusion_varies:
        traits.noise_stiffness = equation.horizon * noise_rate(equation, point, key)
    traits.diffusion_size = rms(shocks[0])
    if diffusion.diagonal and traits.diffusion_varies and not diffusion.reads_argument:
        kept = ops.noise(x, x.shape[1], key) > 0
        mixed = equation.confine(torch.where(kept, x, other))
        same = diffusion(t, mixed, a) == shocks[0]
        traits.diffusion_separable = bool((same | (mixed != x)).all())
