"""Control problems: nonlinear systems, insurance and investment."""

import math

import numpy as np
import torch
from torch import Tensor

import drdm_fast as drdm

from .base import Builders, Case, drawn, normal, uniform
from .steering_answers import by_shooting, on_a_grid, riccati


def lockdown() -> Case:
    """The susceptible and the infected shares of a population, over 80 days."""
    low, high = torch.tensor([0.8, 0.01]), torch.tensor([0.95, 0.05])

    def drift(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        infections = 0.25 * (1 - u[:, 0]) * x[:, 0] * x[:, 1]
        return torch.stack([-infections, infections - 0.1 * x[:, 1]], 1)

    problem = drdm.ControlProblem(
        dim=2,
        horizon=80.0,
        control_dim=1,
        control_bounds=(0.0, 0.7),
        drift=drift,
        diffusion=0.0,
        running_cost=lambda t, x, u: 20 * x[:, 1] ** 2 + u[:, 0] ** 2,
        terminal=lambda x: 10 * x[:, 1],
        start=drdm.Box(low, high),
    )
    return by_shooting(problem, low + (high - low) * drawn(uniform(2, 0, 1), 16), 160)


def unicycle() -> Case:
    """A robot with a bounded speed and rate of turn, which should back up to the origin."""
    middle = torch.tensor([1.5, 0.0, 0.0])

    def drift(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return torch.stack([u[:, 0] * x[:, 2].cos(), u[:, 0] * x[:, 2].sin(), u[:, 1]], 1)

    problem = drdm.ControlProblem(
        dim=3,
        horizon=2.0,
        control_dim=2,
        control_bounds=(-1.0, 1.0),
        drift=drift,
        diffusion=0.0,
        running_cost=lambda t, x, u: x[:, :2].square().sum(1) + u.square().sum(1) / 2,
        terminal=lambda x: x.square().sum(1),
        start=drdm.Box(middle - 0.5, middle + 0.5),
    )
    return by_shooting(problem, middle + drawn(uniform(3, -0.5, 0.5), 32), 50)


def cubic_ring(dim: int = 6) -> Case:
    """Sites on a ring that lose heat like the cube of their temperature, and pass some on."""
    problem = drdm.ControlProblem(
        dim=dim,
        horizon=1.0,
        control_dim=dim,
        drift=lambda t, x, u: u - x**3 / 2 + 0.3 * (x.roll(1, 1) - x),
        diffusion=0.0,
        running_cost=lambda t, x, u: ((x - 1).square() + u.square()).sum(1),
        terminal=lambda x: (x - 1).square().sum(1),
        start=drdm.Box(-1.0, 1.0),
    )
    return by_shooting(problem, drawn(uniform(dim, -1, 1), 32), 50)


def endowments(dim: int = 5) -> Case:
    """Several funds with risky returns, each spent under a risk aversion of 3."""
    returns, start = torch.linspace(0.02, 0.06, dim), uniform(dim, 8, 12)
    problem = drdm.ControlProblem(
        dim=dim,
        horizon=5.0,
        control_dim=dim,
        control_bounds=(0.0, math.inf),
        maximize=True,
        drift=lambda t, x, u: returns * x - u,
        diffusion=lambda t, x: 0.1 * x,
        running_cost=lambda t, x, u: -(u**-2).sum(1) / 2,
        terminal=lambda x: -4 * (x**-2).sum(1),
        start=start,
    )
    rates = 2 * (returns - 0.015) / 3
    annuities, x = 1 / rates + (2 - 1 / rates) * torch.exp(-5 * rates), drawn(start)
    return Case(problem, x, -(x**-2) @ annuities**3 / 2, {"control": x / annuities})


def consensus(dim: int = 60) -> Case:
    """Agents on a ring who should agree with their neighbours, and every third can be steered."""
    eye = torch.eye(dim)
    ring = 2 * eye - eye.roll(1, 0) - eye.roll(-1, 0)
    matrices = {"a": -ring / 2, "b": eye[:, ::3], "q": ring + eye / 10, "r": eye[:20, :20] / 2}
    return riccati(matrices | {"g": eye}, 2.0, 0.3, drawn(normal(dim)), normal(dim))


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


CASES: Builders = {
    "lockdown": lockdown,
    "unicycle": unicycle,
    "cubic_ring_d6": cubic_ring,
    "endowments_d5": endowments,
    "consensus_d60": consensus,
    "abatement": abatement,
}
