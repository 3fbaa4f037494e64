"""Payments, moves and early ends on dates."""

import math
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import drdm_fast as drdm

from .base import Builders, Case, black_scholes, drawn, in_dimensions, uniform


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


def monitored_barrier(dates: int = 50) -> Case:
    """A down-and-out call that is watched on dates (Broadie, Glasserman and Kou, 1997)."""
    problem = drdm.ParabolicProblem(
        **market(1, 0.1, 0.3),
        horizon=0.2,
        discount=0.1,
        start=100.0,
        terminal=lambda x: (x - 100).relu(),
        events=[drdm.Event(torch.arange(1, 1 + dates) * 0.2 / dates, ends=lambda x: x <= 95)],
    )
    y = math.log(95) + (np.arange(2**16) - 2**15 + 0.5) / 2**13
    w, v = 2 * np.pi * np.fft.rfftfreq(len(y), 2**-13), np.clip(np.exp(y) - 100, 0, 500)
    for _ in range(dates):
        step = np.exp((0.055j * w - 0.045 * w**2 - 0.1) * 0.2 / dates)
        v = np.fft.irfft(np.fft.rfft(v * (y > math.log(95))) * step)
    return Case(problem, torch.tensor([[100.0]]), np.interp(math.log(100), y, v))


def coupon_bond(dim: int) -> Case:
    """Under a sum of Vasicek's rates. It pays at once, and twice within a day of its end."""
    times, x = [0.0, 1.0, 2.0, 3.0, 4.0, 4.999, 4.99999, 5.0], drawn(uniform(dim, 0, 0.1))
    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=5.0,
        drift=lambda x: 0.5 * (0.04 - x),
        diffusion=0.03,
        discount=lambda x: x.mean(1),
        start=drdm.Box(0, 0.1),
        events=[drdm.Event(times, pays=0.05)],
        terminal=1.0,
    )

    def bond(t: float) -> Tensor:
        b, variance = 2 * -math.expm1(-t / 2), 0.03**2 / dim
        return ((0.04 - 2 * variance) * (b - t) - variance * b**2 / 2 - b * x.mean(1)).exp()

    return Case(problem, x, bond(5) + 0.05 * sum(map(bond, times)))


def forward_start() -> Case:
    """The strike is set at half a year, when the volatility changes too."""
    prices = torch.tensor([1.0, 0.0])
    problem = drdm.ParabolicProblem(
        dim=2,
        horizon=1.0,
        drift=lambda x: 0.03 * x * prices,
        diffusion=lambda t, x: torch.where(t <= 0.5, 0.4, 0.2) * x * prices,
        discount=0.03,
        start=[100.0, 100.0],
        events=[drdm.Event(0.5, move=lambda x: x[:, :1].expand(-1, 2))],
        terminal=lambda x: (x[:, 0] - x[:, 1]).relu(),
    )
    exact = black_scholes(torch.tensor(100.0), 100, 0.03, 0.2, 0.5)
    return Case(problem, torch.full((1, 2), 100.0), exact)


def cliquet(dim: int = 10) -> Case:
    """Each quarter it pays the assets' mean return, each floored at 0 and capped at 8%."""
    times = torch.arange(1, 9) / 4
    reset = drdm.Event(
        times, pays=lambda x: (x - 1).clamp(0, 0.08).mean(1), move=lambda x: 0 * x + 1
    )
    problem = drdm.ParabolicProblem(
        **market(dim, 0.03, 0.25),
        horizon=2.0,
        discount=0.03,
        events=[reset],
        terminal=0.0,
        start=drdm.Box(0.9, 1.1),
    )

    def spread(x: Tensor) -> Tensor:
        return black_scholes(x, 1, 0.03, 0.25, 0.25) - black_scholes(x, 1.08, 0.03, 0.25, 0.25)

    x = drawn(uniform(dim, 0.9, 1.1))
    later = spread(torch.tensor(1.0)) * (-0.03 * times[:-1]).exp().sum()
    return Case(problem, x, spread(x).mean(1) + later)


CASES: Builders = {
    "monitored_barrier": monitored_barrier,
    **in_dimensions(coupon_bond, 1, 10),
    "forward_start": forward_start,
    "cash_dividend": cash_dividend,
    "monthly_asian_d1": partial(monthly_asian, 1),
    "monthly_asian_d20": partial(monthly_asian, 20),
    "autocall": autocall,
    "cliquet_d10": cliquet,
}
