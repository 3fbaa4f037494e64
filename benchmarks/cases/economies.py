"""Consumption, growth, harvests and policy."""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

import drdm_fast as drdm

from .base import Builders, Case, drawn, normal, uniform
from .control_answers import integrated, on_a_grid, softened


def firm_investment(horizon: float = 90.0) -> Case:
    """Discounted profit from capital that wears out, as in EconPDEs.jl. It is linear in capital."""
    problem = drdm.ControlProblem(
        dim=1,
        horizon=horizon,
        control_dim=1,
        maximize=True,
        drift=lambda t, x, u: u - x / 10,
        diffusion=0.0,
        running_cost=lambda t, x, u: torch.exp(-t / 20) * (x / 5 - u * (1 + u / 2)),
        terminal=lambda x: 0 * x[:, 0],
        start=drdm.Box(0.0, 5.0),
    )
    t, x = torch.linspace(0, horizon, 10**4, dtype=torch.float64), drawn(uniform(1, 0, 5))
    worth = -4 / 3 * torch.expm1(0.15 * (t - horizon))
    level = torch.trapezoid(torch.exp(-t / 20) * (worth - 1).square() / 2, t)
    return Case(problem, x, worth[0] * x + level, {"control": 0 * x + float(worth[0]) - 1})


def consumption() -> Case:
    """Merton's investor with logarithmic utility, who chooses amounts and not shares."""
    problem = drdm.ControlProblem(
        dim=1,
        horizon=5.0,
        control_dim=2,
        control_bounds=([-math.inf, 0.0], math.inf),
        maximize=True,
        drift=lambda t, x, u: 0.02 * x + 0.05 * u[:, :1] - u[:, 1:],
        diffusion=drdm.Diagonal(lambda t, x, u: 0.25 * u[:, :1]),
        running_cost=lambda t, x, u: u[:, 1].log(),
        terminal=lambda x: x.log(),
        start=drdm.Box(50.0, 150.0),
    )
    x = drawn(uniform(1, 50, 150))
    value = 6 * (x / 6).log() + (0.02 + 0.02) * (5 + 25 / 2)
    return Case(problem, x, value, {"control": x * torch.tensor([0.8, 1 / 6])})


def consumer(aversion: float, horizon: float, shares: bool, least: float | None = None) -> Case:
    """Merton's investor with power utility, who chooses `shares` of the wealth or else amounts.
    The utility may be clamped at the `least` consumption."""

    def utility(c: Tensor) -> Tensor:
        return (c if least is None else c.clamp(min=least)) ** (1 - aversion) / (1 - aversion)

    def amounts(x: Tensor, u: Tensor) -> Tensor:
        return u * x if shares else u

    problem = drdm.ControlProblem(
        dim=1,
        horizon=horizon,
        control_dim=2,
        control_bounds=([-math.inf, 0.0], math.inf),
        maximize=True,
        discount=0.04,
        drift=lambda t, x, u: 0.02 * x[:, 0] + amounts(x, u) @ x.new_tensor([0.05, -1.0]),
        diffusion=lambda t, x, u: 0.2 * amounts(x, u)[:, 0],
        running_cost=lambda t, x, u: utility(amounts(x, u)[:, 1]),
        terminal=utility if horizon < math.inf else None,
        start=drdm.Box(0.5, 2.0),
    )
    rate = (0.04 - (1 - aversion) * (0.02 + 0.0625 / (2 * aversion))) / aversion
    annuity, x = 1 / rate + (1 - 1 / rate) * math.exp(-rate * horizon), drawn(uniform(1, 0.5, 2))
    control = torch.tensor([1.25 / aversion, 1 / annuity]) * (x**0 if shares else x)
    return Case(problem, x, annuity**aversion * utility(x), {"control": control})


