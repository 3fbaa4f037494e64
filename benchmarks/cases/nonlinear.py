"""Equations whose coefficients read v or its gradient."""

import math
from functools import partial

import torch
from torch import Tensor

import drdm_fast as drdm

from .base import Builders, Case, assets, drawn, normal, uniform


def burgers(viscosity: float = 0.01 / math.pi, horizon: float = 1.0) -> Case:
    """From −sin πx, by the Cole–Hopf formula."""
    start = uniform(1, -1, 1)
    problem = drdm.ParabolicProblem(
        dim=1,
        horizon=horizon,
        drift=lambda t, x, v: -v,
        diffusion=math.sqrt(2 * viscosity),
        terminal=lambda x: -torch.sin(math.pi * x),
        start=start,
    )
    x, y = drawn(start), torch.linspace(-4, 4, 16001, dtype=torch.float64)
    action = torch.cos(math.pi * y) / math.pi + (x - y).square() / (2 * horizon)
    return Case(problem, x, (-action / (2 * viscosity)).softmax(1) @ -torch.sin(math.pi * y))


def qlp2a(dim: int) -> Case:
    problem, x = drdm.problems.get("qlp2a", dim), torch.linspace(-1, 1, 101).outer(torch.ones(dim))
    assert problem.exact is not None
    return Case(problem, x, problem.exact(0.0, x))


def fisher_front(dim: int = 20) -> Case:
    """Ablowitz and Zeppetella's travelling wave of the Fisher–KPP equation, along the diagonal."""

    def wave(x: Tensor, elapsed: float = 0.0) -> Tensor:
        return torch.sigmoid(5 * elapsed / 6 - x.sum(1) / math.sqrt(6 * dim)).square()

    start = normal(dim, 3.0)
    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=2.0,
        diffusion=2**0.5,
        source=lambda t, x, v: v * (v - 1),
        terminal=wave,
        start=start,
    )
    x = drawn(start)
    return Case(problem, x, wave(x, 2.0))


def cole_hopf(dim: int, weight: float = 3.0) -> Case:
    """A quadratic gradient source with a quadratic terminal function."""
    start = uniform(dim, -1, 1)
    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=1.0,
        diffusion=1.0,
        gradient_source=lambda t, x, z: weight / 2 * z.square().sum(1),
        terminal=lambda x: x.square().sum(1),
        start=start,
    )
    x, wider = drawn(start), 1 + 2 * weight
    return Case(problem, x, x.square().sum(1) / wider + dim * math.log(wider) / (2 * weight))


def two_rates(dim: int = 100) -> Case:
    """Han, Jentzen and E's call spread, with borrowing at 6% and lending at 4%."""

    def funding(t: Tensor, x: Tensor, v: Tensor, z: Tensor) -> Tensor:
        stock = 5 * z.sum(1, keepdim=True)
        return 0.04 * v + 0.02 * stock.minimum(v)

    def spread(x: Tensor) -> Tensor:
        best = x.amax(1)
        return (best - 120).relu() - 2 * (best - 150).relu()

    x = torch.full((1, dim), 100.0)
    market = assets(0.06, 0.2, 0.0)
    market.update(source=None, gradient_source=funding)
    return Case(
        drdm.ParabolicProblem(dim=dim, horizon=0.5, terminal=spread, start=x, **market), x, 21.299
    )


def default_risk(dim: int) -> Case:
    """Neufeld, Schmocker and Wu's claim on the least of many assets, whose issuer may default.

    v is nearly always below 25, where the equation is linear, so a quadrature gives it to 2e-5.
    The values by multilevel Picard iteration, 23.3587 and 21.8822 for 100 and 1000 assets, are
    lower by 1.5e-3 and 3e-3. That is the bias of twelve Euler steps.
    """

    def loss(t: Tensor, x: Tensor, v: Tensor) -> Tensor:
        intensity = (0.2 - 0.0072 * (v - 25)).clamp(0.02, 0.2)
        return (0.02 + intensity / 3) * v

    market = assets(0.00125, 0.15, 0.0, source=loss)
    problem = drdm.ParabolicProblem(
        dim=dim, horizon=1 / 3, terminal=lambda x: x.amin(1), start=30.0, **market
    )
    levels = torch.linspace(10, 35, 5001, dtype=torch.float64)
    scores = ((30 / levels).log() - 0.01 / 3) / (0.15 / math.sqrt(3))
    least = 10 + torch.trapezoid(torch.special.ndtr(scores) ** dim, levels)
    return Case(problem, torch.full((1, dim), 30.0), least * math.exp(-0.26 / 9))


def porous_medium() -> Case:
    """∂t u = ∂xx(k·u^1.2) in metres and seconds, between two ages of Barenblatt's profile."""
    k, width = 1.1e-9, 0.01

    def profile(x: Tensor, age: float = 1.0) -> Tensor:
        stretch = age ** (1 / 2.2)
        return (1 - (x / (width * stretch)).square()).relu() ** 5 / stretch

    problem = drdm.ParabolicProblem(
        dim=1,
        horizon=width**2 / (8.8 * k),
        diffusion=lambda t, x, v: math.sqrt(2.4 * k) * v.clamp(min=1e-6) ** 0.1,
        gradient_source=lambda t, x, v, z: -0.1 * z * z / v.clamp(min=1e-6),
        terminal=profile,
        start=drdm.Box(-0.02, 0.02),
    )
    x = drawn(uniform(1, -0.02, 0.02))
    return Case(problem, x, profile(x, 4.0))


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


def strong_control(weight: float = 40.0, dim: int = 100) -> Case:
    """By Cole–Hopf, v = −log E[exp(−weight·g)]/weight, where |x|²/4 has a gamma law."""
    x, half = torch.zeros(1, dim), torch.linspace(1e-3, 4 * dim, 10**5, dtype=torch.float64)
    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=1.0,
        diffusion=2**0.5,
        start=x,
        gradient_source=lambda t, x, v, z: weight / 2 * z.square().sum(1),
        terminal=lambda x: torch.log(0.5 + x.square().sum(1) / 2),
    )
    law = ((dim / 2 - 1) * half.log() - half).log_softmax(0)
    return Case(problem, x, -(law - weight * torch.log(0.5 + 2 * half)).logsumexp(0) / weight)


CASES: Builders = {
    "fisher_front_d20": fisher_front,
    "viscous_burgers": lambda: burgers(0.05, 0.6),
    "two_rates": two_rates,
    "strong_control_40": strong_control,
    "fisher_front_d1": partial(fisher_front, 1),
    "fisher_front_d3": partial(fisher_front, 3),
    "long_burgers": partial(burgers, 0.02, 3.0),
    "cole_hopf_d1": partial(cole_hopf, 1, 20.0),
    "cole_hopf_d2": partial(cole_hopf, 2),
    "burgers_shock": burgers,
    "qlp2a_d2": partial(qlp2a, 2),
    "qlp2a_d10": partial(qlp2a, 10),
    "cole_hopf_d20": partial(cole_hopf, 20),
    "porous_medium": porous_medium,
    **{f"default_risk_d{dim}": partial(default_risk, dim) for dim in (100, 1000)},
    "risk_averse_sum_d200": risk_averse_sum,
    "sine_gordon_d15": sine_gordon,
}
