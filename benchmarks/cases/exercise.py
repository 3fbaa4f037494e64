"""Options with early exercise."""

from functools import partial
from typing import Any

import torch

import drdm_fast as drdm

from .base import Builders, Case, assets

# Becker, Cheridito and Jentzen's 95% intervals, by dimension.
BERMUDAN = {2: (13.880, 13.910), 5: (26.138, 26.174), 10: (38.300, 38.367), 50: (69.560, 69.945)}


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


CASES: Builders = {
    "american_put": longstaff_schwartz,
    "put_50_dates": partial(longstaff_schwartz, 50),
    "put_with_greeks": put_with_greeks,
    **{f"bermudan_d{dim}": partial(bermudan, dim) for dim in BERMUDAN},
}
