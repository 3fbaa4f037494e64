"""Investors and insurers, whose formulas make no sense for a wealth or a variance below 0."""

import math
from functools import partial

import torch
from torch import Tensor

import drdm_fast as drdm

from .base import Builders, Case, drawn, uniform
from .steering_answers import integrated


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


def long_only(assets: int = 12) -> Case:
    """Merton's investor with a risk aversion of 2, who consumes and may not sell short."""
    from scipy.optimize import nnls

    sizes = torch.linspace(0.15, 0.35, assets)
    root = torch.linalg.cholesky(sizes.outer(sizes) * (0.4 + 0.6 * torch.eye(assets)))
    premia = 0.04 + 0.02 * torch.arange(assets).sin()
    problem = drdm.ControlProblem(
        dim=1,
        horizon=10.0,
        control_dim=assets + 1,
        control_bounds=(0.0, math.inf),
        maximize=True,
        discount=0.03,
        drift=lambda t, x, u: x[:, 0] * (0.02 + u[:, 1:] @ premia - u[:, 0]),
        diffusion=drdm.Product(
            lambda t, x, u, xi: x[:, 0] * (u[:, 1:] @ root * xi).sum(1), noise_dim=assets
        ),
        running_cost=lambda t, x, u: -1 / (u[:, 0] * x[:, 0]),
        terminal=lambda x: -1 / x,
        start=drdm.Box(50.0, 200.0),
    )
    target = torch.linalg.solve(root, premia / 2)
    shares = torch.tensor(nnls(root.T.double().numpy(), target.double().numpy())[0]).float()
    rate = (0.03 + 0.02 + float(shares @ premia - (shares @ root).square().sum())) / 2
    annuity, x = 1 / rate + (1 - 1 / rate) * math.exp(-10 * rate), drawn(uniform(1, 50, 200))
    control = torch.cat([torch.tensor([1 / annuity]), shares]).expand(len(x), -1)
    return Case(problem, x, -(annuity**2) / x, {"control": control})


def insurer() -> Case:
    """Browne's least chance of ruin, for a surplus of which any amount may be invested."""
    rate = (0.2 + (0.2**2 + 0.5**2 * (0.06 / 0.2) ** 2) ** 0.5) / 0.5**2
    problem = drdm.ControlProblem(
        dim=1,
        horizon=math.inf,
        control_dim=1,
        drift=lambda t, x, u: 0.2 + 0.06 * u,
        diffusion=drdm.Product(lambda t, x, u, xi: 0.2 * u * xi[:, :1] + 0.5 * xi[:, 1:], 2),
        domain=drdm.Box(0.0, 4.0),
        boundary=drdm.Faces(1.0, math.exp(-4 * rate)),
        start=drdm.Box(0.2, 2.0),
    )
    x = drawn(uniform(1, 0.2, 2))
    return Case(problem, x, (-rate * x).exp(), {"control": 0 * x + 0.06 / 0.04 / rate})


def floating_rate() -> Case:
    """Logarithmic utility of consumption, with wealth and Vasicek's short rate as the state."""
    low, high = torch.tensor([50.0, 0.0]), torch.tensor([150.0, 0.06])
    problem = drdm.ControlProblem(
        dim=2,
        horizon=10.0,
        control_dim=2,
        control_bounds=([-math.inf, 0.0], math.inf),
        maximize=True,
        drift=lambda t, x, u: [x[:, 0] * x[:, 1] + 0.04 * u[:, 0] - u[:, 1], 0.015 - x[:, 1] / 2],
        diffusion=lambda t, x, u: [0.25 * u[:, 0], 0.01],
        running_cost=lambda t, x, u: u[:, 1].log(),
        terminal=lambda x: x[:, 0].log(),
        start=drdm.Box(low, high),
    )

    def rate(t: float, y: Tensor) -> Tensor:
        weight = 11 - t  # of log wealth
        level = 0.015 * y[0] + weight * 0.16**2 / 2 - math.log(weight) - 1
        return torch.stack([weight - y[0] / 2, level])

    (slope, level), x = integrated(rate, torch.zeros(2), 10.0).tolist(), drawn(uniform(2, 0, 1))
    x = low + (high - low) * x
    control = x[:, :1] * torch.tensor([0.64, 1 / 11])
    return Case(problem, x, 11 * x[:, 0].log() + slope * x[:, 1] + level, {"control": control})


