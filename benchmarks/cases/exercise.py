"""Options with early exercise."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import drdm_fast as drdm

from .base import Builders, Case, assets, in_dimensions
from .baskets import correlated
from .events import market


def put(spot: float, strike: float, horizon: float, dates: Any = None, **market: Any) -> Any:
    return drdm.ParabolicProblem(
        dim=1,
        horizon=horizon,
        terminal=lambda x: (strike - x).relu(),
        exercise=lambda t, x: (strike - x).relu(),
        exercise_times=dates,
        start=spot,
        **market,
    )


def longstaff_schwartz(dates: int = 0) -> Case:
    times = torch.arange(1, dates + 1) / dates if dates else None
    problem = put(36, 40, 1.0, times, **assets(0.06, 0.2, 0.06))
    return Case(problem, torch.tensor([[36.0]]), 4.478 if dates else 4.4867)


def put_with_greeks() -> Case:
    """From QuantLib's issue 779. The answers come from a binomial tree."""
    spot, strike, rate, dividend, volatility = 7.050932, 7.672765, 0.132976, 0.012945, 0.214675
    horizon, steps = 601 / 365, 8000
    h = horizon / steps
    up, growth = torch.tensor(
        [volatility * h**0.5, (rate - dividend) * h], dtype=torch.float64
    ).exp()
    chance = (growth - 1 / up) / (up - 1 / up)
    # Two more nodes than the spot needs leave its neighbours at t = 0.
    prices = spot * up ** torch.arange(-steps - 2, steps + 3, 2)
    values = (strike - prices).relu()
    for _ in range(steps):
        prices = prices[:-1] * up
        held = torch.lerp(values[:-1], values[1:], chance) * torch.e ** (-rate * h)
        values = held.maximum(strike - prices)
    slopes, width = values.diff() / prices.diff(), (prices[2] - prices[0]) / 2
    greeks = {"gradient": slopes.mean(), "gamma": slopes.diff() / width}
    problem = put(spot, strike, horizon, **assets(rate - dividend, volatility, rate))
    return Case(problem, torch.tensor([[spot]]), values[1], greeks)


def bermudan(dim: int) -> Case:
    def payoff(x: torch.Tensor) -> torch.Tensor:
        return (x.amax(1) - 100).relu()

    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=3.0,
        terminal=payoff,
        exercise=lambda t, x: payoff(x),
        exercise_times=torch.arange(1, 10) / 3,
        start=100.0,
        **assets(-0.05, 0.2, 0.05),
    )
    return Case(problem, torch.full((1, dim), 100.0), sum(BERMUDAN[dim]) / 2)


# Becker, Cheridito and Jentzen's 95% intervals, by dimension.
BERMUDAN = {2: (13.880, 13.910), 5: (26.138, 26.174), 10: (38.300, 38.367), 50: (69.560, 69.945)}


def quiet_american_put() -> Case:
    """QuantLib's issue 2749. At a volatility of 0.1%, the value is made on the first day."""
    problem = put(100, 100, 180 / 365, **assets(0.03, 0.001, 0.05))
    return Case(problem, torch.tensor([[100.0]]), 6.1312e-4)


def geometric_american() -> Case:
    """Sirignano and Spiliopoulos's call on a geometric mean, which a tree can price."""

    def payoff(x: Tensor) -> Tensor:
        return (x.log().mean(1).exp() - 100).relu()

    problem = drdm.ParabolicProblem(
        dim=7,
        horizon=2.0,
        drift=lambda t, x: -0.02 * x,
        diffusion=correlated(7, 0.75, 0.25),
        terminal=payoff,
        exercise=lambda t, x: payoff(x),
        start=100.0,
    )
    return Case(problem, torch.full((1, 7), 100.0), 10.260)


def put_payoff(x: Tensor) -> Tensor:
    return (100 - x.log().mean(1).exp()).relu()


def _by_convolution(
    spot: float,
    years: float,
    dates: int,
    exponent: Callable[[np.ndarray], np.ndarray],
    rate: float,
    cut: dict[int, float],
) -> float:
    """A put that may be exercised on evenly spaced dates, by Fourier's transform in log x.

    `exponent(w)` is that of the log price's characteristic function for a year. On the dates in
    `cut`, the price then falls by a share.
    """
    y = math.log(spot) + (np.arange(2**15) - 2**14) / 2**11
    w, payoff = 2 * np.pi * np.fft.rfftfreq(len(y), 2**-11), np.maximum(100 - np.exp(y), 0)
    step, v = np.exp((exponent(w) - rate) * years / dates), payoff
    for date in reversed(range(dates)):
        v = np.fft.irfft(np.fft.rfft(v) * step)
        if date in cut:
            v = np.interp(y + math.log1p(-cut[date]), y, v)
        v = np.maximum(v, payoff) if date else v
    return float(v[2**14])


def dividend_put(dim: int) -> Case:
    """Bermudan, on a geometric mean, with dividends on two of its exercise dates."""
    problem = drdm.ParabolicProblem(
        **market(dim, 0.06, 0.3),
        horizon=1.0,
        discount=0.06,
        start=100.0,
        terminal=put_payoff,
        exercise=put_payoff,
        exercise_times=torch.arange(1, 9) / 8,
        events=[drdm.Event([0.25, 0.75], move=lambda x: 0.98 * x)],
    )
    exact = _by_convolution(
        100, 1, 8, lambda w: 0.015j * w - 0.045 / dim * w**2, 0.06, {2: 0.02, 6: 0.02}
    )
    return Case(problem, torch.full((1, dim), 100.0), exact)


def jumping_put(dim: int, dates: int | None) -> Case:
    """With early exercise and jumps that all assets share. Any time is 2000 dates."""
    growth = 0.05 - 0.3 * math.expm1(-0.25 + 0.02)
    problem = drdm.ParabolicProblem(
        **market(dim, growth, 0.2),
        horizon=1.0,
        discount=0.05,
        start=100.0,
        terminal=put_payoff,
        exercise=put_payoff,
        exercise_times=dates and torch.arange(1, 1 + dates) / dates,
        jumps=drdm.Jumps(0.3, lambda t, x, z: x * (0.2 * z - 0.25).exp()),
    )

    def exponent(w: np.ndarray) -> np.ndarray:
        jumps = 0.3 * np.expm1(-0.25j * w - 0.02 * w**2)
        return 1j * w * (growth - 0.02) - 0.02 / dim * w**2 + jumps

    exact = _by_convolution(100, 1, dates or 2000, exponent, 0.05, {})
    return Case(problem, torch.full((1, dim), 100.0), exact)


CASES: Builders = {
    **in_dimensions(dividend_put, 1, 5),
    **in_dimensions(jumping_put, 1, dates=None),
    **in_dimensions(jumping_put, 2, 5, dates=6),
    "american_put": longstaff_schwartz,
    "put_50_dates": partial(longstaff_schwartz, 50),
    "put_with_greeks": put_with_greeks,
    **{f"bermudan_d{dim}": partial(bermudan, dim) for dim in BERMUDAN},
    "quiet_american_put": quiet_american_put,
    "geometric_american_d7": geometric_american,
}
