"""The equation for w = log v: D w = f/v − ½|σᵀ∇w|².

Its gradient source pushes paths toward the rare places that a small positive v comes from.
"""

import torch
from torch import Tensor

from ..errors import InputError
from .equation import Equation
from .source import Source

_LOWEST = -80.0  # of w where v is formed, above float32's underflow


def obstacle(equation: Equation) -> str:
    plain = not (equation.control_dim or equation.edge or equation.exercise or equation.extras)
    if equation.finite_horizon and plain and not equation.source.needs_gradient:
        return ""
    return "a problem with no control, domain, exercise, gradient_source, events, jumps or discount"


def log_terminal(equation: Equation, x: Tensor) -> Tensor:
    """The logarithm of the terminal function. It is taken in float64 if the function allows, since
    its values may be far below float32's range."""
    try:
        g = equation.terminal(x.double())
    except InputError:
        g = equation.terminal(x)
    return g.clamp(min=torch.finfo(g.dtype).tiny).log().to(x.dtype)


def logarithm(equation: Equation) -> Equation:
    """The equation for log v. The drift and the diffusion must not read v."""
    source = equation.source

    def relative_source(t: Tensor, x: Tensor, w: Tensor) -> Tensor:
        v = w.clamp(_LOWEST, -_LOWEST).exp()
        return source(t, x, v, source.forcing(t, x)) / v

    binder = equation.own_binder()
    diffusion = equation.dynamics.diffusion
    return equation.replace(
        terminal=binder.data("terminal", lambda x: log_terminal(equation, x), "x"),
        source=Source("source", relative_source, _squared_slope, 1, diffusion, binder),
        exact=None,
    )


def _squared_slope(t: Tensor, x: Tensor, z: Tensor) -> Tensor:
    return z.square().sum(1) / -2