def growth(dim: int = 4) -> Case:
    """Ramsey's model for several regions. It has a closed form, as the risk aversion equals the
    share of capital."""
    power, yields, start = 0.4, torch.linspace(0.3, 0.6, dim), uniform(dim, 2, 6)
    problem = drdm.ControlProblem(
        dim=dim,
        horizon=8.0,
        control_dim=dim,
        control_bounds=(0.0, math.inf),
        maximize=True,
        discount=0.04,
        drift=lambda t, x, u: yields * x.clamp(min=0) ** power - 0.06 * x - u,
        diffusion=lambda t, x: 0.1 * x,
        running_cost=lambda t, x, u: (u ** (1 - power)).sum(1) / (1 - power),
        terminal=lambda x: 2 * (x.clamp(min=0) ** (1 - power)).sum(1) / (1 - power),
        start=start,
    )

    def rate(t: float, y: Tensor) -> Tensor:
        loss = 0.04 + (1 - power) * (0.06 + 0.005 * power)
        first = power * y[0] ** (1 - 1 / power) - loss * y[0]
        return torch.stack([first, yields.sum() * y[0] - 0.04 * y[1]])

    (factor, level), x = integrated(rate, torch.tensor([2.0, 0.0]), 8.0).tolist(), drawn(start)
    value = factor * (x ** (1 - power)).sum(1) / (1 - power) + level
    return Case(problem, x, value, {"control": x * factor ** (-1 / power)})


def exponential_consumer() -> Case:
    """Merton's consumer with a constant absolute risk aversion, and no bounds."""
    problem = drdm.ControlProblem(
        dim=1,
        horizon=10.0,
        control_dim=2,
        maximize=True,
        drift=lambda t, x, u: 0.03 * x + 0.06 * u[:, :1] - u[:, 1:],
        diffusion=lambda t, x, u: 0.2 * u[:, :1],
        running_cost=lambda t, x, u: -torch.exp(-u[:, 1]),
        terminal=lambda x: -torch.exp(-x),
        start=drdm.Box(2.0, 10.0),
    )

    def rate(t: float, y: Tensor) -> Tensor:  # v = −exp(−a·x − b)
        a, b = y
        return torch.stack([0.03 * a - a**2, a * (a.log() - 1 - b) + 0.045])

    (a, b), x = integrated(rate, torch.tensor([1.0, 0.0]), 10.0).tolist(), drawn(uniform(1, 2, 10))
    control = torch.cat([0 * x + 1.5 / a, a * x + b - math.log(a)], 1)
    return Case(problem, x, -torch.exp(-a * x - b), {"control": control})


def retiree() -> Case:
    """Young's least chance of outliving one's money, with a constant spending and hazard."""
    total = 0.02 + 0.04 + 0.2**2 / 2
    power = (total + (total**2 - 4 * 0.02 * 0.04) ** 0.5) / 0.04
    problem = drdm.ControlProblem(
        dim=1,
        horizon=math.inf,
        discount=0.04,
        control_dim=1,
        drift=lambda t, x, u: 0.02 * x + 0.04 * u - 1,
        diffusion=lambda t, x, u: 0.2 * u,
        domain=drdm.Box(0.0, 50.0),
        boundary=drdm.Faces(1.0, 0.0),
        start=drdm.Box(5.0, 25.0),
    )
    x = drawn(uniform(1, 5, 25))
    return Case(problem, x, (1 - x / 50) ** power, {"control": (50 - x) / (power - 1)})


def cake(dim: int = 3) -> Case:
    """Stocks of uncertain size that are used up, with the root of each rate as its reward."""
    noises, start = torch.linspace(0.1, 0.3, dim), uniform(dim, 500, 1500)
    problem = drdm.ControlProblem(
        dim=dim,
        horizon=6.0,
        control_dim=dim,
        control_bounds=(0.0, math.inf),
        maximize=True,
        discount=0.1,
        drift=lambda t, x, u: -u,
        diffusion=lambda t, x: noises * x,
        running_cost=lambda t, x, u: 2 * u.sqrt().sum(1),
        terminal=lambda x: 2 * x.sqrt().sum(1),
        start=start,
    )
    rates, x = 0.2 + noises**2 / 4, drawn(start)
    annuities = 1 / rates + (1 - 1 / rates) * torch.exp(-6 * rates)
    return Case(problem, x, 2 * (annuities * x).sqrt().sum(1), {"control": x / annuities})


