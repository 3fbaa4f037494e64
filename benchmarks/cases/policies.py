"""Control problems, mostly from economics and finance."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

import drdm_fast as drdm

from .base import Builders, Case, drawn, normal, uniform
from .steering_answers import integrated, on_a_grid, riccati, softened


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


def three_modes(dim: int = 8) -> Case:
    """Steering noise toward a mixture of three Gaussians, as a diffusion sampler does."""
    centres, start = drawn(normal(dim), 3, seed=5), normal(dim, 0.7)

    def value(x: Tensor, variance: float) -> Tensor:
        distances = (x[:, None] - centres).square().sum(2)
        return dim / 2 * math.log(variance / 0.5) - (-distances / (2 * variance)).logsumexp(1)

    problem = drdm.ControlProblem(
        dim=dim,
        horizon=1.0,
        control_dim=dim,
        drift=lambda t, x, u: u,
        diffusion=1.0,
        running_cost=lambda t, x, u: u.square().sum(1) / 2,
        terminal=lambda x: value(x, 0.5),
        start=start,
    )
    x = drawn(start)
    slope = torch.func.grad(lambda y: value(y, 1.5).sum())(x)
    return Case(problem, x, value(x, 1.5), {"control": -slope})


def service_rates(dim: int = 12) -> Case:
    """Rates that cost their relative entropy, and keep stocks near 0 against a steady drain."""
    problem = drdm.ControlProblem(
        dim=dim,
        horizon=2.0,
        control_dim=dim,
        control_bounds=(0.0, math.inf),
        drift=lambda t, x, u: u - 1,
        diffusion=0.6,
        running_cost=lambda t, x, u: (u * u.log() - u + (1 + x.square()).sqrt()).sum(1),
        terminal=lambda x: softplus(x).sum(1),
        start=drdm.Box(-2.0, 2.0),
    )

    def hamiltonian(x: np.ndarray, p: np.ndarray) -> np.ndarray:
        return np.sqrt(1 + x**2) - np.exp(-p) - p

    one = on_a_grid(hamiltonian, lambda x: np.logaddexp(0, x), (-8, 8), 0.6, 2.0, 800)
    x = drawn(uniform(dim, -2, 2))
    return Case(problem, x, one(x).sum(1))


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


def swaying_tower(floors: int = 8) -> Case:
    """The positions and speeds of a building's floors, with actuators on two of them."""
    eye, zero = torch.eye(floors), torch.zeros(floors, floors)
    springs = 2 * eye - torch.ones(floors - 1).diag(1) - torch.ones(floors - 1).diag(-1)
    matrices = {
        "a": torch.cat([torch.cat([zero, eye], 1), torch.cat([-4 * springs, -0.1 * eye], 1)]),
        "b": torch.cat([zero, eye])[:, [2, floors - 1]],
        "q": torch.block_diag(4 * springs, eye),
        "r": 0.2 * torch.eye(2),
        "g": torch.block_diag(zero, zero),
    }
    start, noise = normal(2 * floors, 0.5), torch.tensor([0.0, 0.3]).repeat_interleave(floors)
    return riccati(matrices, 4.0, noise, drawn(start), start)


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


def changing_premia(assets: int = 4) -> Case:
    """Wealth under exponential utility, and stocks whose premia revert independently of them."""

    def start(n: int, generator: torch.Generator) -> Tensor:
        return 0.1 + 0.4 * torch.rand(n, 1 + assets, generator=generator)

    def shock(t: Tensor, x: Tensor, u: Tensor, xi: Tensor) -> Tensor:
        return torch.cat([(u * xi[:, :assets]).sum(1, keepdim=True), 0.2 * xi[:, assets:]], 1)

    problem = drdm.ControlProblem(
        dim=1 + assets,
        horizon=1.0,
        control_dim=assets,
        maximize=True,
        drift=lambda t, x, u: torch.cat([(u * x[:, 1:]).sum(1, keepdim=True), 0.3 - x[:, 1:]], 1),
        diffusion=drdm.Product(shock, 2 * assets),
        terminal=lambda x: -torch.exp(-2 * x[:, 0]),
        start=start,
    )

    def rate(t: float, y: Tensor) -> Tensor:
        a, b, _ = y
        last = 0.3 * b + 0.04 * a - 0.02 * b**2
        return torch.stack([0.5 - 2 * a - 0.08 * a**2, 0.6 * a - b - 0.08 * a * b, last])

    (a, b, c), x = integrated(rate, torch.zeros(3), 1.0).tolist(), drawn(start)
    exponent = 2 * x[:, 0] + (a * x[:, 1:] ** 2 + b * x[:, 1:] + c).sum(1)
    return Case(problem, x, -torch.exp(-exponent), {"control": x[:, 1:] / 2})


CASES: Builders = {
    "hedging": hedging,
    "root_impact_d6": root_impact,
    "three_modes_d8": three_modes,
    "service_rates_d12": service_rates,
    "harvest": harvest,
    "swaying_tower_d16": swaying_tower,
    "signals_d10": signals,
    "changing_premia_d5": changing_premia,
}
