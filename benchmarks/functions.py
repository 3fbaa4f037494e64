"""Problems whose solution is known at every time and place, and has no form that is built in."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.special import ndtr

import drdm_fast as drdm

from .cases.base import Builders, Case, drawn, normal, uniform

Function = Callable[[Tensor, Tensor], Tensor]


def known(problem: Any, x: Tensor, function: Function) -> Case:
    time = problem.horizon if problem.kind == "initial-value" else 0.0
    return Case(problem, x, function(x.new_full((len(x), 1), time), x), function=function)


def matrix(rows: int, columns: int, seed: int) -> Tensor:
    return drawn(normal(columns), rows, seed)


def rotation(dim: int, seed: int) -> Tensor:
    return torch.linalg.qr(matrix(dim, dim, seed)).Q


def normal_call(mean: Tensor, deviation: Tensor) -> Tensor:
    """The mean of the positive part of a normal number."""
    z = mean / deviation
    return mean * ndtr(z) + deviation * (-z.square() / 2).exp() / math.sqrt(2 * math.pi)


def built_in(name: str, dim: int) -> Case:
    problem: Any = drdm.problems.get(name, dim)
    return known(problem, drawn(uniform(dim, -1, 1)), problem.exact)


def spreads(dim: int, count: int = 6) -> Case:
    """Long and short options on spreads between rates, which are in basis points."""
    weights = matrix(count, dim, 21) / dim**0.5
    sizes = torch.tensor([1.0, 1.0, -0.5]).repeat(count)[:count]

    def value(t: Tensor, x: Tensor) -> Tensor:
        deviations = 60 * weights.to(x).norm(dim=1) * (2 - t + 1e-12).sqrt()
        return normal_call((x - 300) @ weights.to(x).T, deviations) @ sizes.to(x)

    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=2.0,
        diffusion=60.0,
        terminal=lambda x: ((x - 300) @ weights.T).relu() @ sizes,
        start=drdm.Box(260, 340),
    )
    return known(problem, drawn(uniform(dim, 260, 340)), value)


def bumps(dim: int) -> Case:
    """Heat from warm and cold ridges that each span two directions, around 290 kelvin."""
    planes = rotation(dim, 22).view(-1, 2, dim)[:4]
    heights = torch.tensor([30.0, -20.0, 25.0, 15.0])

    def value(t: Tensor, x: Tensor) -> Tensor:
        widths = 1 + 0.5 * t
        squares = (torch.einsum("kjd,nd->nkj", planes.to(x), x) - 0.3).square().sum(2)
        return 290 + ((-squares / (2 * widths)).exp() / widths) @ heights.to(x)

    problem = drdm.InitialValueProblem(
        dim=dim,
        horizon=1.0,
        diffusion=0.5**0.5,
        initial=lambda x: value(0 * x[:, :1], x),
        start=drdm.Box(-1.5, 1.5),
    )
    return known(problem, drawn(uniform(dim, -1.5, 1.5)), value)


def reverting_waves(dim: int, count: int = 12) -> Case:
    """Waves under noise that reverts to 5, at a rate of its own in each coordinate."""
    waves = 1.3 * matrix(count, dim, 23) / dim**0.5
    rates = torch.linspace(0.2, 1.5, dim)

    def value(t: Tensor, x: Tensor) -> Tensor:
        kept = (rates.to(x) * (t - 1)).exp()
        variances = (0.49 * (1 - kept.square()) / (2 * rates.to(x))) @ waves.to(x).square().T
        return (((x - 5) * kept @ waves.to(x).T + 1).sin() * (-variances / 2).exp()).sum(1)

    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=1.0,
        drift=lambda t, x: rates * (5 - x),
        diffusion=0.7,
        terminal=lambda x: value(1 + 0 * x[:, :1], x),
        start=drdm.Box(3.5, 6.5),
    )
    return known(problem, drawn(uniform(dim, 3.5, 6.5)), value)


def worst_of(dim: int) -> Case:
    """A note that pays the worst of several assets, and at most 1."""
    volatilities = torch.linspace(0.2, 0.3, dim)
    levels = torch.linspace(0.05, 1, 800, dtype=torch.float64)

    def value(t: Tensor, x: Tensor) -> Tensor:
        deviations = (volatilities.to(x) * (1.5 - t).sqrt())[:, None]
        above = ndtr((x[:, None] / levels.to(x)[:, None]).log() / deviations - deviations / 2)
        return 0.05 + torch.trapezoid(above.prod(2), levels.to(x))

    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=1.5,
        diffusion=lambda t, x: volatilities * x,
        terminal=lambda x: x.amin(1).clamp(0.05, 1),
        start=drdm.Box(0.9, 1.2),
    )
    return known(problem, drawn(uniform(dim, 0.9, 1.2)), value)


def forced_reaction(dim: int) -> Case:
    """Allen and Cahn's reaction, with the forcing for which a few crossed fronts solve it."""
    fronts = 1.2 * torch.nn.functional.normalize(matrix(5, dim, 24))

    def value(t: Tensor, x: Tensor) -> Tensor:
        return 0.5 + (x @ fronts.to(x).T + t / 2).tanh().mean(1)

    def source(t: Tensor, x: Tensor, v: Tensor) -> Tensor:
        s = (x @ fronts.T + t / 2).tanh()
        u = 0.5 + s.mean(1, keepdim=True)
        change = ((1 - s.square()) * (0.5 - 0.36 * 1.44 * s)).mean(1, keepdim=True)
        return change + v**3 - v - (u**3 - u)

    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=1.0,
        diffusion=0.6,
        source=source,
        terminal=lambda x: value(1 + 0 * x[:, :1], x),
        start=drdm.Box(-1, 1),
    )
    return known(problem, drawn(uniform(dim, -1, 1)), value)


