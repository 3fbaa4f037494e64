"""Equations that amplify errors."""

import math
from functools import partial

import torch

import drdm_fast as drdm

from .base import Builders, Case, drawn, uniform


def burgers(viscosity: float = 0.01 / math.pi, horizon: float = 1.0) -> Case:
    """From −sin πx, by the Cole–Hopf formula."""
    start = uniform(1, -1, 1)
    problem = drdm.ParabolicProblem(
        dim=1,
        horizon=horizon,
        drift=lambda t, x, v: -v,
        diffusion=math.sqrt(2 * viscosity),
        terminal=lambda x: -torch.sin(math.pi * x),
        start=start,
    )
    x, y = drawn(start), torch.linspace(-4, 4, 16001, dtype=torch.float64)
    action = torch.cos(math.pi * y) / math.pi + (x - y).square() / (2 * horizon)
    return Case(problem, x, (-action / (2 * viscosity)).softmax(1) @ -torch.sin(math.pi * y))


def qlp2a(dim: int) -> Case:
    problem, x = drdm.problems.get("qlp2a", dim), torch.linspace(-1, 1, 101).outer(torch.ones(dim))
    assert problem.exact is not None
    return Case(problem, x, problem.exact(0.0, x))


CASES: Builders = {
    "burgers_shock": burgers,
    "qlp2a_d2": partial(qlp2a, 2),
    "qlp2a_d10": partial(qlp2a, 10),
}
