"""Problems that no default was tuned on. Replace one here if it is ever used for tuning."""

import math

import torch
from torch import Tensor
from torch.special import ndtr

import drdm_fast as drdm

from .base import Builders, Case, assets, black_scholes, drawn, normal, uniform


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


def cooling_plate() -> Case:
    """Steel, in metres and seconds, with its rim held at 300 K."""
    sides, diffusivity = torch.tensor([0.2, 0.05]), 1.2e-5

    def mode(x: Tensor) -> Tensor:
        return torch.sin(math.pi * x / sides).prod(1)

    problem = drdm.ParabolicProblem(
        dim=2,
        horizon=30.0,
        diffusion=math.sqrt(2 * diffusivity),
        domain=drdm.Box(0 * sides, sides),
        boundary=300.0,
        terminal=lambda x: 300 + 500 * mode(x),
        start=drdm.Box(0 * sides, sides),
    )
    x, decay = drawn(uniform(2, 0, 1)) * sides, diffusivity * (math.pi / sides).square().sum()
    return Case(problem, x, 300 + 500 * mode(x) * torch.exp(-30 * decay))


def liouville() -> Case:
    """Δv = −1.28·eᵛ on a disc. Of its two solutions, the lower is the stable one."""
    problem = drdm.EllipticProblem(
        dim=2, domain=drdm.Ball(1.0), diffusion=2**0.5, source=lambda x, v: -1.28 * v.exp()
    )
    x = drawn(uniform(2, -0.7, 0.7))
    return Case(problem, x, 2 * torch.log(1.25 / (1 + x.square().sum(1) / 4)))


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


def risk_averse_sum(dim: int = 200) -> Case:
    """The certainty equivalent of a sum of cosines, at one point, by quadrature."""
    x, z = drawn(normal(dim), 1), torch.linspace(-8, 8, 801, dtype=torch.float64)
    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=1.0,
        diffusion=1.0,
        gradient_source=lambda t, x, v, z: z.square().sum(1) / 2,
        terminal=lambda x: x.cos().sum(1) / 4,
        start=x,
    )
    means = torch.exp(-torch.cos(x.T + z) / 4) @ (z * z / -2).softmax(0)
    return Case(problem, x, -means.log().sum())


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


def sine_gordon(dim: int = 15) -> Case:
    """With the forcing that makes 1 + e⁻ᵗ·(the mean of xᵢ·sin xᵢ₊₁) its solution."""

    def wave(t: Tensor | float, x: Tensor) -> Tensor:
        return (x * x.roll(-1, 1).sin()).mean(1, keepdim=True) * torch.exp(-t + 0 * x[:, :1])

    def source(t: Tensor, x: Tensor, v: Tensor) -> Tensor:
        return v.sin() - torch.sin(1 + wave(t, x)) - 1.5 * wave(t, x)

    start = normal(dim, 1.5)
    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=1.0,
        diffusion=1.0,
        source=source,
        terminal=lambda x: 1 + wave(1.0, x),
        start=start,
    )
    x = drawn(start)
    return Case(problem, x, 1 + wave(0.0, x))


CASES: Builders = {
    "second_moment": second_moment,
    "butterfly": butterfly,
    "cooling_plate": cooling_plate,
    "liouville": liouville,
    "corner_digital": corner_digital,
    "best_of_put_d25": best_of_put,
    "risk_averse_sum_d200": risk_averse_sum,
    "many_factor_bond_d35": many_factor_bond,
    "call_spread_d60": call_spread,
    "sine_gordon_d15": sine_gordon,
}
