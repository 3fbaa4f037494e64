"""Problems with a horizon in a domain. Their `boundary` functions are right on the edge alone."""

import math
from functools import partial

import torch
from torch import Tensor
from torch.special import ndtr

import drdm_fast as drdm

from .base import Builders, Case, assets, drawn, in_dimensions, normal, uniform
from .baskets import correlated


def survival(x: Tensor, t: Tensor | float) -> Tensor:
    """The chance that Brownian motion stays in [−1, 1], by its cosine series."""
    odd = torch.arange(1, 400, 2, dtype=torch.float64)
    amplitudes = 4 / math.pi * (2 - odd % 4) / odd * torch.exp(-((math.pi * odd) ** 2) * t / 8)
    return torch.cos(math.pi / 2 * odd * x[..., None]) @ amplitudes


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


def double_barrier() -> Case:
    """Brownian motion in kelvin: the chance to stay within a narrow band, far from 0."""
    problem = drdm.ParabolicProblem(
        dim=1,
        horizon=3600.0,
        diffusion=0.01,
        domain=drdm.Box(299, 301),
        terminal=lambda x: x.new_ones(len(x)),
        start=drdm.Box(299, 301),
    )
    x = drawn(uniform(1, 299, 301))
    y = x.double() - 300
    images = (
        (-1) ** k * (ndtr((2 * k + 1 - y) / 0.6) - ndtr((2 * k - 1 - y) / 0.6))
        for k in range(-4, 5)
    )
    return Case(problem, x, sum(images))


def one_barrier(dim: int = 8) -> Case:
    """One coordinate is stopped at ±1, and the others are free."""
    side, start = torch.tensor([1.0] + [math.inf] * (dim - 1)), uniform(dim, -0.8, 0.8)
    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=0.4,
        diffusion=1.0,
        domain=drdm.Box(-side, side),
        terminal=lambda x: 1 + x[:, 1:].square().mean(1),
        start=start,
    )
    x = drawn(start)
    return Case(problem, x, survival(x[:, 0], 0.4) * (1.4 + x[:, 1:].square().mean(1)))


def outside_barrier() -> Case:
    """Haug's call on one asset, which another knocks out. The answer is by quadrature."""
    problem = drdm.ParabolicProblem(
        dim=2,
        horizon=0.5,
        terminal=lambda x: (x[:, 0] - 90).relu(),
        domain=drdm.Box([-math.inf, 95], math.inf),
        start=100.0,
        **assets(0.08, 0.2, 0.08, diffusion=correlated(2, 0.5, 0.2)),
    )
    return Case(problem, torch.full((1, 2), 100.0), 6.6609)


def insulated_cube(dim: int = 30) -> Case:
    def waves(x: Tensor, amplitude: float = 1.0) -> Tensor:
        return 1 + amplitude * torch.cos(math.pi * x).sum(1) / math.sqrt(dim)

    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=0.1,
        diffusion=1.0,
        terminal=waves,
        domain=drdm.Box(0, 1),
        boundary=drdm.Flux(),
        start=drdm.Box(0, 1),
    )
    x = drawn(uniform(dim, 0, 1))
    return Case(problem, x, waves(x, math.exp(-(math.pi**2) / 20)))


def cooling_plate() -> Case:
    """Steel, in metres and seconds, with its rim held at 300 K."""
    sides, diffusivity = torch.tensor([0.2, 0.05]), 1.2e-5

    def mode(x: Tensor) -> Tensor:
        return torch.sin(math.pi * x / sides).prod(1)

    problem = drdm.ParabolicProblem(
        dim=2,
        horizon=30.0,
        diffusion=math.sqrt(2 * diffusivity),
        domain=drdm.Box(0 * sides, sides),
        boundary=300.0,
        terminal=lambda x: 300 + 500 * mode(x),
        start=drdm.Box(0 * sides, sides),
    )
    x, decay = drawn(uniform(2, 0, 1)) * sides, diffusivity * (math.pi / sides).square().sum()
    return Case(problem, x, 300 + 500 * mode(x) * torch.exp(-30 * decay))


def wave_number(rate: float) -> float:
    """The least k with k·tan k = rate."""
    k = 1.0
    for _ in range(100):
        k = (k + math.atan2(rate, k)) / 2
    return k


def cooling_slab() -> Case:
    """Insulated at 0 and cooled at 1; by its series."""
    problem = drdm.InitialValueProblem(
        dim=1,
        horizon=1.0,
        diffusion=2**0.5,
        initial=1.0,
        domain=drdm.Box(0, 1),
        start=drdm.Box(0, 1),
        boundary=drdm.Faces(low=drdm.Flux(0.0), high=drdm.Robin(2.0)),
    )
    return Case(problem, torch.tensor([[0.0], [1.0]]), [0.369556, 0.175201])


