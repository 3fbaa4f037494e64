"""Elliptic problems. Their `boundary` functions are right on the edge alone."""

import math
from functools import partial

import torch
from torch import Tensor

import drdm_fast as drdm

from .base import Builders, Case, drawn, normal, uniform
from .edges import survival, wave_number


def on_radii(dim: int, low: float, high: float) -> Tensor:
    directions = torch.nn.functional.normalize(drawn(normal(dim), 1000))
    return directions * drawn(uniform(1, low, high), 1000, seed=12)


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


def laplace(dim: int = 100) -> Case:
    """E and Yu's harmonic function on the unit cube, in more dimensions."""

    def harmonic(x: Tensor) -> Tensor:
        return (x[:, 0::2] * x[:, 1::2]).sum(1)

    problem = drdm.EllipticProblem(
        dim=dim,
        diffusion=2**0.5,
        domain=drdm.Box(0, 1),
        boundary=lambda x: harmonic(x) + 10 * x.minimum(1 - x).amin(1),
    )
    x = drawn(uniform(dim, 0, 1), 1000)
    return Case(problem, x, harmonic(x))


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


def bratu() -> Case:
    """v″ + 2eᵛ = 0 with v = 0 at both ends: the lower of its two solutions."""
    problem = drdm.EllipticProblem(
        dim=1, diffusion=2**0.5, domain=drdm.Box(0, 1), source=lambda x, v: -2 * v.exp()
    )
    x, angle = drawn(uniform(1, 0, 1)), 1.0
    for _ in range(200):
        angle = 2 * math.cosh(angle / 4)
    return Case(problem, x, -2 * (torch.cosh((x - 0.5) * angle / 2) / math.cosh(angle / 4)).log())


def boundary_layer(diffusivity: float = 1e-3) -> Case:
    problem = drdm.EllipticProblem(
        dim=1, drift=1.0, diffusion=math.sqrt(2 * diffusivity), domain=drdm.Box(0, 1), source=-1.0
    )
    x = drawn(uniform(1, 0, 1))
    return Case(problem, x, 1 - x - torch.exp(-x / diffusivity))


def screened_flux(dim: int = 2) -> Case:
    """Δv = v − f in a ball, with the flux of v = |x|²."""
    problem = drdm.EllipticProblem(
        dim=dim,
        diffusion=2**0.5,
        domain=drdm.Ball(1),
        boundary=drdm.Flux(2.0),
        source=lambda x, v: v - x.square().sum(1, True) + 2 * dim,
    )
    x = on_radii(dim, 0, 1)
    return Case(problem, x, x.square().sum(1))


def ruin() -> Case:
    """On a half-line: the discounted chance that a surplus which drifts upward reaches 0."""
    problem = drdm.EllipticProblem(
        dim=1,
        drift=0.5,
        diffusion=2.0,
        source=lambda x, v: 0.05 * v,
        domain=drdm.Box(0, math.inf),
        boundary=1.0,
        start=drdm.Box(0, 10),
    )
    x = drawn(uniform(1, 0, 10))
    return Case(problem, x, torch.exp(-x * (0.5 + math.sqrt(0.25 + 0.4)) / 4))


def l_shape() -> Case:
    """DeepXDE's issue 279: Laplace's equation on a square without its upper right quarter."""

    def distance(x: Tensor) -> Tensor:
        to_the_gap = x.clamp(max=0).norm(dim=1) - x.amin(1).clamp(min=0)
        return to_the_gap.minimum(1 - x.abs().amax(1))

    def start(n: int, generator: torch.Generator) -> Tensor:
        x = uniform(2, -1, 1)(n, generator)
        return x * (1 - 2 * (x.amin(1, keepdim=True) > 0))

    def harmonic(x: Tensor) -> Tensor:
        return torch.sin(math.pi * x[:, 1]) / torch.exp(math.pi * x[:, 0])

    problem = drdm.EllipticProblem(
        dim=2,
        diffusion=2**0.5,
        domain=drdm.Domain(distance),
        boundary=lambda x: harmonic(x) + 10 * distance(x),
        start=start,
    )
    x = drawn(start, 1000)
    return Case(problem, x, harmonic(x))