def depots(dim: int, count: int = 5) -> Case:
    """Steering to the nearest of several depots, in kilometres. Cole and Hopf's transform gives
    v."""
    places = 40 + 15 * matrix(count, dim, 25) / dim**0.5

    def value(t: Tensor, x: Tensor) -> Tensor:
        left = 3 - t
        squares = (x[:, None] - places.to(x)).square().sum(2)
        return 16 * (dim / 2 * left[:, 0].log() - (-squares / (32 * left)).logsumexp(1))

    problem = drdm.ControlProblem(
        dim=dim,
        horizon=2.0,
        control_dim=dim,
        drift=lambda t, x, u: u,
        diffusion=4.0,
        running_cost=lambda t, x, u: u.square().sum(1) / 2,
        terminal=lambda x: value(2 + 0 * x[:, :1], x),
        start=drdm.Box(35, 45),
    )
    return known(problem, drawn(uniform(dim, 35, 45)), value)


def knock_out(dim: int) -> Case:
    """A call on a mean of rates that ends when another rate falls to 0."""

    def value(t: Tensor, x: Tensor) -> Tensor:
        deviation = 0.4 * (1 - t[:, 0]).sqrt()
        alive = 2 * ndtr(x[:, 0] / deviation) - 1
        return alive * normal_call(x[:, 1:].mean(1) - 0.8, deviation / (dim - 1) ** 0.5)

    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=1.0,
        diffusion=0.4,
        terminal=lambda x: (x[:, 1:].mean(1) - 0.8).relu(),
        domain=drdm.Box([0.0] + [-math.inf] * (dim - 1), math.inf),
        boundary=0.0,
        start=drdm.Box(0.5, 1.5),
    )
    return known(problem, drawn(uniform(dim, 0.5, 1.5)), value)


def shocked_waves(dim: int, count: int = 8) -> Case:
    """Waves under noise and normal jumps."""
    waves = 1.2 * matrix(count, dim, 26) / dim**0.5
    squares = waves.square().sum(1)
    rates = 0.16 * squares / 2 + 1.5 * (1 - (-0.09 * squares / 2).exp())

    def value(t: Tensor, x: Tensor) -> Tensor:
        return 4 + ((x @ waves.to(x).T - 0.7).cos() * (rates.to(x) * (t - 1)).exp()).sum(1)

    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=1.0,
        diffusion=0.4,
        jumps=drdm.Jumps(1.5, lambda t, x, z: x + 0.3 * z, noise_dim=dim),
        terminal=lambda x: value(1 + 0 * x[:, :1], x),
        start=drdm.Box(-1, 1),
    )
    return known(problem, drawn(uniform(dim, -1, 1)), value)


def dated_calls(dim: int) -> Case:
    """Calls on three different indices, which are paid on three dates."""
    weights = torch.nn.functional.normalize(matrix(3, dim, 27))
    dates = 0.35, 0.7, 1.0

    def value(t: Tensor, x: Tensor) -> Tensor:
        left = x.new_tensor(dates) - t
        calls = normal_call(x @ weights.to(x).T, 0.5 * left.clamp(min=1e-12).sqrt())
        return (calls * (left > 0)).sum(1)

    def pays(number: int) -> Function:
        return lambda t, x: (x @ weights[number]).relu()

    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=1.0,
        diffusion=0.5,
        terminal=0.0,
        events=[drdm.Event(date, pays(number)) for number, date in enumerate(dates)],
        start=drdm.Box(-1, 1),
    )
    return known(problem, drawn(uniform(dim, -1, 1)), value)


def range_note(dim: int) -> Case:
    """A payment if a spread ends within a range."""
    weights = torch.nn.functional.normalize(matrix(1, dim, 28))[0]

    def value(t: Tensor, x: Tensor) -> Tensor:
        spread, deviation = x @ weights.to(x), 0.02 * (0.25 - t[:, 0]).sqrt()
        return 1e6 * (ndtr((0.008 - spread) / deviation) - ndtr((-0.004 - spread) / deviation))

    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=0.25,
        diffusion=0.02,
        terminal=lambda x: 1e6 * ((x @ weights - 0.002).abs() < 0.006),
        start=drdm.Box(-0.01, 0.01),
    )
    return known(problem, drawn(uniform(dim, -0.01, 0.01)), value)


DENSE: Builders = {
    "three_body_d30": partial(built_in, "three-body", 30),
    "random_network_d20": partial(built_in, "random-network", 20),
}
# No default was tuned on these, and nothing in the solver was changed for them.
UNSEEN: Builders = {
    "spreads_d16": partial(spreads, 16),
    "bumps_d12": partial(bumps, 12),
    "reverting_waves_d25": partial(reverting_waves, 25),
    "worst_of_d6": partial(worst_of, 6),
    "forced_reaction_d15": partial(forced_reaction, 15),
    "depots_d7": partial(depots, 7),
    "knock_out_d6": partial(knock_out, 6),
    "shocked_waves_d10": partial(shocked_waves, 10),
    "dated_calls_d8": partial(dated_calls, 8),
    "range_note_d2": partial(range_note, 2),
}