def ramsey() -> Case:
    """Optimal growth, where capital's share equals the risk aversion, so that v has a formula."""
    problem = drdm.ControlProblem(
        dim=1,
        horizon=25.0,
        control_dim=1,
        control_bounds=(0.0, math.inf),
        maximize=True,
        discount=0.04,
        drift=lambda t, x, u: x**0.4 - 0.08 * x - u,
        diffusion=lambda t, x: 0.1 * x,
        running_cost=lambda t, x, u: u**0.6 / 0.6,
        terminal=lambda x: 2 * x**0.6 / 0.6,
        start=drdm.Box(2.0, 12.0),
    )

    def rate(t: float, y: Tensor) -> Tensor:  # v = a·x^0.6/0.6 + b
        a, b = y
        return torch.stack([0.4 * a**-1.5 - (0.04 + 0.6 * (0.08 + 0.002)) * a, a - 0.04 * b])

    (a, b), x = integrated(rate, torch.tensor([2.0, 0.0]), 25.0).tolist(), drawn(uniform(1, 2, 12))
    return Case(problem, x, a * x**0.6 / 0.6 + b, {"control": x * a**-2.5})


def fishery() -> Case:
    """Logarithmic utility of the catch, in tonnes, from a stock with Gompertz's growth."""
    level = math.log(5e4)
    problem = drdm.ControlProblem(
        dim=1,
        horizon=12.0,
        control_dim=1,
        control_bounds=(0.0, math.inf),
        maximize=True,
        drift=lambda t, x, u: 0.3 * x * (level - x.log()) - u,
        diffusion=lambda t, x: 0.1 * x,
        running_cost=lambda t, x, u: u.log(),
        terminal=lambda x: 2 * x.log(),
        start=drdm.Box(1e4, 4e4),
    )

    def rate(t: float, y: Tensor) -> Tensor:
        return torch.stack([1 - 0.3 * y[0], y[0] * (0.3 * level - 0.005) - 1 - y[0].log()])

    slope, rest = integrated(rate, torch.tensor([2.0, 0.0]), 12.0).tolist()
    x = drawn(uniform(1, 1e4, 4e4))
    return Case(problem, x, slope * x.log() + rest, {"control": x / slope})


def harvest() -> Case:
    """Clark's fleet, which fishes at full effort or not at all, from a logistic stock."""
    problem = drdm.ControlProblem(
        dim=1,
        horizon=5.0,
        control_dim=1,
        control_bounds=(0.0, 1.0),
        maximize=True,
        drift=lambda t, x, u: x * (1 - x - u),
        diffusion=lambda t, x: 0.3 * x,
        running_cost=lambda t, x, u: u * x,
        terminal=lambda x: x / 2,
        start=drdm.Box(0.1, 1.2),
    )

    def hamiltonian(y: np.ndarray, p: np.ndarray) -> np.ndarray:  # in y = log x
        return (0.955 - np.exp(y)) * p + np.maximum(np.exp(y) - p, 0)

    one = on_a_grid(hamiltonian, lambda y: np.exp(y) / 2, (-5, 1.5), 0.3, 5.0)
    x = drawn(uniform(1, 0.1, 1.2))
    return Case(problem, x, one(x.log()))


def dividends() -> Case:
    """Jeanblanc and Shiryaev's firm, which pays at a bounded rate until it is ruined."""
    gain, most, rate = 1.0, 1.5, 0.2

    def roots(drift: float) -> tuple[float, float]:
        width = (drift**2 + 2 * rate) ** 0.5
        return -drift + width, -drift - width

    (up, down), fall = roots(gain), roots(gain - most)[1]
    joint = most / rate + 1 / fall  # the value where paying begins
    switch = math.log((1 - joint * down) / (1 - joint * up)) / (up - down)
    size = joint / (math.exp(up * switch) - math.exp(down * switch))

    def lasting(x: Tensor) -> Tensor:
        below, above = x.clamp(max=switch), (x - switch).relu()
        return size * ((up * below).exp() - (down * below).exp()) + (fall * above).expm1() / fall

    problem = drdm.ControlProblem(
        dim=1,
        horizon=3.0,
        control_dim=1,
        control_bounds=(0.0, most),
        maximize=True,
        drift=lambda t, x, u: gain - u,
        diffusion=1.0,
        running_cost=lambda t, x, u: torch.exp(-rate * t) * u,
        terminal=lambda x: math.exp(-3 * rate) * lasting(x),
        domain=drdm.Box(0.0, math.inf),
        boundary=0.0,
        start=drdm.Box(0.1, 4.0),
    )
    x = drawn(uniform(1, 0.1, 4))
    return Case(problem, x, lasting(x))


