"""Options and bonds on a few factors."""

import math
from functools import partial

import torch
from torch import Tensor
from torch.special import ndtr

import drdm_fast as drdm

from .base import Builders, Case, assets, black_scholes, drawn, uniform


def call() -> Case:
    start = uniform(1, 60, 140)
    problem = drdm.ParabolicProblem(
        dim=1,
        horizon=1.0,
        terminal=lambda x: (x - 100).relu(),
        start=start,
        **assets(0.05, 0.2, 0.05),
    )
    x = drawn(start)
    upper = ((x / 100).log() + 0.07) / 0.2
    gamma = torch.exp(-upper.square() / 2) / (math.sqrt(2 * math.pi) * 0.2 * x)
    greeks = {"gradient": torch.special.ndtr(upper), "gamma": gamma}
    return Case(problem, x, black_scholes(x, 100, 0.05, 0.2, 1.0), greeks)


def heston() -> Case:
    """Fang and Oosterlee's test case, whose variance reaches 0."""
    correlation = -0.5711

    def drift(t: Tensor, x: Tensor, v: Tensor) -> Tensor:
        reversion = 1.5768 * (0.0398 - x[:, 1:].relu())
        return torch.cat([torch.zeros_like(reversion), reversion], 1)

    mixing = torch.tensor([[1, 0.5751 * correlation], [0, 0.5751 * math.sqrt(1 - correlation**2)]])

    def shock(t: Tensor, x: Tensor, v: Tensor, xi: Tensor) -> Tensor:
        levels = torch.cat([x[:, :1], torch.ones_like(t)], 1)
        return levels * x[:, 1:].relu().sqrt() * (xi @ mixing)

    x = torch.tensor([[100, 0.0175]])
    problem = drdm.ParabolicProblem(
        dim=2,
        horizon=1.0,
        drift=drift,
        diffusion=drdm.Product(shock, 2),
        terminal=lambda x: (x[:, 0] - 100).relu(),
        start=x,
    )
    return Case(problem, x, 5.785155)


def far_call() -> Case:
    """About one path in 200 ends in the money."""
    x = torch.tensor([[100.0]])
    problem = drdm.ParabolicProblem(
        dim=1,
        horizon=1.0,
        diffusion=drdm.Diagonal(lambda t, x, v: 0.2 * x),
        terminal=lambda x: (x - 165).relu(),
        start=x,
    )
    return Case(problem, x, black_scholes(x.double(), 165, 0.0, 0.2, 1.0))


def scaled_call(unit: float, volatility: float, horizon: float) -> Case:
    start = uniform(1, 0.7 * unit, 1.3 * unit)
    problem = drdm.ParabolicProblem(
        dim=1,
        horizon=horizon,
        terminal=lambda x: (x - unit).relu(),
        start=start,
        **assets(0.03, volatility, 0.03),
    )
    x = drawn(start)
    return Case(problem, x, black_scholes(x.double(), unit, 0.03, volatility, horizon))


def stepped_volatility() -> Case:
    """The volatility is five times as high for four days."""
    x = torch.tensor([[50.0]])
    problem = drdm.ParabolicProblem(
        dim=1,
        horizon=1.0,
        diffusion=lambda t, x: x * torch.where((t > 0.41) & (t < 0.421), 1.0, 0.2),
        terminal=lambda x: (x - 55).relu(),
        start=x,
    )
    return Case(problem, x, black_scholes(x, 55, 0.0, math.sqrt(0.04 * 0.989 + 0.011), 1.0))


def geometric_asian() -> Case:
    """One noise for two coordinates. The second gathers the logarithm of the first."""
    x = torch.tensor([[100.0, 0.0]])
    problem = drdm.ParabolicProblem(
        dim=2,
        horizon=1.0,
        drift=lambda t, x: torch.stack([0.05 * x[:, 0], x[:, 0].log()], 1),
        diffusion=lambda t, x: x * x.new_tensor([0.3, 0.0]),
        source=lambda t, x, v: 0.05 * v,
        terminal=lambda x: (x[:, 1].exp() - 100).relu(),
        start=x,
    )
    spot = x[:, 0].double() * math.exp((0.05 - 0.045) / 2 + 0.015 - 0.05)
    return Case(problem, x, black_scholes(spot, 100, 0.05, 0.3 / 3**0.5, 1.0))


def exchange_option() -> Case:
    """Margrabe's formula, for two assets with a correlation of 0.6."""
    loadings, start = torch.tensor([[0.3, 0.0], [0.12, 0.16]]), uniform(2, 80, 120)
    problem = drdm.ParabolicProblem(
        dim=2,
        horizon=1.0,
        diffusion=drdm.Product(lambda t, x, v, xi: x * (xi @ loadings.T), 2),
        terminal=lambda x: (x[:, 0] - x[:, 1]).relu(),
        start=start,
    )
    x, volatility = drawn(start), float(loadings.diff(dim=0).norm())
    return Case(problem, x, x[:, 1] * black_scholes(x[:, 0] / x[:, 1], 1, 0, volatility, 1.0))


