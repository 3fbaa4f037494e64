"""Trading and hedging."""

import math

import numpy as np
import torch
from torch import Tensor

import drdm_fast as drdm

from .base import Builders, Case, black_scholes, drawn, normal, uniform
from .control_answers import integrated, on_a_grid, riccati, softened


def liquidation(dim: int = 10) -> Case:
    """Almgren and Chriss's sale of up to a million shares of each stock in five days."""
    impact = (2.5e-6 * torch.linspace(0.5, 2, dim)).diag()
    daily, eye = 0.95 * torch.linspace(1.3, 0.7, dim), torch.eye(dim)
    risk = 1e-6 * daily.outer(daily) * (0.4 + 0.6 * eye)
    matrices = {"a": 0 * eye, "b": -eye, "q": risk, "r": impact, "g": 2 * impact}
    return riccati(matrices, 5.0, 0.0, drawn(uniform(dim, 0, 1e6)), drdm.Box(0.0, 1e6))


def uncertain_volatility() -> Case:
    """The least price of Pooley, Forsyth and Vetzal's butterfly, with their value."""

    def butterfly(x: Tensor) -> Tensor:
        return math.exp(-0.025) * (10 - (x - 100).abs()).relu()

    problem = drdm.ControlProblem(
        dim=1,
        horizon=0.25,
        control_dim=1,
        control_bounds=(0.15, 0.25),
        drift=lambda t, x: 0.1 * x,
        diffusion=lambda t, x, u: u * x,
        terminal=butterfly,
        start=100.0,
    )
    return Case(problem, torch.full((1, 1), 100.0), 2.2977)