def central_bank(dim: int = 5) -> Case:
    """A discounted linear-quadratic problem with no horizon, and two instruments."""
    from scipy.linalg import solve_continuous_are

    a = 0.3 * drawn(normal(dim), dim, seed=7) - 0.7 * torch.eye(dim)
    b = drawn(normal(2), dim, seed=8)
    problem = drdm.ControlProblem(
        dim=dim,
        horizon=math.inf,
        discount=0.2,
        control_dim=2,
        drift=lambda t, x, u: x @ a.T + u @ b.T,
        diffusion=0.3,
        running_cost=lambda t, x, u: x.square().sum(1) + u.square().sum(1),
        start=normal(dim),
    )
    shifted = (a - 0.1 * torch.eye(dim)).double().numpy()
    form = torch.tensor(solve_continuous_are(shifted, b.numpy(), np.eye(dim), np.eye(2))).float()
    x = drawn(normal(dim))
    value = (x @ form * x).sum(1) + 0.09 * form.trace() / 0.2
    return Case(problem, x, value, {"control": -x @ form @ b})


def abatement() -> Case:
    """A century of emissions, of which a share is abated, against a damage that grows fast."""
    problem = drdm.ControlProblem(
        dim=1,
        horizon=100.0,
        control_dim=1,
        control_bounds=(0.0, 1.0),
        drift=lambda t, x, u: 0.03 * (1 - u) - 0.002 * x,
        diffusion=0.08,
        running_cost=lambda t, x, u: 3 * u**2.6 + 0.2 * x.exp(),
        terminal=lambda x: 4 * x.exp(),
        start=drdm.Box(0.8, 1.6),
    )

    def hamiltonian(x: np.ndarray, p: np.ndarray) -> np.ndarray:
        u = np.minimum(np.maximum(p / 260, 0) ** (1 / 1.6), 1)
        return (0.03 * (1 - u) - 0.002 * x) * p + 3 * u**2.6 + 0.2 * np.exp(x)

    one = on_a_grid(hamiltonian, lambda x: 4 * np.exp(x), (-2, 6), 0.08, 100.0, 800)
    x = drawn(uniform(1, 0.8, 1.6))
    return Case(problem, x, one(x))


def emission_cap(dim: int = 40) -> Case:
    """Firms that abate at a quadratic cost, and pay a fine for their total above a cap."""
    start = uniform(dim, 0, 0.3)

    def fine(total: Tensor) -> Tensor:
        return torch.nn.functional.softplus(total - 0.5, beta=4)

    problem = drdm.ControlProblem(
        dim=dim,
        horizon=1.0,
        control_dim=dim,
        drift=lambda t, x, u: -u,
        diffusion=0.8,
        running_cost=lambda t, x, u: u.square().sum(1) / 2,
        terminal=lambda x: fine(x.sum(1) / dim**0.5),
        start=start,
    )
    x = drawn(start)
    return Case(problem, x, softened(fine, x.sum(1) / dim**0.5, 0.8, 0.64))


CASES: Builders = {
    "exponential_consumer": exponential_consumer,
    "consumer": partial(consumer, 2.0, 10.0, shares=True),
    "consumer_in_amounts": partial(consumer, 2.0, 30.0, shares=False),
    "clamped_consumer": partial(consumer, 5.0, 20.0, shares=True, least=1e-8),
    "lasting_consumer": partial(consumer, 2.0, math.inf, shares=True),
    "growth_d4": growth,
    "cake_d3": cake,
    "emission_cap_d40": emission_cap,
    "retiree": retiree,
    "central_bank_d5": central_bank,
    "harvest": harvest,
    "fishery": fishery,
    "dividends": dividends,
    "firm_investment": firm_investment,
    "consumption": consumption,
    "abatement": abatement,
    "ramsey": ramsey,
}
