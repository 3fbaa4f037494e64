"""Control problems that no default was tuned on: portfolios, growth, queues and machines."""

import math

import numpy as np
import torch
from torch import Tensor

import drdm_fast as drdm

from .base import Builders, Case, drawn, normal, uniform
from .steering_answers import integrated, manufactured, on_a_grid, riccati, softened


def three_stocks() -> Case:
    """A consumer with logarithmic utility, who invests in three correlated stocks."""
    premia = torch.tensor([0.03, 0.05, 0.06])
    sigma = torch.tensor([[0.2, 0.0, 0.0], [0.1, 0.25, 0.0], [0.12, 0.1, 0.3]])
    problem = drdm.ControlProblem(
        dim=1,
        horizon=20.0,
        control_dim=4,
        control_bounds=([-math.inf] * 3 + [0.0], math.inf),
        maximize=True,
        discount=0.05,
        drift=lambda t, x, u: x * (0.02 + u[:, :3] @ premia[:, None] - u[:, 3:]),
        diffusion=drdm.Product(lambda t, x, u, xi: x * (u[:, :3] @ sigma * xi).sum(1, True), 3),
        running_cost=lambda t, x, u: (x * u[:, 3:]).log(),
        terminal=lambda x: 5 * x.log(),
        start=drdm.Box(50.0, 200.0),
    )
    shares = torch.linalg.solve(sigma @ sigma.T, premia)
    growth = 0.02 + float(shares @ premia) / 2

    def rate(t: float, y: Tensor) -> Tensor:  # v = a·log x + b
        a, b = y
        return torch.stack([1 - 0.05 * a, growth * a - a.log() - 1 - 0.05 * b])

    a, b = integrated(rate, torch.tensor([5.0, 0.0]), 20.0).tolist()
    x, control = drawn(uniform(1, 50, 200)), torch.cat([shares, torch.tensor([1 / a])])
    return Case(problem, x, a * x.log() + b, {"control": control.expand(len(x), 4)})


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


def rod_with_heaters(dim: int = 32) -> Case:
    """The temperatures along a rod, which is heated or cooled at four places."""
    eye = torch.eye(dim)
    conduction = 2 * (torch.ones(dim - 1).diag(1) + torch.ones(dim - 1).diag(-1) - 2 * eye)
    matrices = {"a": conduction, "b": 2 * eye[:, 4::8], "q": eye, "r": eye[:4, :4], "g": 0 * eye}
    return riccati(matrices, 2.0, 0.3, drawn(normal(dim)), normal(dim))


def satellite() -> Case:
    """Euler's equations for the spin of a rigid body, with torques about two of its axes."""

    def value(t: Tensor, x: Tensor) -> Tensor:
        energy = (x.square() * x.new_tensor([1.0, 2.0, 3.0])).sum(-1)
        return (2 - t / 3) * (1 + energy).sqrt()

    def drift(x: Tensor) -> Tensor:
        return x.roll(1, 1) * x.roll(2, 1) * x.new_tensor([-1.0, 1.0, -1 / 3])

    x, start = drawn(uniform(3, -1, 1)), drdm.Box(-1.0, 1.0)
    return manufactured(value, drift, lambda y: 1 + 0 * y[:, :2], 0.3, x, horizon=1.5, start=start)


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


CASES: Builders = {
    "three_stocks": three_stocks,
    "ramsey": ramsey,
    "passport": passport,
    "untraded_claim": untraded_claim,
    "three_depots_d7": three_depots,
    "backlogs_d20": backlogs,
    "rod_with_heaters_d32": rod_with_heaters,
    "satellite": satellite,
    "reservoir": reservoir,
}
