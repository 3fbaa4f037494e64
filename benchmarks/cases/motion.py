"""Control of motion, with bounds, or costs that are not quadratic."""

import math
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import drdm_fast as drdm

from .base import Builders, Case, drawn, normal, uniform
from .control_answers import by_shooting, manufactured, on_a_grid, softened


def exponential_cost() -> Case:
    """A portfolio of five assets in log wealth, with a risk aversion of 3 and no bounds."""
    premium, start = torch.linspace(0.2, 0.6, 5), uniform(1, -0.5, 0.5)
    problem = drdm.ControlProblem(
        dim=1,
        horizon=1.0,
        control_dim=5,
        start=start,
        terminal=lambda x: torch.exp(-2 * x) / 2,
        drift=lambda t, x, u: 0.02 + (u * (premium - u / 2)).sum(1, keepdim=True),
        diffusion=drdm.Product(lambda t, x, u, xi: (u * xi).sum(1, keepdim=True), 5),
    )
    x = drawn(start)
    return Case(problem, x, torch.exp(-2 * (x + 0.02 + premium @ premium / 6)) / 2)


def _moving(dim: int, **others: Any) -> drdm.ControlProblem:
    usual: dict[str, Any] = {
        "horizon": 1.0,
        "drift": lambda t, x, u: u,
        "start": drdm.Box(-2.0, 2.0),
    }
    return drdm.ControlProblem(dim=dim, control_dim=dim, **usual | others)


def without_noise(cost: str, dim: int) -> Case:
    """By Hopf and Lax's formula, the best control is constant, and a search finds it."""
    price = {
        "quartic": lambda u: u**4 / 4,
        "absolute": lambda u: u.abs() / 2 + u.square() / 10,
        "two_speeds": lambda u: (u.square() - 1).square() + u / 4,
    }[cost]
    problem = _moving(
        dim,
        diffusion=0.0,
        running_cost=lambda t, x, u: price(u).sum(1),
        terminal=lambda x: 1 + x.square().sum(1) / 2,
    )
    x, u = drawn(uniform(dim, -2, 2)), torch.linspace(-3, 3, 1201)
    # Switching fast between two speeds makes the cost convex, so its dual is taken twice.
    slopes = torch.linspace(-30, 30, 4801)[:, None]
    convex = (slopes * u - (slopes * u - price(u)).amax(1, keepdim=True)).amax(0)
    return Case(problem, x, 1 + (convex + (x[..., None] + u).square() / 2).amin(2).sum(1))


def saturated(dim: int) -> Case:
    """A regulator whose controls are often at their bounds."""
    problem = _moving(
        dim,
        control_bounds=(-1.0, 1.0),
        diffusion=0.5,
        running_cost=lambda t, x, u: (u.square() / 4 + x.square()).sum(1),
        terminal=lambda x: x.square().sum(1),
    )

    def hamiltonian(x: np.ndarray, p: np.ndarray) -> np.ndarray:
        u = np.clip(-2 * p, -1, 1)
        return u * p + u**2 / 4 + x**2

    x = drawn(uniform(dim, -2, 2))
    return Case(problem, x, on_a_grid(hamiltonian, np.square, (-6, 6), 0.5, 1.0, 1200)(x).sum(1))


def two_targets(dim: int) -> Case:
    """Two sums of the coordinates should each end near ±1."""
    axes = torch.linalg.qr(drawn(normal(2), dim, 5))[0]

    def miss(y: Tensor) -> Tensor:
        return 2 * torch.log1p((y.square() - 1).square())

    problem = _moving(
        dim,
        diffusion=0.8,
        running_cost=lambda t, x, u: u.square().sum(1) / 2,
        terminal=lambda x: miss(x @ axes).sum(1),
    )
    x = drawn(uniform(dim, -2, 2))
    return Case(problem, x, softened(miss, x @ axes, 0.8, 0.64).sum(1))


def fuel(dim: int = 10) -> Case:
    """A cost that is a power of the control's length, and one that is the distance from 0."""
    problem = drdm.ControlProblem(
        dim=dim,
        horizon=1.0,
        control_dim=dim,
        drift=lambda t, x, u: u,
        diffusion=0.0,
        running_cost=lambda t, x, u: u.square().sum(1) ** 1.5 / 3,
        terminal=lambda x: 2 * (1 + x.square().sum(1)).sqrt(),
        start=normal(dim),
    )
    x, speeds = drawn(normal(dim)), torch.linspace(0, 2, 4001)
    length = x.norm(dim=1, keepdim=True)
    value, best = (speeds**3 / 3 + 2 * (1 + (length - speeds).square()).sqrt()).min(1)
    return Case(problem, x, value, {"control": -speeds[best, None] * x / length})


def radial_cost(dim: int = 100) -> Case:
    """Han, Jentzen and E's problem with a cheap control, posed without its minimiser."""
    x, half = torch.zeros(1, dim), torch.linspace(1e-3, 4 * dim, 10**5, dtype=torch.float64)
    problem = drdm.ControlProblem(
        dim=dim,
        horizon=1.0,
        control_dim=dim,
        drift=lambda t, x, u: 2 * 20**0.5 * u,
        diffusion=2**0.5,
        running_cost=lambda t, x, u: u.square().sum(1),
        terminal=lambda x: torch.log(0.5 + x.square().sum(1) / 2),
        start=x,
    )
    law = ((dim / 2 - 1) * half.log() - half).log_softmax(0)
    return Case(problem, x, -(law - 20 * torch.log(0.5 + 2 * half)).logsumexp(0) / 20)


