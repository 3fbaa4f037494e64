"""Problems in a domain. Their `boundary` functions are right on the edge alone."""

import math
from functools import partial

import torch
from torch import Tensor

import drdm_fast as drdm

from .base import Builders, Case, assets, drawn, normal, uniform


def survival(x: Tensor, t: Tensor | float) -> Tensor:
    """The chance that Brownian motion stays in [−1, 1], by its cosine series."""
    odd = torch.arange(1, 400, 2, dtype=torch.float64)
    amplitudes = 4 / math.pi * (2 - odd % 4) / odd * torch.exp(-((math.pi * odd) ** 2) * t / 8)
    return torch.cos(math.pi / 2 * odd * x[..., None]) @ amplitudes


def on_radii(dim: int, low: float, high: float) -> Tensor:
    directions = torch.nn.functional.normalize(drawn(normal(dim), 1000))
    return directions * drawn(uniform(1, low, high), 1000, seed=12)


def barrier() -> Case:
    """Haug's down-and-out call with a rebate."""
    x = torch.tensor([[100.0]])
    problem = drdm.ParabolicProblem(
        dim=1,
        horizon=0.5,
        domain=drdm.Box(95, math.inf),
        boundary=3.0,
        terminal=lambda x: (x - 100).relu(),
        start=x,
        **assets(0.04, 0.25, 0.08),
    )
    return Case(problem, x, 6.7924)


def cube(dim: int = 50) -> Case:
    x = torch.zeros(1, dim)
    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=0.1,
        diffusion=1.0,
        domain=drdm.Box(-1, 1),
        terminal=lambda x: x.new_ones(len(x)),
        start=x,
    )
    return Case(problem, x, survival(x, 0.1).prod(1))


def rod() -> Case:
    """Heated at x = 0 and insulated at x = 1. The transient has almost died out."""
    x = torch.tensor([[0.0], [1.0]])
    problem = drdm.ParabolicProblem(
        dim=1,
        horizon=1.0,
        diffusion=2**0.5,
        domain=drdm.Box(0, 1),
        boundary=drdm.Flux(lambda t, x: x < 0.5),
        terminal=lambda x: 0 * x,
        start=x,
    )
    return Case(problem, x, [1.33332, 0.83334])


def nonlinear_ball(flux: bool, dim: int = 20) -> Case:
    """Nüsken and Richter's, solved by exp(|x|² + t)."""

    def source(t: Tensor, x: Tensor, v: Tensor) -> Tensor:
        square = x.square().sum(1, keepdim=True)
        return v * (4 * square + 2 * dim + 1) - torch.sin(torch.exp(2 * (square + t)) - v * v)

    data = drdm.Flux(lambda t, x: 2 * torch.exp(1 + t)) if flux else lambda t, x: torch.exp(1 + t)
    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=1.0,
        diffusion=2**0.5,
        source=source,
        domain=drdm.Ball(1),
        boundary=data,
        terminal=lambda x: torch.exp(x.square().sum(1) + 1),
        start=drdm.Ball(1),
    )
    x = on_radii(dim, 0, 1)
    return Case(problem, x, x.square().sum(1).exp())


def committor(dim: int = 10) -> Case:
    problem = drdm.EllipticProblem(
        dim=dim, diffusion=2**0.5, domain=drdm.Shell(1, 2), boundary=lambda x: x.norm(dim=1) > 1.5
    )
    x = on_radii(dim, 1, 2)
    return Case(problem, x, (1 - x.norm(dim=1) ** (2 - dim)) / (1 - 2 ** (2 - dim)))


def poisson_sines(dim: int = 2) -> Case:
    def mode(x: Tensor) -> Tensor:
        return torch.sin(math.pi * x).prod(1)

    problem = drdm.EllipticProblem(
        dim=dim,
        diffusion=2**0.5,
        domain=drdm.Box(0, 1),
        source=lambda x, v: -dim * math.pi**2 * mode(x),
    )
    x = drawn(uniform(dim, 0, 1), 1000)
    return Case(problem, x, mode(x))


def heated_lid() -> Case:
    problem = drdm.EllipticProblem(
        dim=2,
        diffusion=2**0.5,
        domain=drdm.Box(0, 1),
        boundary=lambda x: (x[:, 1] == 1) * torch.sin(math.pi * x[:, 0]),
    )
    x = drawn(uniform(2, 0, 1), 1000)
    across, up = (math.pi * x).T
    return Case(problem, x, across.sin() * up.sinh() / math.sinh(math.pi))


def windy_ball(dim: int = 10, sigma: float = 0.05) -> Case:
    wind = dim**-0.5
    problem = drdm.EllipticProblem(
        dim=dim,
        drift=wind,
        diffusion=sigma,
        domain=drdm.Ball(1),
        source=lambda x, v: -(2 * wind * x + sigma**2).sum(1),
    )
    x = on_radii(dim, 0, 1)
    return Case(problem, x, 1 - x.square().sum(1))


def cube_exit(dim: int = 200) -> Case:
    """The mean time to leave is the integral of the chance to stay."""
    problem = drdm.EllipticProblem(dim=dim, diffusion=1.0, domain=drdm.Box(-1, 1), source=-1.0)
    x, times = drawn(uniform(dim, -0.7, 0.7), 30), torch.logspace(-3, 1.5, 450, dtype=torch.float64)
    staying = torch.stack([survival(x, t).prod(1) for t in times])
    return Case(
        problem, x, times[0] + torch.trapezoid(staying * times[:, None], times.log(), dim=0)
    )


CASES: Builders = {
    "barrier": barrier,
    "cube_d50": cube,
    "rod": rod,
    "ball_values_d20": partial(nonlinear_ball, False),
    "ball_flux_d20": partial(nonlinear_ball, True),
    "committor_d10": committor,
    "poisson_sines_d2": poisson_sines,
    "heated_lid": heated_lid,
    "windy_ball": windy_ball,
    "cube_exit_d200": cube_exit,
}
