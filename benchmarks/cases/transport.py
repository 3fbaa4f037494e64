"""Linear equations of diffusion and transport, on the whole space."""

import math
from functools import partial

import torch
from torch import Tensor

import drdm_fast as drdm

from .base import Builders, Case, drawn, normal, uniform
from .regulators import regulator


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


def second_neighbours(dim: int = 60) -> Case:
    def energy(x: Tensor, damping: float = 1.0) -> Tensor:
        return 5 + damping * (x.sin() * x.roll(2, 1).cos()).sum(1) / math.sqrt(dim)

    start = normal(dim)
    problem = drdm.ParabolicProblem(
        dim=dim, horizon=1.0, diffusion=0.7, terminal=energy, start=start
    )
    x = drawn(start)
    return Case(problem, x, energy(x, math.exp(-0.49)))


def heated_ring(dim: int = 30) -> Case:
    """Control of the heat equation on a ring of points."""
    eye = torch.eye(dim)
    return regulator(2 * (eye.roll(1, 0) + eye.roll(-1, 0) - 2 * eye), eye, eye / 4, 0.5)


def whirl() -> Case:
    """No noise: a hill is carried one and a half times around the origin."""

    def hill(x: Tensor) -> Tensor:
        return torch.exp(-2 * (x - x.new_tensor([0.5, 0.0])).square().sum(1))

    start = uniform(2, -1, 1)
    problem = drdm.ParabolicProblem(
        dim=2,
        horizon=3 * math.pi,
        drift=lambda t, x: torch.stack([-x[:, 1], x[:, 0]], 1),
        diffusion=0.0,
        terminal=hill,
        start=start,
    )
    x = drawn(start)
    return Case(problem, x, hill(-x))


def fast_reversion(dim: int = 2) -> Case:
    """The horizon is a hundred times the time in which the process forgets its start."""
    start = normal(dim)
    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=5.0,
        drift=lambda t, x: -20 * x,
        diffusion=1.0,
        source=lambda t, x: -x.square().sum(1),
        terminal=lambda x: x.new_zeros(len(x)),
        start=start,
    )
    x = drawn(start)
    return Case(problem, x, (x.square().sum(1) - dim / 40) / 40 + dim * 5 / 40)


def linear_flow(dim: int = 16, sigma: float = 0.5) -> Case:
    """A dense linear drift, with a quadratic terminal function."""
    a, start = drawn(normal(dim, dim**-0.5), dim, seed=3) - torch.eye(dim) / 2, normal(dim)
    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=1.0,
        drift=lambda t, x: x @ a.T,
        diffusion=sigma,
        terminal=lambda x: x.square().sum(1),
        start=start,
    )
    flows = torch.linalg.matrix_exp(torch.linspace(0, 1, 201)[:, None, None] * a)
    x, gathered = drawn(start), torch.trapezoid(flows.square().sum((1, 2)), dx=1 / 200)
    return Case(problem, x, (x @ flows[-1].T).square().sum(1) + sigma**2 * gathered)


def three_waves(dim: int = 24) -> Case:
    """v depends on three directions at once."""
    waves, start = drawn(normal(dim, dim**-0.5), 3, seed=3), normal(dim)
    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=1.0,
        diffusion=1.0,
        terminal=lambda x: 2 + torch.cos(x @ waves.T).sum(1),
        start=start,
    )
    x = drawn(start)
    return Case(problem, x, 2 + torch.cos(x @ waves.T) @ torch.exp(-waves.square().sum(1) / 2))


def growing_wave(dim: int = 40) -> Case:
    """A cubic reaction, with the forcing that makes cos(t + the scaled sum of x) its solution."""

    def exact(t: Tensor | float, x: Tensor) -> Tensor:
        return torch.cos(t + x.sum(1, keepdim=True) / math.sqrt(dim))

    def source(t: Tensor, x: Tensor, v: Tensor) -> Tensor:
        u = exact(t, x)
        return v**3 - v + exact(t + math.pi / 2, x) + u / 2 - u**3

    start = normal(dim)
    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=1.0,
        diffusion=1.0,
        source=source,
        terminal=partial(exact, 1.0),
        start=start,
    )
    x = drawn(start)
    return Case(problem, x, exact(0.0, x), function=exact)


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


def uneven_diffusivity() -> Case:
    """From py-pde's gallery: ∂t c = ∂x(D·∂x c), where D varies 200-fold."""
    problem = drdm.ParabolicProblem(
        dim=1,
        horizon=100.0,
        drift=lambda t, x: x.cosh() ** -2,
        diffusion=lambda t, x: (2 * (1.01 + x.tanh())).sqrt(),
        terminal=lambda x: x.new_ones(len(x)),
        domain=drdm.Box(-5, 5),
        start=drdm.Box(-5, 5),
    )
    x = torch.tensor([-4.5, -3.5, -2.5, -1.5, -0.5, 1.5, 3.5])[:, None]
    return Case(problem, x, [0.201941, 0.364419, 0.186382, 0.056458, 0.025862, 0.013822, 0.005964])


CASES: Builders = {
    "second_neighbours_d60": second_neighbours,
    "heated_ring_d30": heated_ring,
    "separable_d100": partial(separable, 100),
    "separable_d1000": partial(separable, 1000),
    "chain_d20": partial(chain, 20),
    "separable_d10000": partial(separable, 10**4),
    "separable_d3": partial(separable, 3),
    "chain_d3": partial(chain, 3),
    "fokker_planck_d2": partial(fokker_planck, 2),
    "whirl": whirl,
    "fast_reversion_d2": fast_reversion,
    "linear_flow_d16": linear_flow,
    "quiet_flow_d8": partial(linear_flow, 8, 0.0),
    "three_waves_d24": three_waves,
    "growing_wave_d40": growing_wave,
    "fast_reversion_d10": partial(fast_reversion, 10),
    "decayed_heat": decayed_heat,
    "fokker_planck_d10": fokker_planck,
    "uneven_diffusivity": uneven_diffusivity,
}
