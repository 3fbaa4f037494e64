"""Solutions that depend on every coordinate."""

import math
from functools import partial

import torch

import drdm_fast as drdm

from .base import Builders, Case, assets, drawn, normal, uniform


def separable(dim: int) -> Case:
    """Under the heat equation each cosine decays at its own rate."""
    frequency, phase = torch.linspace(0.5, 1.5, dim), drawn(normal(dim), 1)
    start = uniform(dim, -2, 2)

    def waves(x: torch.Tensor, amplitude: torch.Tensor | float = 1.0) -> torch.Tensor:
        return (amplitude * torch.cos(frequency * x + phase)).sum(1) / math.sqrt(dim)

    problem = drdm.ParabolicProblem(
        dim=dim, horizon=1.0, diffusion=1.0, terminal=waves, start=start
    )
    x = drawn(start)
    return Case(problem, x, waves(x, torch.exp(-frequency.square() / 2)))


def chain(dim: int) -> Case:
    def bonds(x: torch.Tensor) -> torch.Tensor:
        return torch.cos(x.roll(-1, 1) - x).sum(1) / math.sqrt(dim)

    start = uniform(dim, -2, 2)
    problem = drdm.ParabolicProblem(
        dim=dim, horizon=0.5, diffusion=1.0, terminal=bonds, start=start
    )
    x = drawn(start)
    return Case(problem, x, bonds(x) / math.sqrt(math.e))


def max_call(dim: int) -> Case:
    """The price is the integral over the strike of the chance that some asset ends above it."""
    start, horizon = uniform(dim, 90, 110), 3.0
    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=horizon,
        terminal=lambda x: (x.amax(1) - 100).relu(),
        start=start,
        **assets(-0.05, 0.2, 0.05),
    )
    x, levels = drawn(start, 50), torch.arange(100, 1500, 0.5, dtype=torch.float64)
    scores = ((levels[:, None, None] / x).log() + 0.07 * horizon) / (0.2 * math.sqrt(horizon))
    above = -torch.special.log_ndtr(scores).sum(2).expm1()
    return Case(problem, x, math.exp(-0.05 * horizon) * torch.trapezoid(above, levels, dim=0))


CASES: Builders = {
    "separable_d100": partial(separable, 100),
    "separable_d1000": partial(separable, 1000),
    "chain_d20": partial(chain, 20),
    "max_call_d100": partial(max_call, 100),
}
LARGER: Builders = {"separable_d10000": partial(separable, 10**4)}
