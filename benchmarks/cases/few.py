"""Problems in up to three dimensions, in varied units, horizons and domains."""

import math
from functools import partial

import torch
from torch import Tensor
from torch.special import ndtr

import drdm_fast as drdm

from .assorted import digital_on_a_mean, fisher_front, square_root_bond, worst_of_put
from .base import Builders, Case, assets, black_scholes, drawn, normal, uniform
from .coordinates import chain, separable
from .edges import committor, cube, cube_exit, nonlinear_ball, on_radii, poisson_sines, windy_ball
from .fronts import burgers
from .prices import fokker_planck


def scaled_call(unit: float, volatility: float, horizon: float) -> Case:
    start = uniform(1, 0.7 * unit, 1.3 * unit)
    problem = drdm.ParabolicProblem(
        dim=1,
        horizon=horizon,
        terminal=lambda x: (x - unit).relu(),
        start=start,
        **assets(0.03, volatility, 0.03),
    )
    x = drawn(start)
    return Case(problem, x, black_scholes(x.double(), unit, 0.03, volatility, horizon))


def geometric_basket(dim: int, correlation: float = 0.5, region: bool = False) -> Case:
    """A call on the geometric mean, which is itself lognormal."""
    root = torch.linalg.cholesky(correlation + (1 - correlation) * torch.eye(dim))
    x = drawn(uniform(dim, 85, 115)) if region else torch.full((1, dim), 100.0)
    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=1.5,
        drift=lambda t, x: 0.04 * x,
        diffusion=drdm.Product(lambda t, x, v, xi: 0.3 * x * (xi @ root.T), dim),
        source=lambda t, x, v: 0.04 * v,
        terminal=lambda x: (x.log().mean(1).exp() - 100).relu(),
        start=drdm.Box(85, 115) if region else x,
    )
    variance = 0.09 * (correlation + (1 - correlation) / dim)
    spot = (x.double().log().mean(1) - 0.75 * (0.09 - variance)).exp()
    return Case(problem, x, black_scholes(spot, 100, 0.04, variance**0.5, 1.5))


def stepped_volatility() -> Case:
    """The volatility is five times as high for four days."""
    x = torch.tensor([[50.0]])
    problem = drdm.ParabolicProblem(
        dim=1,
        horizon=1.0,
        diffusion=lambda t, x: x * torch.where((t > 0.41) & (t < 0.421), 1.0, 0.2),
        terminal=lambda x: (x - 55).relu(),
        start=x,
    )
    return Case(problem, x, black_scholes(x, 55, 0.0, math.sqrt(0.04 * 0.989 + 0.011), 1.0))


def geometric_asian() -> Case:
    """One noise for two coordinates. The second gathers the logarithm of the first."""
    x = torch.tensor([[100.0, 0.0]])
    problem = drdm.ParabolicProblem(
        dim=2,
        horizon=1.0,
        drift=lambda t, x: torch.stack([0.05 * x[:, 0], x[:, 0].log()], 1),
        diffusion=lambda t, x: x * x.new_tensor([0.3, 0.0]),
        source=lambda t, x, v: 0.05 * v,
        terminal=lambda x: (x[:, 1].exp() - 100).relu(),
        start=x,
    )
    spot = x[:, 0].double() * math.exp((0.05 - 0.045) / 2 + 0.015 - 0.05)
    return Case(problem, x, black_scholes(spot, 100, 0.05, 0.3 / 3**0.5, 1.0))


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


def cole_hopf(dim: int, weight: float = 3.0) -> Case:
    """A quadratic gradient source with a quadratic terminal function."""
    start = uniform(dim, -1, 1)
    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=1.0,
        diffusion=1.0,
        gradient_source=lambda t, x, z: weight / 2 * z.square().sum(1),
        terminal=lambda x: x.square().sum(1),
        start=start,
    )
    x, wider = drawn(start), 1 + 2 * weight
    return Case(problem, x, x.square().sum(1) / wider + dim * math.log(wider) / (2 * weight))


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


CASES: Builders = {
    "call_in_millions": partial(scaled_call, 1e6, 0.2, 1 / 52),
    "wild_call": partial(scaled_call, 1e-3, 0.8, 10.0),
    "stepped_volatility": stepped_volatility,
    "geometric_asian": geometric_asian,
    "geometric_basket_d3": partial(geometric_basket, 3),
    "geometric_baskets_d3": partial(geometric_basket, 3, 0.9, True),
    "digital_d1": partial(digital_on_a_mean, 1),
    "digital_on_a_mean_d2": partial(digital_on_a_mean, 2),
    "worst_of_put_d3": partial(worst_of_put, 3),
    "square_root_bond_d2": partial(square_root_bond, 2),
    "fisher_front_d1": partial(fisher_front, 1),
    "fisher_front_d3": partial(fisher_front, 3),
    "separable_d3": partial(separable, 3),
    "chain_d3": partial(chain, 3),
    "fokker_planck_d2": partial(fokker_planck, 2),
    "long_burgers": partial(burgers, 0.02, 3.0),
    "whirl": whirl,
    "fast_reversion_d2": fast_reversion,
    "cole_hopf_d1": partial(cole_hopf, 1, 20.0),
    "cole_hopf_d2": partial(cole_hopf, 2),
    "double_barrier": double_barrier,
    "cube_d3": partial(cube, 3),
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
}