def heston_investor() -> Case:
    """A risk aversion of 4, and a stock with Heston's variance and a premium of twice that."""
    low, high = torch.tensor([0.8, 0.02]), torch.tensor([1.2, 0.08])

    def shock(t: Tensor, x: Tensor, u: Tensor, xi: Tensor) -> Tensor:
        moves = [x[:, 0] * u[:, 0] * xi[:, 0], 0.3 * (0.8 * xi[:, 1] - 0.6 * xi[:, 0])]
        return x[:, 1:].clamp(min=0).sqrt() * torch.stack(moves, 1)

    problem = drdm.ControlProblem(
        dim=2,
        horizon=3.0,
        control_dim=1,
        maximize=True,
        drift=lambda t, x, u: [x[:, 0] * (0.02 + 2 * u[:, 0] * x[:, 1]), 0.08 - 2 * x[:, 1]],
        diffusion=drdm.Product(shock, 2),
        terminal=lambda x: -(x[:, 0] ** -3) / 3,
        start=drdm.Box(low, high),
    )

    def rate(t: float, y: Tensor) -> Tensor:  # v = −x⁻³·exp(y₀·variance + y₁)/3
        slope = 0.045 * y[0] ** 2 - 2 * y[0] - 3 / 8 * (2 - 0.18 * y[0]) ** 2
        return torch.stack([slope, 0.08 * y[0] - 0.06])

    (slope, level), x = integrated(rate, torch.zeros(2), 3.0).tolist(), drawn(uniform(2, 0, 1))
    x = low + (high - low) * x
    value = -(x[:, 0] ** -3) * torch.exp(slope * x[:, 1] + level) / 3
    return Case(problem, x, value, {"control": 0 * x[:, :1] + (2 - 0.18 * slope) / 4})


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


def pension() -> Case:
    """A saver who pays in at a steady rate, with a risk aversion of 3 for the final sum."""
    problem = drdm.ControlProblem(
        dim=1,
        horizon=10.0,
        control_dim=1,
        maximize=True,
        drift=lambda t, x, u: 0.02 * x + 0.04 * u + 1,
        diffusion=lambda t, x, u: 0.2 * u,
        terminal=lambda x: -(x**-2) / 2,
        start=drdm.Box(10.0, 30.0),
    )
    x = drawn(uniform(1, 10, 30))
    total = x - 50 * math.expm1(-0.2)  # with the payments that are still to come
    value = -(total**-2) / 2 * math.exp(-20 * (0.02 + 0.04 / 6))
    return Case(problem, x, value, {"control": total / 3})


def pair_trade() -> Case:
    """Exponential utility of trading a spread that reverts to 0, with wealth and the spread."""
    start = uniform(2, -0.5, 0.5)
    problem = drdm.ControlProblem(
        dim=2,
        horizon=1.0,
        control_dim=1,
        maximize=True,
        drift=lambda t, x, u: -x[:, 1:] * torch.cat([u, torch.ones_like(u)], 1),
        diffusion=drdm.Product(lambda t, x, u, xi: xi * torch.cat([u, 1 + 0 * u], 1) / 2, 1),
        terminal=lambda x: -torch.exp(-x[:, 0]),
        start=start,
    )
    x = drawn(start)  # The exponent is −wealth − 2s·spread² − s²/4, with s the time that is left.
    value = -torch.exp(-x[:, 0] - 2 * x[:, 1] ** 2 - 0.25)
    return Case(problem, x, value, {"control": -8 * x[:, 1:]})


CASES: Builders = {
    "pair_trade": pair_trade,
    "exponential_consumer": exponential_consumer,
    "pension": pension,
    "consumer": partial(consumer, 2.0, 10.0, shares=True),
    "consumer_in_amounts": partial(consumer, 2.0, 30.0, shares=False),
    "clamped_consumer": partial(consumer, 5.0, 20.0, shares=True, least=1e-8),
    "lasting_consumer": partial(consumer, 2.0, math.inf, shares=True),
    "growth_d4": growth,
    "long_only": long_only,
    "insurer": insurer,
    "floating_rate": floating_rate,
    "heston_investor": heston_investor,
}