def cooling_cube(dim: int = 8) -> Case:
    k, x = wave_number(0.5), drawn(uniform(dim, -1, 1))
    problem = drdm.InitialValueProblem(
        dim=dim,
        horizon=0.5,
        diffusion=1.0,
        initial=lambda x: (k * x).cos().prod(1),
        domain=drdm.Box(-1, 1),
        start=drdm.Box(-1, 1),
        boundary=drdm.Robin(0.5),
    )
    return Case(problem, x, (k * x).cos().prod(1) * math.exp(-dim * k**2 / 4))


def torus(dim: int) -> Case:
    """A wave that is carried around. Its formula is spoiled outside the box."""

    def wave(x: Tensor) -> Tensor:
        return ((2 * math.pi * x).sin() + (x - x.clamp(0, 1)).abs()).sum(1)

    problem = drdm.InitialValueProblem(
        dim=dim,
        horizon=0.5,
        drift=0.5,
        diffusion=0.2,
        initial=wave,
        domain=drdm.Box(0, 1),
        start=drdm.Box(0, 1),
        boundary=drdm.Periodic(),
    )
    x = drawn(uniform(dim, 0, 1))
    return Case(problem, x, wave((x + 0.25) % 1) * math.exp(-0.04 * math.pi**2))


def channel(dim: int) -> Case:
    """Held at a given value on one face, cooled on the opposite one, and periodic across."""
    from scipy import optimize

    k = optimize.brentq(lambda k: k * math.cos(k) + 3 * math.sin(k), 1.6, 3.1)

    def answer(t: Tensor | float, x: Tensor) -> Tensor:
        across = 1 + (2 * math.pi * x[:, 1:]).cos().mean(1, True) * torch.exp(
            torch.as_tensor(-(math.pi**2) * t / 2)
        )
        return 1 + (k * x[:, :1]).sin() * across * torch.exp(torch.as_tensor(-(k**2) * t / 8))

    others = [drdm.Periodic()] * (dim - 1)
    problem = drdm.InitialValueProblem(
        dim=dim,
        horizon=0.3,
        diffusion=0.5,
        initial=lambda x: answer(0.0, x),
        domain=drdm.Box(0, 1),
        boundary=drdm.Faces([1.0, *others], [drdm.Robin(3.0, 3.0), *others]),
        start=drdm.Box(0, 1),
    )
    x = drawn(uniform(dim, 0, 1))
    return Case(problem, x, answer(0.3, x), function=answer)


def heated_ball(dim: int) -> Case:
    """Its steady state, with heat made inside and lost through the surface."""
    problem = drdm.EllipticProblem(
        dim=dim, diffusion=1.0, source=-dim, domain=drdm.Ball(1), boundary=drdm.Robin(4.0, 1.0)
    )
    x = torch.nn.functional.normalize(drawn(normal(dim))) * drawn(uniform(1, 0, 1), seed=4)
    return Case(problem, x, 1.75 - x.square().sum(1))


def quench(rate: float) -> Case:
    """A slab whose surface loses heat at a rate that is a function, and may be huge."""
    k, x = wave_number(rate), drawn(uniform(1, -1, 1))
    problem = drdm.InitialValueProblem(
        dim=1,
        horizon=0.5,
        diffusion=1.0,
        reaction=lambda t, x, v: t * (v - 2),
        initial=lambda x: 2 + (k * x).cos(),
        domain=drdm.Box(-1, 1),
        boundary=drdm.Robin(lambda t, x: rate * x.abs(), lambda t, x: 2 * rate + 0 * t),
        start=drdm.Box(-1, 1),
    )
    return Case(problem, x, 2 + (k * x).cos() * math.exp(0.125 - k**2 / 4))


def brick() -> Case:
    """An eighth of a block that cools toward 20 degrees, at another rate along each axis."""
    rates = 0.5, 2.0, 8.0
    k = torch.tensor([wave_number(rate) for rate in rates])
    problem = drdm.InitialValueProblem(
        dim=3,
        horizon=2.0,
        diffusion=0.5,
        initial=lambda x: 20 + 180 * (k * x).cos().prod(1),
        domain=drdm.Box(0, 1),
        boundary=drdm.Faces(drdm.Flux(), [drdm.Robin(rate, 20 * rate) for rate in rates]),
        start=drdm.Box(0, 1),
    )
    x = drawn(uniform(3, 0, 1))
    return Case(problem, x, 20 + 180 * (k * x).cos().prod(1) * (-k.square().sum() / 4).exp())


CASES: Builders = {
    **in_dimensions(channel, 2, 5),
    **in_dimensions(heated_ball, 2, 10),
    "quench": partial(quench, 3.0),
    "sudden_quench": partial(quench, 1e4),
    "barrier": barrier,
    "cube_d50": cube,
    "rod": rod,
    "double_barrier": double_barrier,
    "cube_d3": partial(cube, 3),
    "one_barrier_d8": one_barrier,
    "cooling_slab": cooling_slab,
    "cooling_cube_d8": cooling_cube,
    "torus_d2": partial(torus, 2),
    "torus_d12": partial(torus, 12),
    "outside_barrier": outside_barrier,
    "insulated_cube_d30": insulated_cube,
    "cooling_plate": cooling_plate,
    "brick": brick,
}
