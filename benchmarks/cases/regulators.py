"""Control problems of several kinds, with answers from Riccati equations, grids and integrals."""

import math

import numpy as np
import torch
from torch import Tensor

import drdm_fast as drdm

from .base import Builders, Case, drawn, normal, uniform
from .steering_answers import integrated, manufactured, on_a_grid, riccati, softened


def market_making(dim: int = 6) -> Case:
    """Avellaneda and Stoikov's bids and offers, for inventories that flow and do not jump."""

    def flows(u: Tensor) -> Tensor:
        return 4 * torch.exp(-1.5 * u)

    problem = drdm.ControlProblem(
        dim=dim,
        horizon=1.0,
        control_dim=2 * dim,
        maximize=True,
        drift=lambda t, x, u: flows(u[:, :dim]) - flows(u[:, dim:]),
        diffusion=1.0,
        running_cost=lambda t, x, u: (u * flows(u)).sum(1) - 0.1 * x.square().sum(1),
        terminal=lambda x: -0.05 * x.square().sum(1),
        start=drdm.Box(-4.0, 4.0),
    )

    def hamiltonian(x: np.ndarray, p: np.ndarray) -> np.ndarray:
        return 16 / (3 * math.e) * np.cosh(1.5 * p) - 0.1 * x**2

    one = on_a_grid(hamiltonian, lambda x: -0.05 * x**2, (-10, 10), 1.0, 1.0, 1000)
    x = drawn(uniform(dim, -4, 4))
    return Case(problem, x, one(x).sum(1))


def fishery() -> Case:
    """Logarithmic utility of the catch, in tonnes, from a stock with Gompertz's growth."""
    level = math.log(5e4)
    problem = drdm.ControlProblem(
        dim=1,
        horizon=12.0,
        control_dim=1,
        control_bounds=(0.0, math.inf),
        maximize=True,
        drift=lambda t, x, u: 0.3 * x * (level - x.log()) - u,
        diffusion=lambda t, x: 0.1 * x,
        running_cost=lambda t, x, u: u.log(),
        terminal=lambda x: 2 * x.log(),
        start=drdm.Box(1e4, 4e4),
    )

    def rate(t: float, y: Tensor) -> Tensor:
        return torch.stack([1 - 0.3 * y[0], y[0] * (0.3 * level - 0.005) - 1 - y[0].log()])

    slope, rest = integrated(rate, torch.tensor([2.0, 0.0]), 12.0).tolist()
    x = drawn(uniform(1, 1e4, 4e4))
    return Case(problem, x, slope * x.log() + rest, {"control": x / slope})


def dividends() -> Case:
    """Jeanblanc and Shiryaev's firm, which pays at a bounded rate until it is ruined."""
    gain, most, rate = 1.0, 1.5, 0.2

    def roots(drift: float) -> tuple[float, float]:
        width = (drift**2 + 2 * rate) ** 0.5
        return -drift + width, -drift - width

    (up, down), fall = roots(gain), roots(gain - most)[1]
    joint = most / rate + 1 / fall  # the value where paying begins
    switch = math.log((1 - joint * down) / (1 - joint * up)) / (up - down)
    size = joint / (math.exp(up * switch) - math.exp(down * switch))

    def lasting(x: Tensor) -> Tensor:
        below, above = x.clamp(max=switch), (x - switch).relu()
        return size * ((up * below).exp() - (down * below).exp()) + (fall * above).expm1() / fall

    problem = drdm.ControlProblem(
        dim=1,
        horizon=3.0,
        control_dim=1,
        control_bounds=(0.0, most),
        maximize=True,
        drift=lambda t, x, u: gain - u,
        diffusion=1.0,
        running_cost=lambda t, x, u: torch.exp(-rate * t) * u,
        terminal=lambda x: math.exp(-3 * rate) * lasting(x),
        domain=drdm.Box(0.0, math.inf),
        boundary=0.0,
        start=drdm.Box(0.1, 4.0),
    )
    x = drawn(uniform(1, 0.1, 4))
    return Case(problem, x, lasting(x))


def rooms(dim: int = 24) -> Case:
    """A day of heating a row of rooms by six heaters, in seconds, kelvins and watts."""
    eye = torch.eye(dim)
    walls = eye.roll(1, 1).triu() + eye.roll(-1, 1).tril()
    a, b = 5e-5 * (walls - walls.sum(1).diag()) - 1e-5 * eye, 2e-7 * eye[:, 1::4]
    matrices = {"a": a, "b": b, "q": eye / 3600, "r": 1e-9 * eye[:6, :6], "g": eye}
    return riccati(matrices, 86400.0, 2e-3, drawn(uniform(dim, -6, 2)), drdm.Box(-6.0, 2.0))


def platoon(cars: int = 10) -> Case:
    """Gaps and speeds of cars that follow each other. Noise acts on the speeds alone."""
    eye, zero = torch.eye(cars), torch.zeros(cars, cars)
    a = torch.cat(
        [torch.cat([zero, eye.roll(-1, 1).tril() - eye], 1), torch.cat([zero, -eye / 5], 1)]
    )
    q, sigma = torch.block_diag(eye, eye / 2), torch.tensor([0, 0.3]).repeat_interleave(cars)
    matrices = {"a": a, "b": torch.cat([zero, eye]), "q": q, "r": 2 * eye, "g": q}
    return riccati(matrices, 8.0, sigma, drawn(normal(2 * cars, 2.0)), normal(2 * cars, 2.0))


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


CASES: Builders = {
    "market_making_d6": market_making,
    "fishery": fishery,
    "dividends": dividends,
    "rooms_d24": rooms,
    "platoon_d20": platoon,
    "shortfall_d30": shortfall,
    "advertising_d8": advertising,
    "oscillators_d4": oscillators,
    "thrusters_d15": thrusters,
}
