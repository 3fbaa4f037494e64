"""Options on many assets."""

import math
from functools import partial

import torch
from torch.special import ndtr

import drdm_fast as drdm

from .base import Builders, Case, assets, black_scholes, drawn, normal, uniform


def book_of_calls(dim: int = 40) -> Case:
    volatility, start = torch.linspace(0.1, 0.4, dim), uniform(dim, 40, 60)
    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=2.0,
        terminal=lambda x: (x - 50).relu().sum(1),
        start=start,
        **assets(0.03, volatility, 0.03),
    )
    x = drawn(start)
    prices = (black_scholes(x[:, k], 50, 0.03, float(s), 2.0) for k, s in enumerate(volatility))
    return Case(problem, x, sum(prices))


def digital_on_a_mean(dim: int = 30) -> Case:
    start = normal(dim)
    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=1.0,
        drift=0.1,
        diffusion=1.0,
        terminal=lambda x: x.mean(1) > 0,
        start=start,
    )
    x = drawn(start)
    return Case(problem, x, torch.special.ndtr((x.mean(1) + 0.1) * math.sqrt(dim)))


def worst_of_put(dim: int = 8) -> Case:
    start = uniform(dim, 0.8, 1.2)
    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=1.0,
        terminal=lambda x: (1 - x.amin(1)).relu(),
        start=start,
        **assets(0.02, 0.3, 0.02),
    )
    x, levels = drawn(start), torch.linspace(0.01, 1, 1000, dtype=torch.float64)
    scores = ((x / levels[:, None, None]).log() - 0.025) / 0.3
    below = 1 - torch.special.ndtr(scores).prod(2)
    return Case(problem, x, math.exp(-0.02) * torch.trapezoid(below, levels, dim=0))


def geometric_basket(dim: int, correlation: float = 0.5, region: bool = False) -> Case:
    """A call on the geometric mean, which is itself lognormal."""
    root = torch.linalg.cholesky(correlation + (1 - correlation) * torch.eye(dim))
    x = drawn(uniform(dim, 85, 115)) if region else torch.full((1, dim), 100.0)
    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=1.5,
        drift=lambda t, x: 0.04 * x,
        diffusion=drdm.Product(lambda t, x, v, xi: 0.3 * x * (xi @ root.T), dim),
        source=lambda t, x, v: 0.04 * v,
        terminal=lambda x: (x.log().mean(1).exp() - 100).relu(),
        start=drdm.Box(85, 115) if region else x,
    )
    variance = 0.09 * (correlation + (1 - correlation) / dim)
    spot = (x.double().log().mean(1) - 0.75 * (0.09 - variance)).exp()
    return Case(problem, x, black_scholes(spot, 100, 0.04, variance**0.5, 1.5))


def max_call(dim: int) -> Case:
    """The price is the integral over the strike of the chance that some asset ends above it."""
    start, horizon = uniform(dim, 90, 110), 3.0
    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=horizon,
        terminal=lambda x: (x.amax(1) - 100).relu(),
        start=start,
        **assets(-0.05, 0.2, 0.05),
    )
    x, levels = drawn(start, 50), torch.arange(100, 1500, 0.5, dtype=torch.float64)
    scores = ((levels[:, None, None] / x).log() + 0.07 * horizon) / (0.2 * math.sqrt(horizon))
    above = -torch.special.log_ndtr(scores).sum(2).expm1()
    return Case(problem, x, math.exp(-0.05 * horizon) * torch.trapezoid(above, levels, dim=0))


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


def best_of_put(dim: int = 25) -> Case:
    """At one point, by quadrature of the maximum's law."""
    volatility, x = torch.linspace(0.1, 0.3, dim), torch.linspace(30, 50, dim)[None]
    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=0.5,
        terminal=lambda x: (65 - x.amax(1)).relu(),
        start=x,
        **assets(0.04, volatility, 0.04),
    )
    level, width = torch.linspace(20, 65, 4501, dtype=torch.float64), volatility * 0.5**0.5
    below = ndtr(((level[:, None] / x).log() - 0.02) / width + width / 2).prod(1)
    return Case(problem, x, torch.trapezoid(below, level) * math.exp(-0.02))


def call_spread(dim: int = 60) -> Case:
    """On a weighted sum of normal prices that share one factor."""
    loadings = torch.cat([torch.eye(dim), torch.full((dim, 1), 0.5)], 1) * 4
    weights, start = torch.linspace(-0.5, 1.5, dim) / 30, uniform(dim, 20, 60)
    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=2.0,
        diffusion=loadings,
        terminal=lambda x: (x @ weights - 38).clamp(0, 5),
        start=start,
    )
    x, spread = drawn(start), (weights @ loadings).norm() * 2**0.5
    z = (x @ weights - torch.tensor([[38.0], [43.0]])) / spread
    calls = spread * (z * ndtr(z) + torch.exp(-z * z / 2) / math.tau**0.5)
    return Case(problem, x, calls[0] - calls[1])


def correlated(dim: int, correlation: float, volatility: float) -> drdm.Product:
    root = volatility * torch.linalg.cholesky(torch.eye(dim).lerp(torch.ones(1), correlation))
    return drdm.Product(lambda t, x, v, xi: x * (xi @ root.T), dim)


def spread_of_eleven() -> Case:
    """Deng, Li and Zhou's one asset against ten, as QuantLib's test suite has it."""
    problem = drdm.ParabolicProblem(
        dim=11,
        horizon=91 / 365,
        terminal=lambda x: (12 * x[:, 0] - x.sum(1) - 10).relu(),
        start=10.0,
        **assets(0.05, 0.3, 0.05, diffusion=correlated(11, 0.4, 0.3)),
    )
    return Case(problem, torch.full((1, 11), 10.0), 5.368907)


def smoothed_call(dim: int = 10) -> Case:
    """On the geometric mean, with its kink rounded. The answer is by quadrature."""
    rounded = torch.nn.functional.softplus
    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=1.0,
        terminal=lambda x: rounded(x.log().mean(1).exp() - 100),
        start=drdm.Box(90, 110),
        **assets(0.05, 0.2, 0.05),
    )
    x, z = drawn(uniform(dim, 90, 110)), torch.linspace(-7, 7, 2001)
    means = torch.exp(x.log().mean(1, keepdim=True) + 0.03 + 0.2 * z / math.sqrt(dim))
    return Case(problem, x, rounded(means - 100) @ (z * z / -2).softmax(0) / math.exp(0.05))


CASES: Builders = {
    "book_of_calls_d40": book_of_calls,
    "digital_on_a_mean_d30": digital_on_a_mean,
    "worst_of_put_d8": worst_of_put,
    "max_call_d100": partial(max_call, 100),
    "geometric_basket_d3": partial(geometric_basket, 3),
    "geometric_baskets_d3": partial(geometric_basket, 3, 0.9, True),
    "digital_d1": partial(digital_on_a_mean, 1),
    "digital_on_a_mean_d2": partial(digital_on_a_mean, 2),
    "worst_of_put_d3": partial(worst_of_put, 3),
    "weighted_digital_d12": weighted_digital,
    "two_factors_d50": two_factors,
    "ladder_of_spots_d20": ladder_of_spots,
    "distant_basket_d10": distant_basket,
    "geometric_basket_d100": partial(geometric_basket, 100),
    "geometric_baskets_d4": partial(geometric_basket, 4, 0.3, True),
    "max_call_d5": partial(max_call, 5),
    "spread_of_eleven": spread_of_eleven,
    "smoothed_call_d10": smoothed_call,
    "best_of_put_d25": best_of_put,
    "call_spread_d60": call_spread,
}
