"""Infinite horizons, with and without a control."""

import math

import numpy as np
import torch
from torch import Tensor

import drdm_fast as drdm

from .base import Builders, Case, drawn, in_dimensions, normal, uniform
from .events import market
from .exercise import put_payoff


def lasting_firm() -> Case:
    problem = drdm.ControlProblem(
        dim=1,
        horizon=math.inf,
        discount=0.05,
        maximize=True,
        control_dim=1,
        drift=lambda t, x, u: u - 0.1 * x,
        diffusion=0.0,
        running_cost=lambda t, x, u: 0.2 * x - u - u**2 / 2,
        start=drdm.Box(0, 5),
    )
    x = drawn(uniform(1, 0, 5))
    return Case(problem, x, 4 * x / 3 + 10 / 9, {"control": torch.full_like(x, 1 / 3)})


def lasting_regulator(dim: int = 20, rate: float = 0.2) -> Case:
    """v = xᵀPx + Tr P/r, with P² + rP = Q."""
    root = drawn(normal(dim), dim, seed=3) / dim**0.5
    q, x = root @ root.T + 0.2 * torch.eye(dim), drawn(uniform(dim, -3, 3))
    sizes, modes = torch.linalg.eigh(q)
    p = modes * ((rate**2 / 4 + sizes).sqrt() - rate / 2) @ modes.T
    problem = drdm.ControlProblem(
        dim=dim,
        horizon=math.inf,
        discount=rate,
        control_dim=dim,
        drift=lambda t, x, u: u,
        diffusion=1.0,
        running_cost=lambda t, x, u: u.square().sum(1) + ((x @ q) * x).sum(1),
        start=drdm.Box(-3, 3),
    )
    return Case(problem, x, ((x @ p) * x).sum(1) + p.trace() / rate, {"control": -x @ p})


def perpetual_put(dim: int) -> Case:
    """On a geometric mean (McKean, 1965)."""
    variance, x = 0.09 / dim, drawn(uniform(dim, 80, 120))
    drift = 0.06 - 0.045
    power = (drift + math.sqrt(drift**2 + 2 * 0.06 * variance)) / variance
    level, mean = 100 * power / (1 + power), x.log().mean(1).exp()
    problem = drdm.ParabolicProblem(
        **market(dim, 0.06, 0.3),
        horizon=math.inf,
        discount=0.06,
        exercise=put_payoff,
        start=drdm.Box(80, 120),
    )
    return Case(
        problem,
        x,
        torch.where(mean > level, (100 - level) * (level / mean) ** power, put_payoff(x)),
    )


def growing_perpetuity(dim: int, growth: float = 0.03) -> Case:
    x = drawn(uniform(dim, 1, 3))
    problem = drdm.ParabolicProblem(
        **market(dim, growth, 0.2),
        horizon=math.inf,
        discount=0.06,
        source=lambda x: -x.mean(1),
        start=drdm.Box(1, 3),
    )
    return Case(problem, x, x.mean(1) / (0.06 - growth))


def patient_cost(dim: int, rate: float = 0.002) -> Case:
    """The discount is a thousand times slower than the state's reversion."""
    x = drawn(uniform(dim, -3, 3))
    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=math.inf,
        drift=lambda x: -2 * x,
        diffusion=1.0,
        source=lambda t, x, v: rate * v - x.square().sum(1, keepdim=True),
        start=drdm.Box(-3, 3),
    )
    return Case(problem, x, (x.square() + 1 / rate).sum(1) / (4 + rate))


def lasting_steering(dim: int, rate: float) -> Case:
    """Of a state that would grow by itself."""
    gain, x = (0.6 - rate) / 2 + math.hypot((0.6 - rate) / 2, 1), drawn(uniform(dim, -2, 2))
    problem = drdm.ControlProblem(
        dim=dim,
        horizon=math.inf,
        discount=rate,
        control_dim=dim,
        drift=lambda t, x, u: 0.3 * x + u,
        diffusion=0.5,
        running_cost=lambda t, x, u: (x.square() + u.square()).sum(1),
        start=drdm.Box(-2, 2),
    )
    return Case(problem, x, gain * (x.square() + 0.25 / rate).sum(1), {"control": -gain * x})


def lifetime_consumption() -> Case:
    """Merton (1969), with the shares of wealth that are consumed and put at risk as controls."""
    share = (0.1 - 0.5 * (0.03 + 0.04**2 / 0.09)) / 0.5
    problem = drdm.ControlProblem(
        dim=1,
        horizon=math.inf,
        discount=0.1,
        maximize=True,
        control_dim=2,
        control_bounds=([0, 0], [2, 3]),
        drift=lambda t, x, u: x * (0.03 + 0.04 * u[:, 1:] - u[:, :1]),
        diffusion=lambda t, x, u: 0.3 * x * u[:, 1:],
        running_cost=lambda t, x, u: 2 * (u[:, :1] * x.relu()).sqrt(),
        start=drdm.Box(1, 3),
    )
    x = drawn(uniform(1, 1, 3))
    control = torch.tensor([share, 0.04 / 0.045]).expand(len(x), 2)
    return Case(problem, x, 2 * (x / share).sqrt(), {"control": control})