def thrusters(dim: int = 15) -> Case:
    """Beneš's bounded control that costs nothing, against a drift."""
    problem = drdm.ControlProblem(
        dim=dim,
        horizon=1.5,
        control_dim=dim,
        control_bounds=(-1.0, 1.0),
        drift=lambda t, x, u: u + 0.3,
        diffusion=0.8,
        running_cost=lambda t, x, u: x.square().sum(1),
        terminal=lambda x: x.abs().sum(1),
        start=drdm.Box(-2.0, 2.0),
    )
    one = on_a_grid(lambda x, p: x**2 + 0.3 * p - np.abs(p), np.abs, (-7, 7), 0.8, 1.5, 1400)
    x = drawn(uniform(dim, -2, 2))
    return Case(problem, x, one(x).sum(1))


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


def satellite() -> Case:
    """Euler's equations for the spin of a rigid body, with torques about two of its axes."""

    def value(t: Tensor, x: Tensor) -> Tensor:
        energy = (x.square() * x.new_tensor([1.0, 2.0, 3.0])).sum(-1)
        return (2 - t / 3) * (1 + energy).sqrt()

    def drift(x: Tensor) -> Tensor:
        return x.roll(1, 1) * x.roll(2, 1) * x.new_tensor([-1.0, 1.0, -1 / 3])

    x, start = drawn(uniform(3, -1, 1)), drdm.Box(-1.0, 1.0)
    return manufactured(value, drift, lambda y: 1 + 0 * y[:, :2], 0.3, x, horizon=1.5, start=start)


def quickest_exit() -> Case:
    """Leaving (−1, 1) against a current, at a bounded speed and without noise."""
    problem = _moving(
        1,
        horizon=2.0,
        control_bounds=(-1.0, 1.0),
        drift=lambda t, x, u: u + 0.5,
        diffusion=0.0,
        running_cost=1.0,
        terminal=lambda x: 0 * x[:, 0],
        domain=drdm.Box(-1.0, 1.0),
        start=drdm.Box(-1.0, 1.0),
    )
    x = drawn(uniform(1, -1, 1))
    return Case(problem, x, torch.minimum((1 - x) / 1.5, (1 + x) / 0.5))


def staying_alive(dim: int) -> Case:
    """Leaving the positive orthant costs 1. By Cole–Hopf, it follows from the chance to stay."""
    problem = _moving(
        dim,
        diffusion=1.0,
        running_cost=lambda t, x, u: u.square().sum(1) / 2,
        terminal=lambda x: 0 * x[:, 0],
        domain=drdm.Box(0.0, math.inf),
        boundary=1.0,
        start=drdm.Box(0.5, 2.5),
    )
    x = drawn(uniform(dim, 0.5, 2.5))
    stay = torch.erf(x / 2**0.5).prod(1)
    return Case(problem, x, -(stay + (1 - stay) / math.e).log())


def leaving_a_ball(dim: int = 8) -> Case:
    """Time costs 3 until the unit ball is left. By Cole–Hopf, v = −log w, where Δw = 6w."""

    def exact(square: Tensor) -> Tensor:
        terms = [torch.ones_like(square)]
        for k in range(1, 30):
            terms.append(terms[-1] * 6 * square / (2 * k * (2 * k + dim - 2)))
        return -torch.stack(terms).sum(0).log()

    def value(x: Tensor) -> Tensor:
        return (exact(x.double().square().sum(1)) - exact(x.new_ones(1))).float()

    problem = drdm.ControlProblem(
        dim=dim,
        horizon=0.5,
        control_dim=dim,
        drift=lambda t, x, u: u,
        diffusion=1.0,
        running_cost=lambda t, x, u: 3 + u.square().sum(1) / 2,
        terminal=value,
        domain=drdm.Ball(1.0),
        start=drdm.Box(-0.3, 0.3),
    )
    x = drawn(uniform(dim, -0.3, 0.3))
    return Case(problem, x, value(x))


CASES: Builders = {
    "exponential_cost": exponential_cost,
    "lander": lander,
    "dead_zones_d16": dead_zones,
    "fuel_d10": fuel,
    "radial_cost_d100": radial_cost,
    "leaving_a_ball_d8": leaving_a_ball,
    "thrusters_d15": thrusters,
    "quartic_cost_d1": partial(without_noise, "quartic", 1),
    "quartic_cost_d20": partial(without_noise, "quartic", 20),
    "absolute_cost_d2": partial(without_noise, "absolute", 2),
    "absolute_cost_d10": partial(without_noise, "absolute", 10),
    "two_speeds": partial(without_noise, "two_speeds", 1),
    "saturated_d2": partial(saturated, 2),
    "saturated_d20": partial(saturated, 20),
    "two_targets_d2": partial(two_targets, 2),
    "two_targets_d12": partial(two_targets, 12),
    "quickest_exit": quickest_exit,
    "staying_alive_d1": partial(staying_alive, 1),
    "staying_alive_d5": partial(staying_alive, 5),
    "satellite": satellite,
}
