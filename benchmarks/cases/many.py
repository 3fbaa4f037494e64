"""Problems in more than three dimensions, with varied payoffs, noises, units and starts."""

import math
from functools import partial

import torch
from torch import Tensor
from torch.special import ndtr

import drdm_fast as drdm

from .base import Builders, Case, assets, black_scholes, drawn, normal, uniform
from .coordinates import max_call
from .edges import survival
from .few import cole_hopf, fast_reversion, geometric_basket


def weighted_digital(dim: int = 12) -> Case:
    weights, start = torch.linspace(-1, 2, dim), normal(dim)
    problem = drdm.ParabolicProblem(
        dim=dim, horizon=2.0, diffusion=1.0, terminal=lambda x: x @ weights > 1, start=start
    )
    x = drawn(start)
    return Case(problem, x, ndtr((x @ weights - 1) / (weights.norm() * 2**0.5)))


def two_factors(dim: int = 50) -> Case:
    """Two noises move all coordinates, as in a model of interest rates. A call is on their mean."""
    loadings = 0.01 * torch.stack([torch.ones(dim), torch.linspace(-1, 2, dim)], 1)
    start, spread = uniform(dim, 0.01, 0.05), float(loadings.mean(0).norm()) * 5**0.5
    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=5.0,
        diffusion=loadings,
        terminal=lambda x: 1e6 * (x.mean(1) - 0.04).relu(),
        start=start,
    )
    x = drawn(start)
    z = (x.mean(1) - 0.04) / spread
    return Case(problem, x, 1e6 * spread * (z * ndtr(z) + torch.exp(-z * z / 2) / math.tau**0.5))


def linear_flow(dim: int = 16, sigma: float = 0.5) -> Case:
    """A dense linear drift, with a quadratic terminal function."""
    a, start = drawn(normal(dim, dim**-0.5), dim, seed=3) - torch.eye(dim) / 2, normal(dim)
    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=1.0,
        drift=lambda t, x: x @ a.T,
        diffusion=sigma,
        terminal=lambda x: x.square().sum(1),
        start=start,
    )
    flows = torch.linalg.matrix_exp(torch.linspace(0, 1, 201)[:, None, None] * a)
    x, gathered = drawn(start), torch.trapezoid(flows.square().sum((1, 2)), dx=1 / 200)
    return Case(problem, x, (x @ flows[-1].T).square().sum(1) + sigma**2 * gathered)


def three_waves(dim: int = 24) -> Case:
    """v depends on three directions at once."""
    waves, start = drawn(normal(dim, dim**-0.5), 3, seed=3), normal(dim)
    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=1.0,
        diffusion=1.0,
        terminal=lambda x: 2 + torch.cos(x @ waves.T).sum(1),
        start=start,
    )
    x = drawn(start)
    return Case(problem, x, 2 + torch.cos(x @ waves.T) @ torch.exp(-waves.square().sum(1) / 2))


def ladder_of_spots(dim: int = 20) -> Case:
    """A geometric basket with uneven volatilities, at five given spots."""
    volatility, x = torch.linspace(0.1, 0.5, dim), torch.linspace(90, 130, 5).outer(torch.ones(dim))
    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=1.0,
        terminal=lambda x: (x.log().mean(1).exp() - 100).relu(),
        start=x,
        **assets(0.05, volatility, 0.05),
    )
    variance = float(volatility.square().mean())
    spot = x[:, 0].double() * math.exp(variance * (1 / dim - 1) / 2)
    return Case(problem, x, black_scholes(spot, 100, 0.05, math.sqrt(variance / dim), 1.0))


def distant_basket(dim: int = 10) -> Case:
    """About one path in fifty ends in the money."""
    x = torch.full((1, dim), 100.0)
    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=1.0,
        terminal=lambda x: (x.log().mean(1).exp() - 116).relu(),
        start=x,
        **assets(0.0, 0.3, 0.0),
    )
    spot = x[:, 0].double() * math.exp(0.045 * (1 / dim - 1))
    return Case(problem, x, black_scholes(spot, 116, 0.0, 0.3 / math.sqrt(dim), 1.0))


def one_barrier(dim: int = 8) -> Case:
    """One coordinate is stopped at ±1, and the others are free."""
    side, start = torch.tensor([1.0] + [math.inf] * (dim - 1)), uniform(dim, -0.8, 0.8)
    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=0.4,
        diffusion=1.0,
        domain=drdm.Box(-side, side),
        terminal=lambda x: 1 + x[:, 1:].square().mean(1),
        start=start,
    )
    x = drawn(start)
    return Case(problem, x, survival(x[:, 0], 0.4) * (1.4 + x[:, 1:].square().mean(1)))


def growing_wave(dim: int = 40) -> Case:
    """A cubic reaction, with the forcing that makes cos(t + the scaled sum of x) its solution."""

    def exact(t: Tensor | float, x: Tensor) -> Tensor:
        return torch.cos(t + x.sum(1, keepdim=True) / math.sqrt(dim))

    def source(t: Tensor, x: Tensor, v: Tensor) -> Tensor:
        u = exact(t, x)
        return v**3 - v + exact(t + math.pi / 2, x) + u / 2 - u**3

    start = normal(dim)
    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=1.0,
        diffusion=1.0,
        source=source,
        terminal=partial(exact, 1.0),
        start=start,
    )
    x = drawn(start)
    return Case(problem, x, exact(0.0, x))


CASES: Builders = {
    "weighted_digital_d12": weighted_digital,
    "two_factors_d50": two_factors,
    "linear_flow_d16": linear_flow,
    "quiet_flow_d8": partial(linear_flow, 8, 0.0),
    "three_waves_d24": three_waves,
    "ladder_of_spots_d20": ladder_of_spots,
    "distant_basket_d10": distant_basket,
    "one_barrier_d8": one_barrier,
    "growing_wave_d40": growing_wave,
    "geometric_basket_d100": partial(geometric_basket, 100),
    "geometric_baskets_d4": partial(geometric_basket, 4, 0.3, True),
    "max_call_d5": partial(max_call, 5),
    "fast_reversion_d10": partial(fast_reversion, 10),
    "cole_hopf_d20": partial(cole_hopf, 20),
}
