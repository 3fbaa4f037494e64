"""Second derivatives in x, and the derivative in time."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..problems.equation import Equation
from .function import ValueFunction

_PRODUCTS = 2**22  # numbers in the widest layer, over all directions that are taken at a time
# The equation takes a product with the Hessian for each noise, and autograd one pass in all.
_MOST_NOISES = 512


def _hessian_times(function: ValueFunction, t: Tensor, x: Tensor) -> Callable[[Tensor], Tensor]:
    """The product of each point's Hessian with (k, n, d) directions."""
    pull_back = torch.func.vjp(lambda y: function.gradient(t, y), x)[1]
    each = max(1, len(x)) * max(x.shape[1], function.model.approximation.width)
    return torch.func.vmap(
        lambda direction: pull_back(direction)[0], chunk_size=max(1, _PRODUCTS // each)
    )


def hessian(function: ValueFunction, t: Tensor, x: Tensor) -> Tensor:
    axes = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)[:, None].expand(-1, len(x), -1)
    return _hessian_times(function, t, x)(axes).transpose(0, 1)


def _by_the_equation(function: ValueFunction, equation: Equation, t: Tensor, x: Tensor) -> Tensor:
    """f + r·v − μ·∇v − ½tr(σσᵀ∇²v)."""
    x = function.wrap(x)
    v = function(t, x)
    gradient = function.gradient(t, x)
    a = function.control(t, x) if equation.control_dim else v
    source = equation.source
    rate = source(t, x, a, source.forcing(t, x))
    if source.needs_gradient:
        rate = rate + source.gradient_term(t, x, v, gradient)
    if equation.discount is not None:
        rate = rate + equation.discount.rate(t, x) * v
    if (drift := equation.dynamics.drift(t, x, a)) is not None:
        rate = rate - (drift * gradient).sum(1, keepdim=True)
    if len(columns := equation.dynamics.diffusion.columns(t, x, a, x.dtype)):
        rate = rate - (columns * _hessian_times(function, t, x)(columns)).sum((0, 2))[:, None] / 2
    return rate


def time_derivative(function: ValueFunction, t: Tensor, x: Tensor) -> Tensor:
    """(n, 1), in the user's time.

    A fit is seldom as good in t as in x, so the equation gives it from the derivatives in x. It
    does not hold where a payoff is taken or on an edge, and would need a mean over any jumps.
    """
    blueprint = function.model.blueprint
    if not blueprint.finite_horizon:
        return 0 * t
    equation = function.problem_for("the derivative in time")
    rate = torch.func.grad(lambda s: function(s, x).sum())(t)
    noises = min(equation.dim, equation.dynamics.diffusion.noise_dim)
    able = (
        equation.jumps is None and equation.easing is None and noises <= _MOST_NOISES and len(x) > 0
    )
    if able and function.model.approximation.good_curvature:
        holds = torch.ones_like(t, dtype=torch.bool)
        if (offer := function.offer(t, x)) is not None:
            holds &= offer < function.continued(t, x)
        if equation.region is not None:
            holds &= equation.region.distance(x) > 0
        rate = torch.where(holds, _by_the_equation(function, equation, t, x), rate)
    return -rate if blueprint.forward else rate