def helmholtz() -> Case:
    """DeepXDE's demonstration, which is indefinite."""

    def mode(x: Tensor) -> Tensor:
        return torch.sin(4 * math.pi * x).prod(1, keepdim=True)

    problem = drdm.EllipticProblem(
        dim=2,
        diffusion=2**0.5,
        domain=drdm.Box(0, 1),
        source=lambda x, v: -16 * math.pi**2 * (v + mode(x)),
    )
    x = drawn(uniform(2, 0, 1), 1000)
    return Case(problem, x, mode(x))


def langevin_committor(dim: int = 10) -> Case:
    """Khoo, Lu and Ying's double well among harmonic coordinates, at a temperature of 0.2."""

    def start(n: int, generator: torch.Generator) -> Tensor:
        return torch.cat(
            [uniform(1, -1, 1)(n, generator), normal(dim - 1, 3**-0.5)(n, generator)], 1
        )

    def force(x: Tensor) -> Tensor:
        return torch.cat([4 * (x[:, :1] - x[:, :1] ** 3), -0.6 * x[:, 1:]], 1)

    def barrier(end: Tensor) -> Tensor:
        y = (end + 1) * torch.linspace(0, 1, 1001) - 1
        return torch.trapezoid(torch.exp(5 * (y * y - 1).square()), y)

    x, side = drawn(start), torch.tensor([1.0] + [math.inf] * (dim - 1))
    problem = drdm.EllipticProblem(
        dim=dim,
        drift=force,
        diffusion=0.4**0.5,
        domain=drdm.Box(-side, side),
        boundary=lambda x: x[:, 0] > 0,
        start=start,
    )
    return Case(problem, x, barrier(x[:, :1]) / barrier(torch.ones(1)))


def liouville() -> Case:
    """Δv = −1.28·eᵛ on a disc. Of its two solutions, the lower is the stable one."""
    problem = drdm.EllipticProblem(
        dim=2, domain=drdm.Ball(1.0), diffusion=2**0.5, source=lambda x, v: -1.28 * v.exp()
    )
    x = drawn(uniform(2, -0.7, 0.7))
    return Case(problem, x, 2 * torch.log(1.25 / (1 + x.square().sum(1) / 4)))


def fin() -> Case:
    """A plate with a given temperature on one side, insulated on one, and cooled on two."""
    k = wave_number(1.5)

    def answer(x: Tensor) -> Tensor:
        return (k * x[:, 1]).cos() * (k * (1 - x[:, 0])).cosh()

    problem = drdm.EllipticProblem(
        dim=2,
        diffusion=1.0,
        domain=drdm.Box([0, -1], [1, 1]),
        boundary=drdm.Faces([answer, drdm.Robin(1.5)], [drdm.Flux(), drdm.Robin(1.5)]),
    )
    x = drawn(uniform(2, 0, 1)) * torch.tensor([1, 2]) - torch.tensor([0, 1])
    return Case(problem, x, answer(x))


CASES: Builders = {
    "fin": fin,
    "ball_values_d20": partial(nonlinear_ball, False),
    "ball_flux_d20": partial(nonlinear_ball, True),
    "committor_d10": committor,
    "poisson_sines_d2": poisson_sines,
    "poisson_sines_d10": partial(poisson_sines, 10),
    "laplace_d100": laplace,
    "heated_lid": heated_lid,
    "windy_ball": windy_ball,
    "cube_exit_d200": cube_exit,
    "ball_values_d2": partial(nonlinear_ball, False, 2),
    "ball_flux_d3": partial(nonlinear_ball, True, 3),
    "committor_d3": partial(committor, 3),
    "poisson_sines_d3": partial(poisson_sines, 3),
    "windy_ball_d2": partial(windy_ball, 2),
    "cube_exit_d2": partial(cube_exit, 2),
    "bratu": bratu,
    "boundary_layer": boundary_layer,
    "screened_flux_d2": screened_flux,
    "ruin": ruin,
    "l_shape": l_shape,
    "helmholtz": helmholtz,
    "langevin_committor_d10": langevin_committor,
    "liouville": liouville,
}
