"""Control of nonlinear dynamics."""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

import drdm_fast as drdm

from .base import Builders, Case, drawn, normal, uniform
from .control_answers import by_shooting, manufactured, on_a_grid, softened


def well_cost(depth: float, penalty: float) -> float:
    """−log E[exp(−penalty·(X₁ − 1)²)] from X₀ = −1 without control, on a grid."""
    y = torch.arange(-250, 251, dtype=torch.float64) / 100
    climb = (depth * (y.square() - 1).square()).diff()
    jumps = 5000 * (torch.diag((-climb).exp(), 1) + torch.diag(climb.exp(), -1))
    chances = torch.linalg.matrix_exp(jumps - jumps.sum(1).diag())[150]
    return -math.log(chances @ torch.exp(-penalty * (y - 1).square()))


def double_well(dim: int = 10, deep: int = 3) -> Case:
    """Nüsken and Richter's metastable problem. Its coordinates are independent."""
    is_deep, x = torch.arange(dim) < deep, -torch.ones(1, dim)
    depth, penalty = 1 + 4.0 * is_deep, 1 + 2.0 * is_deep
    problem = drdm.ControlProblem(
        dim=dim,
        horizon=1.0,
        control_dim=dim,
        drift=lambda t, x, u: u + 4 * depth * (x - x**3),
        diffusion=1.0,
        running_cost=lambda t, x, u: u.square().sum(1) / 2,
        terminal=lambda x: (x - 1).square() @ penalty,
        start=x,
    )
    return Case(problem, x, deep * well_cost(5, 3) + (dim - deep) * well_cost(1, 1))


def pendulums(count: int = 3) -> Case:
    """Coupled pendulums, each with a motor whose effect depends on its angle."""

    def value(t: Tensor, x: Tensor) -> Tensor:
        angles, speeds = x.chunk(2, -1)
        energy = 2 * (1 - angles.cos()) + speeds.square() / 2 + 0.3 * speeds * angles.sin()
        return (2 - t / 2) * (energy + 0.5 * (1 - (angles - angles.roll(1, -1)).cos())).sum(-1)

    def drift(x: Tensor) -> Tensor:
        angles, speeds = x.chunk(2, 1)
        return torch.cat([speeds, angles.sin() + 0.5 * (angles.roll(1, 1) - angles).sin()], 1)

    x, start = drawn(uniform(2 * count, -1.5, 1.5)), drdm.Box(-1.5, 1.5)
    return manufactured(
        value, drift, lambda y: 1 + 0.3 * y[:, :count].cos(), 0.3, x, horizon=1.5, start=start
    )


def oscillators() -> Case:
    """Two of van der Pol's oscillators, joined by a spring."""

    def value(t: Tensor, x: Tensor) -> Tensor:
        places, speeds = x.chunk(2, -1)
        terms = places.square() + (speeds + places / 2).square() / 2 + places**4 / 8
        return (1 + torch.exp(-t) / 2) * terms.sum(-1)

    def drift(x: Tensor) -> Tensor:
        places, speeds = x.chunk(2, 1)
        force = (1 - places.square()) * speeds / 2 - places + (places.flip(1) - places) / 2
        return torch.cat([speeds, force], 1)

    x, start = drawn(uniform(4, -1, 1)), drdm.Box(-1.0, 1.0)
    return manufactured(value, drift, lambda y: 1 + 0 * y[:, :2], 0.4, x, horizon=2.0, start=start)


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


CASES: Builders = {
    "double_well": double_well,
    "phases_d10": phases,
    "turned_wells_d6": turned_wells,
    "crane_d4": crane,
    "predators": predators,
    "pendulums_d6": pendulums,
    "three_modes_d8": three_modes,
    "oscillators_d4": oscillators,
    "rare_crossing": partial(double_well, 1, 1),
    "lockdown": lockdown,
    "unicycle": unicycle,
    "cubic_ring_d6": cubic_ring,
}
