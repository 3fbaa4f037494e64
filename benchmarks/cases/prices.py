"""Prices, small values and rare events."""

import math

import torch
from torch import Tensor

import drdm_fast as drdm

from .base import Builders, Case, assets, black_scholes, drawn, normal, uniform


def call() -> Case:
    start = uniform(1, 60, 140)
    problem = drdm.ParabolicProblem(
        dim=1,
        horizon=1.0,
        terminal=lambda x: (x - 100).relu(),
        start=start,
        **assets(0.05, 0.2, 0.05),
    )
    x = drawn(start)
    upper = ((x / 100).log() + 0.07) / 0.2
    gamma = torch.exp(-upper.square() / 2) / (math.sqrt(2 * math.pi) * 0.2 * x)
    greeks = {"gradient": torch.special.ndtr(upper), "gamma": gamma}
    return Case(problem, x, black_scholes(x, 100, 0.05, 0.2, 1.0), greeks)


def heston() -> Case:
    """Fang and Oosterlee's test case, whose variance reaches 0."""
    correlation = -0.5711

    def drift(t: Tensor, x: Tensor, v: Tensor) -> Tensor:
        reversion = 1.5768 * (0.0398 - x[:, 1:].relu())
        return torch.cat([torch.zeros_like(reversion), reversion], 1)

    mixing = torch.tensor([[1, 0.5751 * correlation], [0, 0.5751 * math.sqrt(1 - correlation**2)]])

    def shock(t: Tensor, x: Tensor, v: Tensor, xi: Tensor) -> Tensor:
        levels = torch.cat([x[:, :1], torch.ones_like(t)], 1)
        return levels * x[:, 1:].relu().sqrt() * (xi @ mixing)

    x = torch.tensor([[100, 0.0175]])
    problem = drdm.ParabolicProblem(
        dim=2,
        horizon=1.0,
        drift=drift,
        diffusion=drdm.Product(shock, 2),
        terminal=lambda x: (x[:, 0] - 100).relu(),
        start=x,
    )
    return Case(problem, x, 5.785155)


def far_call() -> Case:
    """About one path in 200 ends in the money."""
    x = torch.tensor([[100.0]])
    problem = drdm.ParabolicProblem(
        dim=1,
        horizon=1.0,
        diffusion=drdm.Diagonal(lambda t, x, v: 0.2 * x),
        terminal=lambda x: (x - 165).relu(),
        start=x,
    )
    return Case(problem, x, black_scholes(x.double(), 165, 0.0, 0.2, 1.0))


def decayed_heat() -> Case:
    def mode(x: Tensor) -> Tensor:
        return 10 * x[:, 0].sin() * x[:, 1].sin()

    start = uniform(2, 0, math.pi)
    problem = drdm.ParabolicProblem(
        dim=2, horizon=2.0, diffusion=2**0.5, terminal=mode, start=start
    )
    x = drawn(start)
    return Case(problem, x, mode(x) / math.e**4)


def fokker_planck(dim: int = 10) -> Case:
    """An Ornstein–Uhlenbeck density, whose variance relaxes from ¼ toward 1. Time is reversed."""

    def gaussian(x: Tensor, variance: float) -> Tensor:
        return torch.exp(-(x.square() / variance + math.log(2 * math.pi * variance)).sum(1) / 2)

    variance = 1 - 0.75 / math.e**2
    start = normal(dim, math.sqrt(variance))
    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=1.0,
        drift=lambda t, x, v: x,
        diffusion=2**0.5,
        source=lambda t, x, v: -dim * v,
        terminal=lambda x: gaussian(x, 0.25),
        start=start,
    )
    x = drawn(start)
    return Case(problem, x, gaussian(x, variance))


CASES: Builders = {
    "call_1d": call,
    "heston": heston,
    "far_call": far_call,
    "decayed_heat": decayed_heat,
    "fokker_planck_d10": fokker_planck,
}
