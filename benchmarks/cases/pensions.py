"""Control problems: pensions, populations and machines."""

import math

import numpy as np
import torch
from torch import Tensor

import drdm_fast as drdm

from .base import Builders, Case, drawn, normal, uniform
from .steering_answers import by_shooting, integrated, on_a_grid, softened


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


def factor_investor(assets: int = 3) -> Case:
    """Shares of a wealth under a risk aversion of 2, in stocks whose premia revert."""
    low, high = torch.tensor([80.0] + [0.1] * assets), torch.tensor([120.0] + [0.5] * assets)

    def drift(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return torch.cat([x[:, :1] * 0.2 * (u * x[:, 1:]).sum(1, True), 0.3 - x[:, 1:]], 1)

    def shock(t: Tensor, x: Tensor, u: Tensor, xi: Tensor) -> Tensor:
        return 0.2 * torch.cat([x[:, :1] * (u * xi[:, :assets]).sum(1, True), xi[:, assets:]], 1)

    problem = drdm.ControlProblem(
        dim=1 + assets,
        horizon=2.0,
        control_dim=assets,
        maximize=True,
        drift=drift,
        diffusion=drdm.Product(shock, 2 * assets),
        terminal=lambda x: -1 / x[:, 0],
        start=drdm.Box(low, high),
    )

    def rate(t: float, y: Tensor) -> Tensor:
        a, b, _ = y
        last = 0.3 * b + 0.04 * a - 0.02 * b**2
        return torch.stack([0.25 - 2 * a - 0.08 * a**2, 0.6 * a - b - 0.08 * a * b, last])

    a, b, c = integrated(rate, torch.zeros(3), 2.0).tolist()
    x = low + (high - low) * drawn(uniform(1 + assets, 0, 1))
    exponent = (a * x[:, 1:] ** 2 + b * x[:, 1:] + c).sum(1)
    return Case(problem, x, -torch.exp(-exponent) / x[:, 0], {"control": 2.5 * x[:, 1:]})


def turned_wells(dim: int = 6) -> Case:
    """A cost with a soft well along each axis of a frame that is turned against the coordinates."""
    frame = torch.linalg.qr(drawn(normal(dim), dim, seed=3))[0]

    def well(y: Tensor) -> Tensor:
        return (1 + (y - 0.5).square()).sqrt()

    problem = drdm.ControlProblem(
        dim=dim,
        horizon=1.0,
        control_dim=dim,
        drift=lambda t, x, u: u,
        diffusion=0.7,
        running_cost=lambda t, x, u: u.square().sum(1) / 2,
        terminal=lambda x: well(x @ frame).sum(1),
        start=normal(dim),
    )
    x = drawn(normal(dim))
    return Case(problem, x, softened(well, x @ frame, 0.7, 0.49).sum(1))


def crane() -> Case:
    """A trolley's position and speed, and the angle and the rate of its swinging load."""
    weights = torch.tensor([1.0, 0.2, 4.0, 0.2])

    def drift(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        swing = -2 * x[:, 2].sin() - u[:, 0] * x[:, 2].cos() / 2
        return torch.stack([x[:, 1], u[:, 0], x[:, 3], swing], 1)

    problem = drdm.ControlProblem(
        dim=4,
        horizon=3.0,
        control_dim=1,
        control_bounds=(-1.5, 1.5),
        drift=drift,
        diffusion=0.0,
        running_cost=lambda t, x, u: (weights * x.square()).sum(1) + u[:, 0] ** 2 / 2,
        terminal=lambda x: x.square().sum(1),
        start=drdm.Box(-0.5, 0.5),
    )
    return by_shooting(problem, drawn(uniform(4, -0.5, 0.5), 32), 120)


def predators() -> Case:
    """Lotka and Volterra's two species, fished so that both stay near 1."""
    problem = drdm.ControlProblem(
        dim=2,
        horizon=6.0,
        control_dim=1,
        control_bounds=(0.0, 1.0),
        drift=lambda t, x, u: (
            x * torch.stack([1 - x[:, 1] - 0.4 * u[:, 0], x[:, 0] - 1 - 0.2 * u[:, 0]], 1)
        ),
        diffusion=0.0,
        running_cost=lambda t, x, u: (x - 1).square().sum(1) + u[:, 0] ** 2 / 10,
        terminal=lambda x: 0 * x[:, 0],
        start=drdm.Box(0.5, 0.8),
    )
    return by_shooting(problem, drawn(uniform(2, 0.5, 0.8), 16), 150)


def dead_zones(dim: int = 16) -> Case:
    """Regulators that pay a fee for any action, beside its square, and so often do nothing."""
    problem = drdm.ControlProblem(
        dim=dim,
        horizon=1.5,
        control_dim=dim,
        drift=lambda t, x, u: u - 0.3 * x,
        diffusion=0.5,
        running_cost=lambda t, x, u: (x.square() + u.abs() / 2 + u.square() / 2).sum(1),
        terminal=0.0,
        start=drdm.Box(-1.5, 1.5),
    )

    def hamiltonian(x: np.ndarray, p: np.ndarray) -> np.ndarray:
        return x**2 - 0.3 * x * p - np.maximum(np.abs(p) - 0.5, 0) ** 2 / 2

    one = on_a_grid(hamiltonian, np.zeros_like, (-5, 5), 0.5, 1.5)
    x = drawn(uniform(dim, -1.5, 1.5))
    return Case(problem, x, one(x).sum(1))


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


CASES: Builders = {
    "retiree": retiree,
    "factor_investor_d4": factor_investor,
    "turned_wells_d6": turned_wells,
    "crane_d4": crane,
    "predators": predators,
    "dead_zones_d16": dead_zones,
    "central_bank_d5": central_bank,
}