def sale_with_prices(stocks: int = 5) -> Case:
    """Cartea and Jaimungal's revenue from selling, with holdings and prices as the state."""
    cost, impact = 1e-3 * torch.linspace(1, 3, stocks), 1e-3
    low, high = (torch.tensor(pair).repeat_interleave(stocks) for pair in ([0, 20.0], [2e3, 30.0]))

    def revenue(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return (u * (x[:, stocks:] - cost * u) - 0.01 * x[:, :stocks].square()).sum(1)

    problem = drdm.ControlProblem(
        dim=2 * stocks,
        horizon=1.0,
        control_dim=stocks,
        maximize=True,
        drift=lambda t, x, u: -torch.cat([u, impact * u], 1),
        diffusion=torch.tensor([0.0, 2.0]).repeat_interleave(stocks),
        running_cost=revenue,
        terminal=lambda x: (x[:, :stocks] * (x[:, stocks:] - 0.1 * x[:, :stocks])).sum(1),
        start=drdm.Box(low, high),
    )
    last = torch.full((stocks,), -0.1)
    form = integrated(lambda t, p: (impact + 2 * p).square() / (4 * cost) - 0.01, last, 1.0).float()
    x = low + (high - low) * drawn(uniform(2 * stocks, 0, 1))
    held, prices = x.chunk(2, 1)
    best = -(impact + 2 * form) * held / (2 * cost)
    return Case(problem, x, (held * (prices + form * held)).sum(1), {"control": best})


def dearest_calls(dim: int = 6) -> Case:
    """The highest price of a book of calls, whose volatilities are only known to lie in a range."""
    problem = drdm.ControlProblem(
        dim=dim,
        horizon=1.0,
        control_dim=dim,
        control_bounds=(0.1, 0.2),
        maximize=True,
        diffusion=drdm.Diagonal(lambda t, x, u: x * u),
        terminal=lambda x: (x - 100).relu().sum(1),
        start=drdm.Box(90.0, 110.0),
    )
    x = drawn(uniform(dim, 90, 110))
    return Case(problem, x, black_scholes(x, 100, 0, 0.2, 1).sum(1))


def market_making(dim: int = 6) -> Case:
    """Avellaneda and Stoikov's bids and offers, for inventories that flow and do not jump."""

    def flows(u: Tensor) -> Tensor:
        return 4 * torch.exp(-1.5 * u)

    problem = drdm.ControlProblem(
        dim=dim,
        horizon=1.0,
        control_dim=2 * dim,
        maximize=True,
        drift=lambda t, x, u: flows(u[:, :dim]) - flows(u[:, dim:]),
        diffusion=1.0,
        running_cost=lambda t, x, u: (u * flows(u)).sum(1) - 0.1 * x.square().sum(1),
        terminal=lambda x: -0.05 * x.square().sum(1),
        start=drdm.Box(-4.0, 4.0),
    )

    def hamiltonian(x: np.ndarray, p: np.ndarray) -> np.ndarray:
        return 16 / (3 * math.e) * np.cosh(1.5 * p) - 0.1 * x**2

    one = on_a_grid(hamiltonian, lambda x: -0.05 * x**2, (-10, 10), 1.0, 1.0, 1000)
    x = drawn(uniform(dim, -4, 4))
    return Case(problem, x, one(x).sum(1))


def hedging() -> Case:
    """Henderson's investor with exponential utility, who holds a put on something untraded."""
    aversion, premium, noise, correlation = 0.5, 0.3, 0.8, 0.7
    apart, start = (1 - correlation**2) ** 0.5, uniform(2, -1, 1)

    def shock(t: Tensor, x: Tensor, u: Tensor, xi: Tensor) -> Tensor:
        untraded = noise * (correlation * xi[:, 0] + apart * xi[:, 1])
        return torch.stack([u[:, 0] * xi[:, 0], untraded], 1)

    problem = drdm.ControlProblem(
        dim=2,
        horizon=1.0,
        control_dim=1,
        maximize=True,
        drift=lambda t, x, u: [premium * u[:, 0], 0.0],
        diffusion=drdm.Product(shock, 2),
        terminal=lambda x: -torch.exp(-aversion * (x[:, 0] + (-x[:, 1]).relu())),
        start=start,
    )
    x, heat = drawn(start), 1 / (aversion * apart**2)
    worth = softened(lambda y: (-y).relu(), x[:, 1] - noise * correlation * premium, noise, heat)
    return Case(problem, x, -torch.exp(-aversion * (x[:, 0] + worth) - premium**2 / 2))


def root_impact(dim: int = 6) -> Case:
    """Selling shares whose price gives way by the root of the rate of sale."""
    impacts, start = torch.linspace(1e-3, 3e-3, dim), uniform(dim, 5e3, 1e4)
    problem = drdm.ControlProblem(
        dim=dim,
        horizon=2.0,
        control_dim=dim,
        drift=lambda t, x, u: -u,
        diffusion=0.0,
        running_cost=lambda t, x, u: (impacts * u.abs() ** 1.5 + 5e-4 * x.abs() ** 1.5).sum(1),
        terminal=lambda x: 4e-3 * (x.abs() ** 1.5).sum(1),
        start=start,
    )
    factors = integrated(lambda t, a: 5e-4 - a**3 / impacts**2 / 2, 4e-3 + 0 * impacts, 2.0).float()
    x = drawn(start)
    return Case(problem, x, x**1.5 @ factors, {"control": x * (factors / impacts) ** 2})


def signals(assets: int = 5) -> Case:
    """Gârleanu and Pedersen's trader, who follows fading forecasts at a cost for each trade."""
    eye, zero = torch.eye(assets), torch.zeros(assets, assets)
    risk = 0.7 * eye + 0.3
    matrices = {
        "a": torch.block_diag(zero, -torch.linspace(0.3, 2, assets).diag()),
        "b": torch.cat([eye, zero]),
        "q": torch.cat([torch.cat([risk, -eye], 1), torch.cat([-eye, zero], 1)]) / 2,
        "r": risk / 10,
        "g": torch.block_diag(zero, zero),
    }
    start, noise = normal(2 * assets), torch.tensor([0.0, 1.0]).repeat_interleave(assets)
    return riccati(matrices, 3.0, noise, drawn(start), start)


def passport() -> Case:
    """A call on a trading account, in units of the stock (Andersen, Andreasen and
    Brotherton-Ratcliffe, 1998)."""
    problem = drdm.ControlProblem(
        dim=1,
        horizon=1.0,
        control_dim=1,
        control_bounds=(-1.0, 1.0),
        maximize=True,
        diffusion=lambda t, x, u: 0.3 * (u - x),
        terminal=lambda x: x.relu(),
        start=drdm.Box(-0.2, 0.2),
    )
    x, below = drawn(uniform(1, -0.2, 0.2)), torch.special.ndtr
    z = 0.15 - x.abs().log1p() / 0.3
    tail = z * below(z) + (-z.square() / 2).exp() / (2 * math.pi) ** 0.5
    return Case(problem, x, x.relu() + (below(z) - (1 + x.abs()) * below(z - 0.3) + 0.3 * tail) / 2)


def untraded_claim() -> Case:
    """Exponential utility of a wealth plus a claim on an index that is only correlated with the
    stock (Musiela and Zariphopoulou, 2004)."""

    def shock(t: Tensor, x: Tensor, u: Tensor, xi: Tensor) -> Tensor:
        return torch.stack([0.25 * u[:, 0] * xi[:, 0], 0.5 * (0.6 * xi[:, 0] + 0.8 * xi[:, 1])], 1)

    problem = drdm.ControlProblem(
        dim=2,
        horizon=2.0,
        control_dim=1,
        maximize=True,
        drift=lambda t, x, u: torch.cat([0.075 * u, 0 * u], 1),
        diffusion=drdm.Product(shock, 2),
        terminal=lambda x: -torch.exp(-x[:, 0] - x[:, 1].tanh()),
        start=drdm.Box(-0.5, 0.5),
    )
    x = drawn(uniform(2, -0.5, 0.5))
    price = softened(torch.tanh, x[:, 1] - 0.6 * 0.3 * 0.5 * 2, 0.5**0.5, 1 / 0.8**2)
    return Case(problem, x, -torch.exp(-x[:, 0] - price.flatten() - 0.3**2))


CASES: Builders = {
    "sale_with_prices_d10": sale_with_prices,
    "dearest_calls_d6": dearest_calls,
    "hedging": hedging,
    "root_impact_d6": root_impact,
    "signals_d10": signals,
    "market_making_d6": market_making,
    "liquidation_d10": liquidation,
    "uncertain_volatility": uncertain_volatility,
    "passport": passport,
    "untraded_claim": untraded_claim,
}
