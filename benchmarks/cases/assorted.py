"""Prices, fronts and a control, of no one family."""

import math

import torch
from torch import Tensor

import drdm_fast as drdm

from .base import Builders, Case, assets, black_scholes, drawn, normal, uniform
from .controls import regulator
from .fronts import burgers


def book_of_calls(dim: int = 40) -> Case:
    volatility, start = torch.linspace(0.1, 0.4, dim), uniform(dim, 40, 60)
    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=2.0,
        terminal=lambda x: (x - 50).relu().sum(1),
        start=start,
        **assets(0.03, volatility, 0.03),
    )
    x = drawn(start)
    prices = (black_scholes(x[:, k], 50, 0.03, float(s), 2.0) for k, s in enumerate(volatility))
    return Case(problem, x, sum(prices))


def digital_on_a_mean(dim: int = 30) -> Case:
    start = normal(dim)
    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=1.0,
        drift=0.1,
        diffusion=1.0,
        terminal=lambda x: x.mean(1) > 0,
        start=start,
    )
    x = drawn(start)
    return Case(problem, x, torch.special.ndtr((x.mean(1) + 0.1) * math.sqrt(dim)))


def worst_of_put(dim: int = 8) -> Case:
    start = uniform(dim, 0.8, 1.2)
    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=1.0,
        terminal=lambda x: (1 - x.amin(1)).relu(),
        start=start,
        **assets(0.02, 0.3, 0.02),
    )
    x, levels = drawn(start), torch.linspace(0.01, 1, 1000, dtype=torch.float64)
    scores = ((x / levels[:, None, None]).log() - 0.025) / 0.3
    below = 1 - torch.special.ndtr(scores).prod(2)
    return Case(problem, x, math.exp(-0.02) * torch.trapezoid(below, levels, dim=0))


def exchange_option() -> Case:
    """Margrabe's formula, for two assets with a correlation of 0.6."""
    loadings, start = torch.tensor([[0.3, 0.0], [0.12, 0.16]]), uniform(2, 80, 120)
    problem = drdm.ParabolicProblem(
        dim=2,
        horizon=1.0,
        diffusion=drdm.Product(lambda t, x, v, xi: x * (xi @ loadings.T), 2),
        terminal=lambda x: (x[:, 0] - x[:, 1]).relu(),
        start=start,
    )
    x, volatility = drawn(start), float(loadings.diff(dim=0).norm())
    return Case(problem, x, x[:, 1] * black_scholes(x[:, 0] / x[:, 1], 1, 0, volatility, 1.0))


def square_root_bond(dim: int = 6) -> Case:
    """The short rate is the sum of Cox–Ingersoll–Ross factors."""
    speed, level, volatility, horizon, start = 0.8, 0.02, 0.15, 5.0, uniform(dim, 0.005, 0.04)
    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=horizon,
        drift=lambda t, x: speed * (level - x),
        diffusion=lambda t, x: volatility * x.clamp(min=0).sqrt(),
        source=lambda t, x, v: x.sum(1, True) * v,
        terminal=lambda x: x.new_ones(len(x)),
        start=start,
    )
    root = math.sqrt(speed**2 + 2 * volatility**2)
    below = (root + speed) * math.expm1(root * horizon) + 2 * root
    factor = (2 * root * math.exp((root + speed) * horizon / 2) / below) ** (
        2 * speed * level / volatility**2
    )
    x = drawn(start)
    return Case(
        problem, x, factor**dim * torch.exp(-2 * math.expm1(root * horizon) / below * x.sum(1))
    )


def second_neighbours(dim: int = 60) -> Case:
    def energy(x: Tensor, damping: float = 1.0) -> Tensor:
        return 5 + damping * (x.sin() * x.roll(2, 1).cos()).sum(1) / math.sqrt(dim)

    start = normal(dim)
    problem = drdm.ParabolicProblem(
        dim=dim, horizon=1.0, diffusion=0.7, terminal=energy, start=start
    )
    x = drawn(start)
    return Case(problem, x, energy(x, math.exp(-0.49)))


def fisher_front(dim: int = 20) -> Case:
    """Ablowitz and Zeppetella's travelling wave of the Fisher–KPP equation, along the diagonal."""

    def wave(x: Tensor, elapsed: float = 0.0) -> Tensor:
        return torch.sigmoid(5 * elapsed / 6 - x.sum(1) / math.sqrt(6 * dim)).square()

    start = normal(dim, 3.0)
    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=2.0,
        diffusion=2**0.5,
        source=lambda t, x, v: v * (v - 1),
        terminal=wave,
        start=start,
    )
    x = drawn(start)
    return Case(problem, x, wave(x, 2.0))


def heated_ring(dim: int = 30) -> Case:
    """Control of the heat equation on a ring of points."""
    eye = torch.eye(dim)
    return regulator(2 * (eye.roll(1, 0) + eye.roll(-1, 0) - 2 * eye), eye, eye / 4, 0.5)


CASES: Builders = {
    "book_of_calls_d40": book_of_calls,
    "digital_on_a_mean_d30": digital_on_a_mean,
    "worst_of_put_d8": worst_of_put,
    "exchange_option": exchange_option,
    "square_root_bond_d6": square_root_bond,
    "second_neighbours_d60": second_neighbours,
    "fisher_front_d20": fisher_front,
    "heated_ring_d30": heated_ring,
    "viscous_burgers": lambda: burgers(0.05, 0.6),
}
