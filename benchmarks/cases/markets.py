"""Control problems: markets, networks and vehicles."""

import math

import numpy as np
import torch
from torch import Tensor

import drdm_fast as drdm

from .base import Builders, Case, drawn, normal, uniform
from .steering_answers import by_shooting, integrated, on_a_grid, riccati, softened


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


def no_leverage() -> Case:
    """An investor with a risk aversion of 1.5, who would borrow but may not."""
    problem = drdm.ControlProblem(
        dim=1,
        horizon=15.0,
        control_dim=2,
        control_bounds=([0.0, 0.0], [1.0, 2.0]),
        maximize=True,
        discount=0.02,
        drift=lambda t, x, u: x * (0.01 + 0.07 * u[:, :1] - u[:, 1:]),
        diffusion=lambda t, x, u: 0.18 * x * u[:, :1],
        running_cost=lambda t, x, u: -2 * (x * u[:, 1:]).rsqrt(),
        terminal=lambda x: -16 * x.rsqrt(),
        start=drdm.Box(2e4, 1e5),
    )
    rate, x = (0.02 + (0.08 - 0.75 * 0.18**2) / 2) / 1.5, drawn(uniform(1, 2e4, 1e5))
    annuity = 1 / rate + (4 - 1 / rate) * math.exp(-15 * rate)
    control = torch.tensor([1.0, 1 / annuity]).expand(len(x), 2)
    return Case(problem, x, -2 * annuity**1.5 * x.rsqrt(), {"control": control})


def reinsurer() -> Case:
    """The share of the risks that an insurer with exponential utility keeps, and its investment."""
    problem = drdm.ControlProblem(
        dim=1,
        horizon=4.0,
        control_dim=2,
        control_bounds=([0.0, -math.inf], [1.0, math.inf]),
        maximize=True,
        drift=lambda t, x, u: 0.03 * x - 0.1 + 0.4 * u[:, :1] + 0.05 * u[:, 1:],
        diffusion=drdm.Product(lambda t, x, u, xi: u[:, 0] * xi[:, 0] + u[:, 1] * xi[:, 1] / 4, 2),
        terminal=lambda x: -torch.exp(-0.6 * x),
        start=drdm.Box(0.0, 4.0),
    )
    slope, x = 0.6 * math.exp(0.12), drawn(uniform(1, 0, 4))
    level = 2 * (0.4**2 + 0.2**2) - 0.1 * (slope - 0.6) / 0.03
    control = torch.tensor([0.4, 0.8]).expand(len(x), 2) / slope
    return Case(problem, x, -torch.exp(-slope * x - level), {"control": control})


def supply_chain(dim: int = 25) -> Case:
    """Stocks in a row, each filled from the one before, with a price on every shipment."""
    eye = torch.eye(dim)
    matrices = {"a": -eye / 10, "b": eye - torch.ones(dim - 1).diag(1), "q": eye, "g": eye / 2}
    costs = torch.linspace(0.5, 2, dim).diag()
    return riccati(matrices | {"r": costs}, 3.0, 0.5, drawn(normal(dim, 2)), normal(dim, 2))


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


def lander() -> Case:
    """Height and speed under gravity and drag, with a bounded thrust that burns fuel."""
    low, high = torch.tensor([8.0, -3.0]), torch.tensor([12.0, -1.0])

    def drift(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return torch.stack([x[:, 1], u[:, 0] - 1.6 - 0.02 * x[:, 1] * x[:, 1].abs()], 1)

    problem = drdm.ControlProblem(
        dim=2,
        horizon=5.0,
        control_dim=1,
        control_bounds=(0.0, 3.0),
        drift=drift,
        diffusion=0.0,
        running_cost=lambda t, x, u: u[:, 0] + u[:, 0] ** 2 / 5,
        terminal=lambda x: 2 * x.square().sum(1),
        start=drdm.Box(low, high),
    )
    return by_shooting(problem, low + (high - low) * drawn(uniform(2, 0, 1), 16), 100)


def phases(dim: int = 10) -> Case:
    """Noisy oscillators that should stay near a phase of 0, under bounded torques."""
    problem = drdm.ControlProblem(
        dim=dim,
        horizon=2.0,
        control_dim=dim,
        control_bounds=(-0.8, 0.8),
        drift=lambda t, x, u: 0.4 - x.sin() / 2 + u,
        diffusion=0.4,
        running_cost=lambda t, x, u: (1 - x.cos() + u.square() / 2).sum(1),
        terminal=0.0,
        start=drdm.Box(-1.5, 1.5),
    )

    def hamiltonian(x: np.ndarray, p: np.ndarray) -> np.ndarray:
        u = np.clip(-p, -0.8, 0.8)
        return (0.4 - np.sin(x) / 2 + u) * p + 1 - np.cos(x) + u**2 / 2

    one = on_a_grid(hamiltonian, np.zeros_like, (-6, 6), 0.4, 2.0, 800)
    x = drawn(uniform(dim, -1.5, 1.5))
    return Case(problem, x, one(x).sum(1))


def goodwill(dim: int = 12) -> Case:
    """Nerlove and Arrow's advertising, for products whose sales follow the seasons."""
    decays, start = torch.linspace(0.2, 1.0, dim), uniform(dim, 1, 3)
    problem = drdm.ControlProblem(
        dim=dim,
        horizon=2.0,
        control_dim=dim,
        control_bounds=(0.0, math.inf),
        maximize=True,
        drift=lambda t, x, u: u - decays * x,
        diffusion=lambda t, x: 0.2 * x,
        running_cost=lambda t, x, u: ((1 + (math.pi * t).sin() / 2) * x - u**3 / 3).sum(1),
        terminal=lambda x: x.sum(1) / 2,
        start=start,
    )

    def rate(t: float, y: Tensor) -> Tensor:
        return torch.stack([1 + math.sin(math.pi * t) / 2 - decays * y[0], 2 / 3 * y[0] ** 1.5])

    slopes, levels = integrated(rate, torch.tensor([[0.5], [0.0]]).repeat(1, dim), 2.0).float()
    x = drawn(start)
    return Case(problem, x, x @ slopes + levels.sum(), {"control": slopes.sqrt().expand_as(x)})


CASES: Builders = {
    "cake_d3": cake,
    "no_leverage": no_leverage,
    "reinsurer": reinsurer,
    "supply_chain_d25": supply_chain,
    "emission_cap_d40": emission_cap,
    "lander": lander,
    "phases_d10": phases,
    "goodwill_d12": goodwill,
}
