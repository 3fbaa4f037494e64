"""Dates, jumps, edges and infinite horizons on which no default was tuned."""

import math

import numpy as np
import torch
from torch import Tensor

import drdm_fast as drdm

from .base import Builders, Case, black_scholes, drawn, normal, uniform
from .parts import market, wave_number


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


def cliquet(dim: int = 10) -> Case:
    """Each quarter it pays the assets' mean return, each floored at 0 and capped at 8%."""
    times = torch.arange(1, 9) / 4
    reset = drdm.Event(
        times, pays=lambda x: (x - 1).clamp(0, 0.08).mean(1), move=lambda x: 0 * x + 1
    )
    problem = drdm.ParabolicProblem(
        **market(dim, 0.03, 0.25),
        horizon=2.0,
        discount=0.03,
        events=[reset],
        terminal=0.0,
        start=drdm.Box(0.9, 1.1),
    )

    def spread(x: Tensor) -> Tensor:
        return black_scholes(x, 1, 0.03, 0.25, 0.25) - black_scholes(x, 1.08, 0.03, 0.25, 0.25)

    x = drawn(uniform(dim, 0.9, 1.1))
    later = spread(torch.tensor(1.0)) * (-0.03 * times[:-1]).exp().sum()
    return Case(problem, x, spread(x).mean(1) + later)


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


def option_to_invest() -> Case:
    """In a project whose value may vanish (Dixit and Pindyck, 1994)."""
    problem = drdm.ParabolicProblem(
        **market(1, 0.01, 0.25),
        horizon=math.inf,
        discount=0.05,
        jumps=drdm.Jumps(0.03, lambda t, x, z: 0 * x),
        exercise=lambda x: (x - 1).relu(),
        start=drdm.Box(0.5, 1.5),
    )
    power = 0.34 + math.sqrt(0.34**2 + 2 * 0.08 / 0.0625)
    level, x = power / (power - 1), drawn(uniform(1, 0.5, 1.5))
    return Case(problem, x, (level - 1) * (x / level) ** power)


def _lasting_riccati(a: Tensor, b: Tensor, rate: float, jumps: float) -> Case:
    """With unit costs, noise of 0.3, and kicks of unit variance at the rate `jumps`."""
    from scipy import linalg

    dim, controls = b.shape
    shifted = (a - rate / 2 * torch.eye(dim)).double()
    p = torch.from_numpy(linalg.solve_continuous_are(shifted, b, np.eye(dim), np.eye(controls)))
    problem = drdm.ControlProblem(
        dim=dim,
        horizon=math.inf,
        discount=rate,
        control_dim=controls,
        drift=lambda t, x, u: x @ a.T + u @ b.T,
        diffusion=0.3,
        jumps=drdm.Jumps(jumps, lambda t, x, z: x + z, noise_dim=dim) if jumps else None,
        running_cost=lambda t, x, u: x.square().sum(1) + u.square().sum(1),
        start=drdm.Box(-2, 2),
    )
    x, p = drawn(uniform(dim, -2, 2)), p.float()
    exact = ((x @ p) * x).sum(1) + (0.09 + jumps) * p.trace() / rate
    return Case(problem, x, exact, {"control": -x @ p @ b})


def cart() -> Case:
    """A force steers the speed, and the speed the position."""
    return _lasting_riccati(torch.tensor([[0.0, 1], [0, 0]]), torch.tensor([[0.0], [1]]), 0.1, 0)


def buffeted_plant(dim: int = 12) -> Case:
    a = drawn(normal(dim), dim, seed=5) * (0.4 / dim**0.5) - 0.5 * torch.eye(dim)
    return _lasting_riccati(a, drawn(normal(4), dim, seed=6) / 2, 0.3, 0.2)


CASES: Builders = {
    "two_sided_jumps": two_sided_jumps,
    "cliquet_d10": cliquet,
    "brick": brick,
    "option_to_invest": option_to_invest,
    "cart": cart,
    "buffeted_plant_d12": buffeted_plant,
}
