"""Queues, stocks and production."""

import dataclasses
import math
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

import drdm_fast as drdm

from .base import Builders, Case, drawn, normal, uniform
from .control_answers import integrated, on_a_grid, riccati, softened


def parallel_queues(dim: int = 30) -> Case:
    """Ata, Harrison and Si's reflected queues, each served at full rate or not at all."""
    problem = drdm.ControlProblem(
        dim=dim,
        horizon=2.0,
        control_dim=dim,
        control_bounds=(0.0, 10.0),
        drift=lambda t, x, u: -u,
        diffusion=1.0,
        running_cost=lambda t, x, u: (2 * x + u).sum(1),
        terminal=lambda x: 0 * x[:, 0],
        domain=drdm.Box(0.0, math.inf),
        boundary=drdm.Flux(0.0),
        start=drdm.Box(0.0, 2.0),
    )
    one = on_a_grid(lambda x, p: 2 * x + 10 * np.minimum(1 - p, 0), np.zeros_like, (0, 8), 1.0, 2.0)
    x = drawn(uniform(dim, 0, 2))
    return Case(problem, x, one(x).sum(1))


def queues_minimised(dim: int = 30) -> Case:
    """The same, with the minimum over u written out."""
    case = parallel_queues(dim)
    names = "dim", "horizon", "diffusion", "terminal", "domain", "boundary", "start"
    problem = drdm.ParabolicProblem(
        **{name: getattr(case.problem, name) for name in names},
        source=lambda t, x: -2 * x.sum(1),
        gradient_source=lambda t, x, z: 10 * (z - 1).relu().sum(1),
    )
    return dataclasses.replace(case, problem=problem)


def production(dim: int = 20) -> Case:
    """Stocks that a demand drains. Output cannot be negative, and a shortage costs more."""

    def holding(x: Tensor) -> Tensor:
        return x.abs() + x.square() * (x < 0)

    problem = drdm.ControlProblem(
        dim=dim,
        horizon=3.0,
        control_dim=dim,
        control_bounds=(0.0, math.inf),
        drift=lambda t, x, u: u - 1,
        diffusion=0.5,
        running_cost=lambda t, x, u: (u.square() / 2 + holding(x)).sum(1),
        terminal=lambda x: 0 * x[:, 0],
        start=drdm.Box(-1.0, 2.0),
    )

    def hamiltonian(x: np.ndarray, p: np.ndarray) -> np.ndarray:
        return holding(torch.from_numpy(x)).numpy() - p - np.minimum(p, 0) ** 2 / 2

    x, one = (
        drawn(uniform(dim, -1, 2)),
        on_a_grid(hamiltonian, np.zeros_like, (-5, 7), 0.5, 3, 1200),
    )
    return Case(problem, x, one(x).sum(1))


def advertising(dim: int = 8) -> Case:
    """Sethi's model of market shares. The value is linear in them."""
    margin, effect = torch.linspace(1, 4, dim), torch.linspace(0.8, 0.4, dim)
    problem = drdm.ControlProblem(
        dim=dim,
        horizon=5.0,
        control_dim=dim,
        control_bounds=(0.0, math.inf),
        maximize=True,
        drift=lambda t, x, u: effect * u * (1 - x).clamp(min=1e-6).sqrt() - 0.4 * x,
        diffusion=drdm.Diagonal(lambda t, x: 0.3 * x * (1 - x)),
        running_cost=lambda t, x, u: (margin * x - u.square()).sum(1),
        terminal=lambda x: x.sum(1),
        start=drdm.Box(0.05, 0.6),
    )

    def rate(t: float, y: Tensor) -> Tensor:
        gain = (effect * y[0]).square() / 4
        return torch.stack([margin - 0.4 * y[0] - gain, gain])

    slope, rest = integrated(rate, torch.stack([torch.ones(dim), torch.zeros(dim)]), 5.0).float()
    x = drawn(uniform(dim, 0.05, 0.6))
    return Case(
        problem, x, x @ slope + rest.sum(), {"control": effect * slope * (1 - x).sqrt() / 2}
    )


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


def supply_chain(dim: int = 25) -> Case:
    """Stocks in a row, each filled from the one before, with a price on every shipment."""
    eye = torch.eye(dim)
    matrices = {"a": -eye / 10, "b": eye - torch.ones(dim - 1).diag(1), "q": eye, "g": eye / 2}
    costs = torch.linspace(0.5, 2, dim).diag()
    return riccati(matrices | {"r": costs}, 3.0, 0.5, drawn(normal(dim, 2)), normal(dim, 2))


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