def second_moment() -> Case:
    """The second moment of a square-root process, in units of thousands and of days."""
    rate, level, sigma, days, start = 0.01, 4000.0, 3.0, 200.0, uniform(1, 500, 9000)
    problem = drdm.ParabolicProblem(
        dim=1,
        horizon=days,
        drift=lambda t, x: rate * (level - x),
        diffusion=drdm.Diagonal(lambda t, x, v: sigma * x.relu().sqrt()),
        terminal=lambda x: x[:, 0].square(),
        start=start,
    )
    x, left = drawn(start), math.exp(-rate * days)
    variance = sigma**2 / rate * (x * (left - left**2) + level * (1 - left) ** 2 / 2)
    return Case(problem, x, (level + (x - level) * left).square() + variance)


def butterfly() -> Case:
    """A narrow spread, a month from expiry."""
    start, legs = uniform(1, 1.05, 1.15), ((1, 1.09), (-2, 1.1), (1, 1.11))
    problem = drdm.ParabolicProblem(
        dim=1,
        horizon=1 / 12,
        terminal=lambda x: (0.01 - (x - 1.1).abs()).relu(),
        start=start,
        **assets(0.02, 0.08, 0.02),
    )
    x = drawn(start)
    return Case(
        problem, x, sum(n * black_scholes(x.double(), k, 0.02, 0.08, 1 / 12) for n, k in legs)
    )


def negative_rate_call() -> Case:
    """QuantLib's pull request 2728, at spots on both sides of the exercise boundary."""
    x = torch.arange(78.0, 83.0)[:, None]
    problem = drdm.ParabolicProblem(
        dim=1,
        horizon=3.0,
        terminal=lambda x: (x - 80).relu(),
        exercise=lambda t, x: (x - 80).relu(),
        start=x,
        **assets(-0.05, 0.03, -0.05),
    )
    return Case(problem, x, [0.01590, 0.06567, 0.26597, 1.0, 2.0])


def square_root_bond(dim: int = 6) -> Case:
    """The short rate is the sum of Cox–Ingersoll–Ross factors."""
    speed, level, volatility, horizon, start = 0.8, 0.02, 0.15, 5.0, uniform(dim, 0.005, 0.04)
    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=horizon,
        drift=lambda t, x: speed * (level - x),
        diffusion=lambda t, x: volatility * x.clamp(min=0).sqrt(),
        source=lambda t, x, v: x.sum(1, True) * v,
        terminal=lambda x: x.new_ones(len(x)),
        start=start,
    )
    root = math.sqrt(speed**2 + 2 * volatility**2)
    below = (root + speed) * math.expm1(root * horizon) + 2 * root
    factor = (2 * root * math.exp((root + speed) * horizon / 2) / below) ** (
        2 * speed * level / volatility**2
    )
    x = drawn(start)
    return Case(
        problem, x, factor**dim * torch.exp(-2 * math.expm1(root * horizon) / below * x.sum(1))
    )


def many_factor_bond(dim: int = 35) -> Case:
    """A bond whose short rate is a sum of Vasicek factors."""
    rates, sigma, years = torch.linspace(0.1, 1.5, dim), 0.006, 10.0
    start = uniform(dim, -0.01, 0.012)
    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=years,
        drift=lambda t, x: -rates * x,
        diffusion=sigma,
        source=lambda t, x, v: x.sum(1, keepdim=True) * v,
        terminal=lambda x: torch.full_like(x[:, 0], 100.0),
        start=start,
    )
    x, duration = drawn(start), -torch.expm1(-rates * years) / rates
    variance = (sigma / rates) ** 2 * (years - duration - rates * duration**2 / 2)
    return Case(problem, x, 100 * torch.exp(variance.sum() / 2 - x @ duration))


def corner_digital() -> Case:
    """It pays if three assets all end above their strikes."""
    volatility, start = torch.tensor([0.15, 0.25, 0.4]), uniform(3, 90, 130)
    problem = drdm.ParabolicProblem(
        dim=3,
        horizon=1.5,
        terminal=lambda x: (x > 100).all(1),
        start=start,
        **assets(0.0, volatility, 0.0),
    )
    x, width = drawn(start), volatility * 1.5**0.5
    return Case(problem, x, ndtr((x / 100).log() / width - width / 2).prod(1))


CASES: Builders = {
    "exchange_option": exchange_option,
    "square_root_bond_d6": square_root_bond,
    "call_in_millions": partial(scaled_call, 1e6, 0.2, 1 / 52),
    "wild_call": partial(scaled_call, 1e-3, 0.8, 10.0),
    "stepped_volatility": stepped_volatility,
    "geometric_asian": geometric_asian,
    "square_root_bond_d2": partial(square_root_bond, 2),
    "call_1d": call,
    "heston": heston,
    "far_call": far_call,
    "negative_rate_call": negative_rate_call,
    "second_moment": second_moment,
    "butterfly": butterfly,
    "corner_digital": corner_digital,
    "many_factor_bond_d35": many_factor_bond,
}