def discounted_exit(dim: int) -> Case:
    """1 is paid when the first coordinate leaves (−1, 1). The others are reflected."""
    x, sides = drawn(uniform(dim, -1, 1)), [1.0] + [drdm.Flux()] * (dim - 1)
    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=math.inf,
        discount=2.0,
        diffusion=1.0,
        domain=drdm.Box(-1, 1),
        boundary=drdm.Faces(sides, sides) if dim > 1 else 1.0,
        start=drdm.Box(-1, 1),
    )
    return Case(problem, x, (2 * x[:, 0]).cosh() / math.cosh(2))


def circling() -> Case:
    """A control on a circle. With ψ = exp(−v), the equation is the heat equation."""
    problem = drdm.ControlProblem(
        dim=1,
        horizon=1.0,
        control_dim=1,
        drift=lambda t, x, u: u,
        diffusion=1.0,
        running_cost=lambda t, x, u: u.square() / 2,
        terminal=lambda x: 2 - (1 + 0.9 * (x - 0.5).cos()).log(),
        domain=drdm.Box(0, 2 * math.pi),
        boundary=drdm.Periodic(),
        start=drdm.Box(0, 2 * math.pi),
    )
    x, size = drawn(uniform(1, 0, 2 * math.pi)), 0.9 * math.exp(-0.5)
    psi = 1 + size * (x - 0.5).cos()
    return Case(problem, x, 2 - psi.log(), {"control": -size * (x - 0.5).sin() / psi})


def leaky_steering(dim: int) -> Case:
    """A control between a wall with a given cost and one with a Robin condition."""

    def answer(x: Tensor) -> Tensor:
        return (x + 1).square().sum(1, keepdim=True)

    problem = drdm.ControlProblem(
        dim=dim,
        horizon=1.0,
        control_dim=dim,
        drift=lambda t, x, u: u,
        diffusion=0.7,
        running_cost=lambda t, x, u: u.square().sum(1, True) + answer(x) - 0.49 * dim,
        terminal=answer,
        domain=drdm.Box(0, 1),
        boundary=drdm.Faces(answer, drdm.Robin(2.0, lambda x: 4 + 2 * answer(x))),
        start=drdm.Box(0, 1),
    )
    x = drawn(uniform(dim, 0, 1))
    return Case(problem, x, answer(x), {"control": -1 - x})


def option_to_invest() -> Case:
    """In a project whose value may vanish (Dixit and Pindyck, 1994)."""
    problem = drdm.ParabolicProblem(
        **market(1, 0.01, 0.25),
        horizon=math.inf,
        discount=0.05,
        jumps=drdm.Jumps(0.03, lambda t, x, z: 0 * x),
        exercise=lambda x: (x - 1).relu(),
        start=drdm.Box(0.5, 1.5),
    )
    power = 0.34 + math.sqrt(0.34**2 + 2 * 0.08 / 0.0625)
    level, x = power / (power - 1), drawn(uniform(1, 0.5, 1.5))
    return Case(problem, x, (level - 1) * (x / level) ** power)


def _lasting_riccati(a: Tensor, b: Tensor, rate: float, jumps: float) -> Case:
    """With unit costs, noise of 0.3, and kicks of unit variance at the rate `jumps`."""
    from scipy import linalg

    dim, controls = b.shape
    shifted = (a - rate / 2 * torch.eye(dim)).double()
    p = torch.from_numpy(linalg.solve_continuous_are(shifted, b, np.eye(dim), np.eye(controls)))
    problem = drdm.ControlProblem(
        dim=dim,
        horizon=math.inf,
        discount=rate,
        control_dim=controls,
        drift=lambda t, x, u: x @ a.T + u @ b.T,
        diffusion=0.3,
        jumps=drdm.Jumps(jumps, lambda t, x, z: x + z, noise_dim=dim) if jumps else None,
        running_cost=lambda t, x, u: x.square().sum(1) + u.square().sum(1),
        start=drdm.Box(-2, 2),
    )
    x, p = drawn(uniform(dim, -2, 2)), p.float()
    exact = ((x @ p) * x).sum(1) + (0.09 + jumps) * p.trace() / rate
    return Case(problem, x, exact, {"control": -x @ p @ b})


def cart() -> Case:
    """A force steers the speed, and the speed the position."""
    return _lasting_riccati(torch.tensor([[0.0, 1], [0, 0]]), torch.tensor([[0.0], [1]]), 0.1, 0)


def buffeted_plant(dim: int = 12) -> Case:
    a = drawn(normal(dim), dim, seed=5) * (0.4 / dim**0.5) - 0.5 * torch.eye(dim)
    return _lasting_riccati(a, drawn(normal(4), dim, seed=6) / 2, 0.3, 0.2)


CASES: Builders = {
    **in_dimensions(perpetual_put, 1, 4),
    **in_dimensions(growing_perpetuity, 1, 2, 10),
    **in_dimensions(patient_cost, 1, 10),
    **in_dimensions(lasting_steering, 1, 2, 6, rate=0.1),
    **in_dimensions(lasting_steering, 1, name="patient_steering", rate=0.002),
    "lifetime_consumption": lifetime_consumption,
    **in_dimensions(discounted_exit, 1, 2, 6),
    "circling": circling,
    **in_dimensions(leaky_steering, 1, 4),
    "lasting_firm": lasting_firm,
    "lasting_regulator_d20": lasting_regulator,
    "option_to_invest": option_to_invest,
    "cart": cart,
    "buffeted_plant_d12": buffeted_plant,
}
