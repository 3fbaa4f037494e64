"""Dates, jumps, mixed edges, initial values and infinite horizons."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

import drdm_fast as drdm

from .base import Builders, Case, black_scholes, drawn, normal, uniform


def market(dim: int, growth: Any, volatility: Any) -> dict[str, Any]:
    return {"dim": dim, "drift": lambda x: growth * x, "diffusion": lambda x: volatility * x}


def call_on_logarithm(mean: Tensor, variance: float, strike: float) -> Tensor:
    """E(exp Y − strike)⁺ for a normal Y."""
    return black_scholes((mean + variance / 2).exp(), strike, 0.0, variance**0.5, 1.0)


def cash_dividend() -> Case:
    """An American call that is exercised on the eve of a dividend, if at all; by quadrature."""

    def payoff(x: Tensor) -> Tensor:
        return (x - 2800).relu()

    problem = drdm.ParabolicProblem(
        **market(1, 0.0, 0.2),
        horizon=28 / 365,
        start=2900.0,
        terminal=payoff,
        exercise=payoff,
        events=[drdm.Event(27 / 365, move=lambda x: x - 40)],
    )
    return Case(problem, torch.tensor([[2900.0]]), 124.303)


def monthly_asian(assets: int, rate: float = 0.05, volatility: float = 0.3) -> Case:
    """A call on the geometric mean over assets and fixings, which the last coordinate gathers."""
    times, prices = torch.arange(1, 13) / 12, torch.tensor([1.0] * assets + [0.0])

    def start(n: int, generator: torch.Generator) -> Tensor:
        return uniform(assets + 1, 90, 110)(n, generator) * prices

    def fixed(x: Tensor) -> Tensor:
        return x + (1 - prices) * x[:, :-1].log().mean(1, keepdim=True) / 12

    problem = drdm.ParabolicProblem(
        **market(assets + 1, rate * prices, volatility * prices),
        horizon=1.0,
        discount=rate,
        start=start,
        events=[drdm.Event(times, move=fixed)],
        terminal=lambda x: (x[:, -1].exp() - 100).relu(),
    )
    x = drawn(start)
    mean = x[:, :-1].log().mean(1) + (rate - volatility**2 / 2) * times.mean()
    variance = volatility**2 / assets * float(times.minimum(times[:, None]).mean())
    return Case(problem, x, math.exp(-rate) * call_on_logarithm(mean, variance, 100))


def autocall(dim: int = 5) -> Case:
    """Repaid with 8% a year once the worst asset is above 1; by ten million exact paths."""
    root = torch.linalg.cholesky(0.5 + 0.5 * torch.eye(dim))

    def called(x: Tensor) -> Tensor:
        return x.amin(1, keepdim=True) >= 1

    repayment = drdm.Event(
        torch.arange(1, 7) / 2, pays=lambda t, x: (1 + 0.08 * t) * called(x), ends=called
    )
    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=3.0,
        drift=lambda x: 0.03 * x,
        diffusion=lambda x: 0.25 * x[:, :, None] * root,
        discount=0.03,
        start=1.0,
        events=[repayment],
        terminal=lambda x: torch.where(x.amin(1) >= 0.7, 1.0, x.amin(1)),
    )
    return Case(problem, torch.ones(1, dim), 0.78311)


def jumping_call(dim: int, rate: float = 0.5, mean: float = -0.2, spread: float = 0.25) -> Case:
    """On the geometric mean of assets that jump together, each by its own factor (Merton, 1976)."""
    growth, x = 0.05 - rate * math.expm1(mean + spread**2 / 2), drawn(uniform(dim, 85, 115))
    problem = drdm.ParabolicProblem(
        **market(dim, growth, 0.25),
        horizon=1.0,
        discount=0.05,
        start=drdm.Box(85, 115),
        jumps=drdm.Jumps(rate, lambda t, x, z: x * (mean + spread * z).exp(), noise_dim=dim),
        terminal=lambda x: (x.log().mean(1).exp() - 100).relu(),
    )
    centre, exact = x.double().log().mean(1) + growth - 0.25**2 / 2, 0 * x[:, 0]
    for n in range(int(rate + 10 * rate**0.5) + 20):
        chance = math.exp(n * math.log(rate) - rate - math.lgamma(n + 1))
        variance = (0.25**2 + n * spread**2) / dim
        exact = exact + chance * call_on_logarithm(centre + n * mean, variance, 100)
    return Case(problem, x, math.exp(-0.05) * exact)


def wave_number(rate: float) -> float:
    """The least k with k·tan k = rate."""
    k = 1.0
    for _ in range(100):
        k = (k + math.atan2(rate, k)) / 2
    return k


def cooling_slab() -> Case:
    """Insulated at 0 and cooled at 1; by its series."""
    problem = drdm.InitialValueProblem(
        dim=1,
        horizon=1.0,
        diffusion=2**0.5,
        initial=1.0,
        domain=drdm.Box(0, 1),
        start=drdm.Box(0, 1),
        boundary=drdm.Faces(low=drdm.Flux(0.0), high=drdm.Robin(2.0)),
    )
    return Case(problem, torch.tensor([[0.0], [1.0]]), [0.369556, 0.175201])


def cooling_cube(dim: int = 8) -> Case:
    k, x = wave_number(0.5), drawn(uniform(dim, -1, 1))
    problem = drdm.InitialValueProblem(
        dim=dim,
        horizon=0.5,
        diffusion=1.0,
        initial=lambda x: (k * x).cos().prod(1),
        domain=drdm.Box(-1, 1),
        start=drdm.Box(-1, 1),
        boundary=drdm.Robin(0.5),
    )
    return Case(problem, x, (k * x).cos().prod(1) * math.exp(-dim * k**2 / 4))


def torus(dim: int) -> Case:
    """A wave that is carried around. Its formula is spoiled outside the box."""

    def wave(x: Tensor) -> Tensor:
        return ((2 * math.pi * x).sin() + (x - x.clamp(0, 1)).abs()).sum(1)

    problem = drdm.InitialValueProblem(
        dim=dim,
        horizon=0.5,
        drift=0.5,
        diffusion=0.2,
        initial=wave,
        domain=drdm.Box(0, 1),
        start=drdm.Box(0, 1),
        boundary=drdm.Periodic(),
    )
    x = drawn(uniform(dim, 0, 1))
    return Case(problem, x, wave((x + 0.25) % 1) * math.exp(-0.04 * math.pi**2))


def lasting_firm() -> Case:
    problem = drdm.ControlProblem(
        dim=1,
        horizon=math.inf,
        discount=0.05,
        maximize=True,
        control_dim=1,
        drift=lambda t, x, u: u - 0.1 * x,
        diffusion=0.0,
        running_cost=lambda t, x, u: 0.2 * x - u - u**2 / 2,
        start=drdm.Box(0, 5),
    )
    x = drawn(uniform(1, 0, 5))
    return Case(problem, x, 4 * x / 3 + 10 / 9, {"control": torch.full_like(x, 1 / 3)})


def lasting_regulator(dim: int = 20, rate: float = 0.2) -> Case:
    """v = xᵀPx + Tr P/r, with P² + rP = Q."""
    root = drawn(normal(dim), dim, seed=3) / dim**0.5
    q, x = root @ root.T + 0.2 * torch.eye(dim), drawn(uniform(dim, -3, 3))
    sizes, modes = torch.linalg.eigh(q)
    p = modes * ((rate**2 / 4 + sizes).sqrt() - rate / 2) @ modes.T
    problem = drdm.ControlProblem(
        dim=dim,
        horizon=math.inf,
        discount=rate,
        control_dim=dim,
        drift=lambda t, x, u: u,
        diffusion=1.0,
        running_cost=lambda t, x, u: u.square().sum(1) + ((x @ q) * x).sum(1),
        start=drdm.Box(-3, 3),
    )
    return Case(problem, x, ((x @ p) * x).sum(1) + p.trace() / rate, {"control": -x @ p})


CASES: Builders = {
    "cash_dividend": cash_dividend,
    "monthly_asian_d1": partial(monthly_asian, 1),
    "monthly_asian_d20": partial(monthly_asian, 20),
    "autocall": autocall,
    "crash_call_d1": partial(jumping_call, 1),
    "crash_call_d50": partial(jumping_call, 50),
    "cooling_slab": cooling_slab,
    "cooling_cube_d8": cooling_cube,
    "torus_d2": partial(torus, 2),
    "torus_d12": partial(torus, 12),
    "lasting_firm": lasting_firm,
    "lasting_regulator_d20": lasting_regulator,
}
