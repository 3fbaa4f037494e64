"""States that jump at random times."""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

import drdm_fast as drdm

from .base import Builders, Case, drawn, in_dimensions, normal, uniform
from .events import call_on_logarithm, market


def jumping_call(dim: int, rate: float = 0.5, mean: float = -0.2, spread: float = 0.25) -> Case:
    """On the geometric mean of assets that jump together, each by its own factor (Merton, 1976)."""
    growth, x = 0.05 - rate * math.expm1(mean + spread**2 / 2), drawn(uniform(dim, 85, 115))
    problem = drdm.ParabolicProblem(
        **market(dim, growth, 0.25),
        horizon=1.0,
        discount=0.05,
        start=drdm.Box(85, 115),
        jumps=drdm.Jumps(rate, lambda t, x, z: x * (mean + spread * z).exp(), noise_dim=dim),
        terminal=lambda x: (x.log().mean(1).exp() - 100).relu(),
    )
    centre, exact = x.double().log().mean(1) + growth - 0.25**2 / 2, 0 * x[:, 0]
    for n in range(int(rate + 10 * rate**0.5) + 20):
        chance = math.exp(n * math.log(rate) - rate - math.lgamma(n + 1))
        variance = (0.25**2 + n * spread**2) / dim
        exact = exact + chance * call_on_logarithm(centre + n * mean, variance, 100)
    return Case(problem, x, math.exp(-0.05) * exact)


def catastrophe(dim: int) -> Case:
    """Nearly all of the value comes from a jump that one path in five thousand makes."""
    rate, x = 2e-4, drawn(uniform(dim, -1, 1))
    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=1.0,
        diffusion=0.3,
        start=drdm.Box(-1, 1),
        jumps=drdm.Jumps(rate, lambda t, x, z: x + 200 + 20 * z),
        terminal=lambda x: x.square().mean(1),
    )
    exact = (x + 200 * rate).square().mean(1) + 0.09 + rate * (200**2 + 20**2)
    return Case(problem, x, exact)


def uneven_coin() -> Case:
    """Four hundred jumps a year, each up or down by a threshold in z."""
    from scipy import stats

    up, x = float(stats.norm.sf(0.4)), drawn(uniform(1, -1, 1))
    problem = drdm.ParabolicProblem(
        dim=1,
        horizon=1.0,
        diffusion=0.0,
        start=drdm.Box(-1, 1),
        jumps=drdm.Jumps(400.0, lambda t, x, z: x + torch.where(z > 0.4, 0.06, -0.03)),
        terminal=lambda x: 2 + x.sin(),
    )
    factor = np.exp(400 * (up * np.exp(0.06j) + (1 - up) * np.exp(-0.03j) - 1))
    return Case(problem, x, 2 + abs(factor) * (x + np.angle(factor)).sin())


def contagion(dim: int) -> Case:
    """Each jump raises the rate of the next, as in a Hawkes process."""
    x = drawn(uniform(dim, 0.5, 2))
    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=2.0,
        drift=lambda x: 1 - x,
        diffusion=0.0,
        start=drdm.Box(0.5, 2),
        jumps=drdm.Jumps(lambda x: x.mean(1).relu(), lambda t, x, z: x + 0.5),
        terminal=lambda x: x.mean(1),
    )
    return Case(problem, x, 2 + (x.mean(1) - 2) * math.exp(-1))


def insurers_ruin(dim: int) -> Case:
    """The discounted chance of ruin with exponential claims (Gerber and Shiu, 1998).

    Any further coordinates are bystanders.
    """
    from scipy import optimize

    first, premium, rate = torch.eye(dim)[0], 1.5, 0.1
    root = optimize.brentq(lambda r: -premium * r + 1 / (1 - r) - 1 - rate, 1e-6, 1 - 1e-6)
    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=math.inf,
        discount=rate,
        drift=premium * first,
        diffusion=0.3 * (1 - first),
        domain=drdm.Box(torch.where(first > 0, 0, -math.inf), math.inf),
        boundary=1.0,
        jumps=drdm.Jumps(1.0, lambda t, x, z: x + first * torch.special.log_ndtr(z)),
        start=drdm.Box(0.5, 4),
    )
    x = drawn(uniform(dim, 0.5, 4))
    return Case(problem, x, (1 - root) * (-root * x[:, 0]).exp())


def overshoot(dim: int) -> Case:
    """v = |x|² + T − t inside a ball and outside it, where jumps land."""

    def answer(t: Tensor | float, x: Tensor) -> Tensor:
        return x.square().sum(1, keepdim=True) + 1 - t

    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=1.0,
        diffusion=0.5 / dim**0.5,
        jumps=drdm.Jumps(2.0, lambda t, x, z: x + 0.6 * z / dim**0.5, noise_dim=dim),
        source=0.25 + 2 * 0.36 - 1,
        domain=drdm.Ball(1),
        boundary=answer,
        terminal=lambda x: answer(1.0, x),
        start=drdm.Ball(0.9),
    )
    x = 0.85 * torch.nn.functional.normalize(drawn(normal(dim))) * drawn(uniform(1, 0, 1), seed=4)
    return Case(problem, x, answer(0.0, x), function=answer)


def two_sided_jumps() -> Case:
    """A call under Kou's (2002) double exponential jumps, by Lewis's integral."""
    from scipy import integrate

    up, rise, fall, rate = 0.35, 12.0, 6.0, 3.0
    growth = 0.04 - rate * (up * rise / (rise - 1) + (1 - up) * fall / (fall + 1) - 1)

    def move(t: Tensor, x: Tensor, z: Tensor) -> Tensor:
        size, rises = -torch.special.log_ndtr(z[:, :1]), torch.special.ndtr(z[:, 1:]) < up
        return x * torch.where(rises, size / rise, -size / fall).exp()

    def price(spot: float) -> float:
        def term(w: float) -> float:
            s = 1j * w + 0.5
            jumps = rate * (up * rise / (rise - s) + (1 - up) * fall / (fall + s) - 1)
            exponent = 0.5 * (s * (growth - 0.04 - 0.0128) + 0.0128 * s**2 + jumps)
            return np.exp(exponent + 1j * w * (math.log(spot / 100) + 0.02)).real / (w**2 + 0.25)

        return spot - 10 * spot**0.5 * math.exp(-0.01) / math.pi * integrate.quad(term, 0, 200)[0]

    problem = drdm.ParabolicProblem(
        **market(1, growth, 0.16),
        horizon=0.5,
        discount=0.04,
        jumps=drdm.Jumps(rate, move, noise_dim=2),
        terminal=lambda x: (x - 100).relu(),
        start=drdm.Box(80, 120),
    )
    x = drawn(uniform(1, 80, 120), 40)
    return Case(problem, x, [price(spot) for spot in x[:, 0].tolist()])


CASES: Builders = {
    **in_dimensions(catastrophe, 1, 20),
    **in_dimensions(jumping_call, 1, 10, name="hail", rate=500.0, mean=-0.001, spread=0.01),
    **in_dimensions(jumping_call, 2, 1000, name="crash_call"),
    "uneven_coin": uneven_coin,
    **in_dimensions(contagion, 1, 6),
    **in_dimensions(insurers_ruin, 1, 4),
    **in_dimensions(overshoot, 1, 2, 10),
    "crash_call_d1": partial(jumping_call, 1),
    "crash_call_d50": partial(jumping_call, 50),
    "two_sided_jumps": two_sided_jumps,
}