def three_depots(dim: int = 7) -> Case:
    """Steering to any of three places, through the same matrix as the noise."""
    mixing = torch.eye(dim) + 0.3 * torch.eye(dim).roll(1, 0)
    depots = drawn(normal(dim, 0.8), 3)

    def cost(x: Tensor, covariance: Tensor) -> Tensor:
        gaps = x[:, None] - depots
        exponents = (gaps * (gaps @ covariance.inverse())).sum(2) + covariance.logdet()
        return -0.36 * (-exponents / 2).logsumexp(1)

    problem = drdm.ControlProblem(
        dim=dim,
        horizon=1.0,
        control_dim=dim,
        drift=lambda t, x, u: u @ mixing.T,
        diffusion=drdm.Product(lambda t, x, u, xi: 0.6 * xi @ mixing.T, dim),
        running_cost=lambda t, x, u: u.square().sum(1) / 2,
        terminal=lambda x: cost(x, torch.eye(dim, device=x.device)),
        start=normal(dim, 0.7),
    )
    x = drawn(normal(dim, 0.7))
    return Case(problem, x, cost(x, torch.eye(dim) + 0.36 * mixing @ mixing.T))


def backlogs(dim: int = 20) -> Case:
    """Service rates, each of which pays its relative entropy to the usual rate of 1."""
    problem = drdm.ControlProblem(
        dim=dim,
        horizon=1.5,
        control_dim=dim,
        control_bounds=(0.0, math.inf),
        drift=lambda t, x, u: 1.2 - u,
        diffusion=0.6,
        running_cost=lambda t, x, u: (u * u.log() - u + (1 + x.square()).sqrt()).sum(1) + dim,
        terminal=0.0,
        start=drdm.Box(-1.0, 2.0),
    )

    def hamiltonian(x: np.ndarray, p: np.ndarray) -> np.ndarray:
        return 1.2 * p + 1 - np.exp(p) + np.sqrt(1 + x**2)

    x = drawn(uniform(dim, -1, 2))
    return Case(problem, x, on_a_grid(hamiltonian, np.zeros_like, (-7, 8), 0.6, 1.5, 800)(x).sum(1))


def reservoir() -> Case:
    """Water that is released at a bounded rate, earns by its height, and spills at the top."""
    problem = drdm.ControlProblem(
        dim=1,
        horizon=8.0,
        control_dim=1,
        control_bounds=(0.0, 1.0),
        maximize=True,
        drift=lambda t, x, u: 0.4 - u,
        diffusion=0.3,
        running_cost=lambda t, x, u: u * x,
        terminal=0.0,
        domain=drdm.Box(0.0, 2.0),
        boundary=drdm.Flux(0.0),
        start=drdm.Box(0.2, 1.8),
    )

    def hamiltonian(x: np.ndarray, p: np.ndarray) -> np.ndarray:
        return 0.4 * p + np.maximum(x - p, 0)

    x = drawn(uniform(1, 0.2, 1.8))
    return Case(problem, x, on_a_grid(hamiltonian, np.zeros_like, (0, 2), 0.3, 8.0, 300)(x))


def shortfall(dim: int = 30) -> Case:
    """A smooth penalty on the shortfall of a weighted sum."""
    weights = torch.nn.functional.normalize(torch.linspace(1, 3, dim), dim=0)

    def penalty(y: Tensor) -> Tensor:
        return torch.nn.functional.softplus(3 * (1 - y))

    problem = drdm.ControlProblem(
        dim=dim,
        horizon=2.0,
        control_dim=dim,
        drift=lambda t, x, u: u,
        diffusion=0.7,
        running_cost=lambda t, x, u: u.square().sum(1) / 2,
        terminal=lambda x: penalty(x @ weights),
        start=normal(dim),
    )
    x = drawn(normal(dim))
    return Case(problem, x, softened(penalty, x @ weights, 0.7 * 2**0.5, 0.49))


CASES: Builders = {
    "supply_chain_d25": supply_chain,
    "goodwill_d12": goodwill,
    "production_d20": production,
    "service_rates_d12": service_rates,
    "shortfall_d30": shortfall,
    "advertising_d8": advertising,
    "parallel_queues_d30": parallel_queues,
    "queues_minimised": queues_minimised,
    "one_queue": partial(parallel_queues, 1),
    "three_depots_d7": three_depots,
    "backlogs_d20": backlogs,
    "reservoir": reservoir,
}
