"""Finds out whether autograd misreads a problem's slopes on a control's bounds, or at 0."""

import torch
from torch import Tensor

from .. import ops
from ..errors import InputError
from ..paths.guide import differentiate
from ..problems.equation import Equation
from ..problems.kinks import slope_across
from .steering import hamiltonian

_COORDINATES = 2**16  # of the points that are looked at
# Slopes differ by rounding alone if they are within this share of the largest, or are this small.
_CLOSE, _FLAT = 1e-4, 1e-12


def _trial_controls(equation: Equation, x: Tensor, key: ops.Key) -> Tensor:
    """For each point, each control at random on a bound, at rest, or near rest."""
    choice, shift = ops.noise(x, 2 * equation.control_dim, key).chunk(2, 1)
    low, high = torch.where(equation.bounds.isfinite(), equation.bounds, equation.neutral_control)
    inner = (equation.neutral_control + shift * (choice > 0)).clamp(*equation.bounds)
    return torch.where(choice < -0.7, low, torch.where(choice > 0.7, high, inner))


def has_kinks(equation: Equation, t: Tensor, x: Tensor) -> bool:
    """From the functions at the (n, 1) times and (n, d) points that the pilot visited."""
    stride = 1 + len(x) * max(equation.dim, equation.control_dim) // _COORDINATES
    t = t[::stride]
    x = x[::stride]
    key = ops.Key(purpose=ops.Purpose.PILOT, iteration=6)
    weights = ops.noise(x, equation.dim, key)
    first_order = hamiltonian(equation, t, x, weights)

    def mixture(u: Tensor) -> Tensor:
        """A sum in which every function of u takes part."""
        if not equation.steers_noise:
            return first_order(u)
        noise = equation.dynamics.diffusion.transposed(t, x, u, weights)
        return first_order(u) + noise.sum(1, keepdim=True)

    def gradients(u: Tensor) -> Tensor:
        return differentiate(mixture, u, finite=False)[1]

    u = _trial_controls(equation, x, key._replace(first_step=1))
    try:
        given = gradients(u)
        wanted = slope_across(gradients, u, equation.bounds)
    except InputError:  # A function may refuse controls that no descent reaches.
        return True
    given = given.where(given.isfinite(), torch.nan)  # An infinite slope is no kink.
    size = given.nan_to_num(0).abs().amax(0)
    return bool(((given - wanted).abs() > _CLOSE * size + _FLAT).any())
