"""Problems from other solvers' public reports and test suites, and from papers."""

import math
from functools import partial

import torch
from torch import Tensor

import drdm_fast as drdm

from .base import Builders, Case, assets, drawn, normal, uniform
from .exercise import put


def correlated(dim: int, correlation: float, volatility: float) -> drdm.Product:
    root = volatility * torch.linalg.cholesky(torch.eye(dim).lerp(torch.ones(1), correlation))
    return drdm.Product(lambda t, x, v, xi: x * (xi @ root.T), dim)


def default_risk(dim: int) -> Case:
    """Neufeld, Schmocker and Wu's claim on the least of many assets, whose issuer may default.

    v is nearly always below 25, where the equation is linear, so a quadrature gives it to 2e-5.
    The values by multilevel Picard iteration, 23.3587 and 21.8822 for 100 and 1000 assets, are
    lower by 1.5e-3 and 3e-3. That is the bias of twelve Euler steps.
    """

    def loss(t: Tensor, x: Tensor, v: Tensor) -> Tensor:
        intensity = (0.2 - 0.0072 * (v - 25)).clamp(0.02, 0.2)
        return (0.02 + intensity / 3) * v

    market = assets(0.00125, 0.15, 0.0, source=loss)
    problem = drdm.ParabolicProblem(
        dim=dim, horizon=1 / 3, terminal=lambda x: x.amin(1), start=30.0, **market
    )
    levels = torch.linspace(10, 35, 5001, dtype=torch.float64)
    scores = ((30 / levels).log() - 0.01 / 3) / (0.15 / math.sqrt(3))
    least = 10 + torch.trapezoid(torch.special.ndtr(scores) ** dim, levels)
    return Case(problem, torch.full((1, dim), 30.0), least * math.exp(-0.26 / 9))


def porous_medium() -> Case:
    """∂t u = ∂xx(k·u^1.2) in metres and seconds, between two ages of Barenblatt's profile."""
    k, width = 1.1e-9, 0.01

    def profile(x: Tensor, age: float = 1.0) -> Tensor:
        stretch = age ** (1 / 2.2)
        return (1 - (x / (width * stretch)).square()).relu() ** 5 / stretch

    problem = drdm.ParabolicProblem(
        dim=1,
        horizon=width**2 / (8.8 * k),
        diffusion=lambda t, x, v: math.sqrt(2.4 * k) * v.clamp(min=1e-6) ** 0.1,
        gradient_source=lambda t, x, v, z: -0.1 * z * z / v.clamp(min=1e-6),
        terminal=profile,
        start=drdm.Box(-0.02, 0.02),
    )
    x = drawn(uniform(1, -0.02, 0.02))
    return Case(problem, x, profile(x, 4.0))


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


def quiet_american_put() -> Case:
    """QuantLib's issue 2749. At a volatility of 0.1%, the value is made on the first day."""
    problem = put(100, 100, 180 / 365, **assets(0.03, 0.001, 0.05))
    return Case(problem, torch.tensor([[100.0]]), 6.1312e-4)


def negative_rate_call() -> Case:
    """QuantLib's pull request 2728, at spots on both sides of the exercise boundary."""
    x = torch.arange(78.0, 83.0)[:, None]
    problem = drdm.ParabolicProblem(
        dim=1,
        horizon=3.0,
        terminal=lambda x: (x - 80).relu(),
        exercise=lambda t, x: (x - 80).relu(),
        start=x,
        **assets(-0.05, 0.03, -0.05),
    )
    return Case(problem, x, [0.01590, 0.06567, 0.26597, 1.0, 2.0])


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


def spread_of_eleven() -> Case:
    """Deng, Li and Zhou's one asset against ten, as QuantLib's test suite has it."""
    problem = drdm.ParabolicProblem(
        dim=11,
        horizon=91 / 365,
        terminal=lambda x: (12 * x[:, 0] - x.sum(1) - 10).relu(),
        start=10.0,
        **assets(0.05, 0.3, 0.05, diffusion=correlated(11, 0.4, 0.3)),
    )
    return Case(problem, torch.full((1, 11), 10.0), 5.368907)


def geometric_american() -> Case:
    """Sirignano and Spiliopoulos's call on a geometric mean, which a tree can price."""

    def payoff(x: Tensor) -> Tensor:
        return (x.log().mean(1).exp() - 100).relu()

    problem = drdm.ParabolicProblem(
        dim=7,
        horizon=2.0,
        drift=lambda t, x: -0.02 * x,
        diffusion=correlated(7, 0.75, 0.25),
        terminal=payoff,
        exercise=lambda t, x: payoff(x),
        start=100.0,
    )
    return Case(problem, torch.full((1, 7), 100.0), 10.260)


def smoothed_call(dim: int = 10) -> Case:
    """On the geometric mean, with its kink rounded. The answer is by quadrature."""
    rounded = torch.nn.functional.softplus
    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=1.0,
        terminal=lambda x: rounded(x.log().mean(1).exp() - 100),
        start=drdm.Box(90, 110),
        **assets(0.05, 0.2, 0.05),
    )
    x, z = drawn(uniform(dim, 90, 110)), torch.linspace(-7, 7, 2001)
    means = torch.exp(x.log().mean(1, keepdim=True) + 0.03 + 0.2 * z / math.sqrt(dim))
    return Case(problem, x, rounded(means - 100) @ (z * z / -2).softmax(0) / math.exp(0.05))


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


CASES: Builders = {
    "porous_medium": porous_medium,
    "uneven_diffusivity": uneven_diffusivity,
    "quiet_american_put": quiet_american_put,
    "negative_rate_call": negative_rate_call,
    "l_shape": l_shape,
    "outside_barrier": outside_barrier,
    "helmholtz": helmholtz,
    **{f"default_risk_d{dim}": partial(default_risk, dim) for dim in (100, 1000)},
    "spread_of_eleven": spread_of_eleven,
    "geometric_american_d7": geometric_american,
    "smoothed_call_d10": smoothed_call,
    "langevin_committor_d10": langevin_committor,
    "insulated_cube_d30": insulated_cube,
}
