"""Control problems from papers and public reports, and variations of their kinds."""

import dataclasses
import math
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import drdm_fast as drdm

from .base import Builders, Case, drawn, normal, uniform
from .controls import double_well
from .steering_answers import on_a_grid, riccati, softened


def systemic_risk(dim: int) -> Case:
    """Carmona, Fouque and Sun's banks, whose lending one planner sets. Riccati's equation is
    scalar here, and gives the two constants."""

    def lack(x: Tensor) -> Tensor:
        return x.mean(1, keepdim=True) - x

    problem = drdm.ControlProblem(
        dim=dim,
        horizon=1.0,
        control_dim=dim,
        drift=lambda t, x, u: u.add(lack(x), alpha=0.6),
        diffusion=1.0,
        running_cost=lambda t, x, u: (u * (u / 2 - 0.8 * lack(x)) + lack(x).square()).mean(1),
        terminal=lambda x: lack(x).square().mean(1),
        start=drdm.Box(-1.0, 1.0),
    )
    x, form, level = drawn(uniform(dim, -1, 1)), 0.2255514, 0.3869617
    value = form * lack(x).square().mean(1) + level * (1 - 1 / dim)
    return Case(problem, x, value, {"control": (0.8 + 2 * form) * lack(x)})


def liquidation(dim: int = 10) -> Case:
    """Almgren and Chriss's sale of up to a million shares of each stock in five days."""
    impact = (2.5e-6 * torch.linspace(0.5, 2, dim)).diag()
    daily, eye = 0.95 * torch.linspace(1.3, 0.7, dim), torch.eye(dim)
    risk = 1e-6 * daily.outer(daily) * (0.4 + 0.6 * eye)
    matrices = {"a": 0 * eye, "b": -eye, "q": risk, "r": impact, "g": 2 * impact}
    return riccati(matrices, 5.0, 0.0, drawn(uniform(dim, 0, 1e6)), drdm.Box(0.0, 1e6))


def parallel_queues(dim: int = 30) -> Case:
    """Ata, Harrison and Si's reflected queues, each served at full rate or not at all."""
    problem = drdm.ControlProblem(
        dim=dim,
        horizon=2.0,
        control_dim=dim,
        control_bounds=(0.0, 10.0),
        drift=lambda t, x, u: -u,
        diffusion=1.0,
        running_cost=lambda t, x, u: (2 * x + u).sum(1),
        terminal=lambda x: 0 * x[:, 0],
        domain=drdm.Box(0.0, math.inf),
        boundary=drdm.Flux(0.0),
        start=drdm.Box(0.0, 2.0),
    )
    one = on_a_grid(lambda x, p: 2 * x + 10 * np.minimum(1 - p, 0), np.zeros_like, (0, 8), 1.0, 2.0)
    x = drawn(uniform(dim, 0, 2))
    return Case(problem, x, one(x).sum(1))


def queues_minimised(dim: int = 30) -> Case:
    """The same, with the minimum over u written out."""
    case = parallel_queues(dim)
    names = "dim", "horizon", "diffusion", "terminal", "domain", "boundary", "start"
    problem = drdm.ParabolicProblem(
        **{name: getattr(case.problem, name) for name in names},
        source=lambda t, x: -2 * x.sum(1),
        gradient_source=lambda t, x, z: 10 * (z - 1).relu().sum(1),
    )
    return dataclasses.replace(case, problem=problem)


def volatile_portfolio() -> Case:
    """Pham, Warin and Germain's investor with exponential utility, among four stocks whose log
    volatilities revert to their means. The value is from Riccati's equation."""
    premium, mean = torch.tensor([1.5, 1.1, 2.0, 0.8]), torch.tensor([0.1, 0.2, 0.3, 0.4])
    noise, pull = torch.tensor([0.2, 0.15, 0.25, 0.31]), torch.tensor([1.0, 0.8, 1.1, 1.3])

    def gain(x: Tensor, u: Tensor, returns: Tensor) -> Tensor:
        return (u * x[:, 1:].exp() * returns).sum(1, keepdim=True)

    x = torch.cat([torch.ones(1), mean])[None]
    problem = drdm.ControlProblem(
        dim=5,
        horizon=1.0,
        control_dim=4,
        drift=lambda t, x, u: torch.cat(
            [gain(x, u, premium * x[:, 1:]), pull * (mean - x[:, 1:])], 1
        ),
        diffusion=drdm.Product(
            lambda t, x, u, xi: torch.cat([gain(x, u, xi[:, :4]), noise * xi[:, 4:]], 1), 8
        ),
        terminal=lambda x: torch.exp(-x[:, 0] / 2),
        start=x,
    )
    return Case(problem, x, 0.441769, {"control": (2 * premium * mean * (-mean).exp())[None]})


def firm_investment(horizon: float = 90.0) -> Case:
    """Discounted profit from capital that wears out, as in EconPDEs.jl. It is linear in capital."""
    problem = drdm.ControlProblem(
        dim=1,
        horizon=horizon,
        control_dim=1,
        maximize=True,
        drift=lambda t, x, u: u - x / 10,
        diffusion=0.0,
        running_cost=lambda t, x, u: torch.exp(-t / 20) * (x / 5 - u * (1 + u / 2)),
        terminal=lambda x: 0 * x[:, 0],
        start=drdm.Box(0.0, 5.0),
    )
    t, x = torch.linspace(0, horizon, 10**4, dtype=torch.float64), drawn(uniform(1, 0, 5))
    worth = -4 / 3 * torch.expm1(0.15 * (t - horizon))
    level = torch.trapezoid(torch.exp(-t / 20) * (worth - 1).square() / 2, t)
    return Case(problem, x, worth[0] * x + level, {"control": 0 * x + float(worth[0]) - 1})


def consumption() -> Case:
    """Merton's investor with logarithmic utility, who chooses amounts and not shares."""
    problem = drdm.ControlProblem(
        dim=1,
        horizon=5.0,
        control_dim=2,
        control_bounds=([-math.inf, 0.0], math.inf),
        maximize=True,
        drift=lambda t, x, u: 0.02 * x + 0.05 * u[:, :1] - u[:, 1:],
        diffusion=drdm.Diagonal(lambda t, x, u: 0.25 * u[:, :1]),
        running_cost=lambda t, x, u: u[:, 1].log(),
        terminal=lambda x: x.log(),
        start=drdm.Box(50.0, 150.0),
    )
    x = drawn(uniform(1, 50, 150))
    value = 6 * (x / 6).log() + (0.02 + 0.02) * (5 + 25 / 2)
    return Case(problem, x, value, {"control": x * torch.tensor([0.8, 1 / 6])})


def uncertain_volatility() -> Case:
    """The least price of Pooley, Forsyth and Vetzal's butterfly, with their value."""

    def butterfly(x: Tensor) -> Tensor:
        return math.exp(-0.025) * (10 - (x - 100).abs()).relu()

    problem = drdm.ControlProblem(
        dim=1,
        horizon=0.25,
        control_dim=1,
        control_bounds=(0.15, 0.25),
        drift=lambda t, x: 0.1 * x,
        diffusion=lambda t, x, u: u * x,
        terminal=butterfly,
        start=100.0,
    )
    return Case(problem, torch.full((1, 1), 100.0), 2.2977)


def mean_variance(assets: int = 20) -> Case:
    """Zhou and Li's squared distance from a target wealth, with correlated assets."""
    root = 0.2 * torch.linalg.cholesky(0.5 + 0.5 * torch.eye(assets))
    premium = torch.linspace(0.02, 0.06, assets)
    problem = drdm.ControlProblem(
        dim=1,
        horizon=1.0,
        control_dim=assets,
        drift=lambda t, x, u: (u @ premium)[:, None],
        diffusion=drdm.Product(lambda t, x, u, xi: (u @ root * xi).sum(1, keepdim=True), assets),
        terminal=lambda x: (x - 2).square(),
        start=drdm.Box(0.8, 1.2),
    )
    x, weights = drawn(uniform(1, 0.8, 1.2)), torch.cholesky_solve(premium[:, None], root).T
    value = (x - 2).square() * torch.exp(-weights @ premium)
    return Case(problem, x, value, {"control": (2 - x) * weights})


def chain(dim: int, horizon: float, penalty: float, sigma: float) -> Case:
    """Each coordinate is the rate of the one before, and the control is that of the last."""
    eye = torch.eye(dim)
    matrices = {"a": eye.roll(1, 1).triu(), "b": eye[:, -1:], "q": eye, "r": eye[:1, :1] / 2}
    x = drawn(uniform(dim, -1, 1))
    return riccati(matrices | {"g": penalty * eye}, horizon, sigma, x, drdm.Box(-1.0, 1.0))


def plant(dim: int, controls: int, horizon: float, sigma: float, point: bool = False) -> Case:
    """An unstable linear plant, whose controls differ in their units by up to 10⁴."""
    a, b = drawn(normal(dim, dim**-0.5), dim, 3), drawn(normal(controls), dim, 4)
    units, eye = torch.logspace(-2, 2, controls), torch.eye(dim)
    matrices = {"a": a, "b": b * units, "q": eye, "r": units.square().diag(), "g": eye}
    x = drawn(normal(dim), 1 if point else 200)
    return riccati(matrices, horizon, sigma, x, x if point else normal(dim))


def steep_target(dim: int = 10) -> Case:
    eye = torch.eye(dim)
    matrices = {"a": -eye / 2, "b": eye, "q": 0 * eye, "r": eye, "g": 500 * eye}
    return riccati(matrices, 1.0, 0.2, drawn(normal(dim)), normal(dim))


def _moving(dim: int, **others: Any) -> drdm.ControlProblem:
    usual: dict[str, Any] = {
        "horizon": 1.0,
        "drift": lambda t, x, u: u,
        "start": drdm.Box(-2.0, 2.0),
    }
    return drdm.ControlProblem(dim=dim, control_dim=dim, **usual | others)


def without_noise(cost: str, dim: int) -> Case:
    """By Hopf and Lax's formula, the best control is constant, and a search finds it."""
    price = {
        "quartic": lambda u: u**4 / 4,
        "absolute": lambda u: u.abs() / 2 + u.square() / 10,
        "two_speeds": lambda u: (u.square() - 1).square() + u / 4,
    }[cost]
    problem = _moving(
        dim,
        diffusion=0.0,
        running_cost=lambda t, x, u: price(u).sum(1),
        terminal=lambda x: 1 + x.square().sum(1) / 2,
    )
    x, u = drawn(uniform(dim, -2, 2)), torch.linspace(-3, 3, 1201)
    # Switching fast between two speeds makes the cost convex, so its dual is taken twice.
    slopes = torch.linspace(-30, 30, 4801)[:, None]
    convex = (slopes * u - (slopes * u - price(u)).amax(1, keepdim=True)).amax(0)
    return Case(problem, x, 1 + (convex + (x[..., None] + u).square() / 2).amin(2).sum(1))


def saturated(dim: int) -> Case:
    """A regulator whose controls are often at their bounds."""
    problem = _moving(
        dim,
        control_bounds=(-1.0, 1.0),
        diffusion=0.5,
        running_cost=lambda t, x, u: (u.square() / 4 + x.square()).sum(1),
        terminal=lambda x: x.square().sum(1),
    )

    def hamiltonian(x: np.ndarray, p: np.ndarray) -> np.ndarray:
        u = np.clip(-2 * p, -1, 1)
        return u * p + u**2 / 4 + x**2

    x = drawn(uniform(dim, -2, 2))
    return Case(problem, x, on_a_grid(hamiltonian, np.square, (-6, 6), 0.5, 1.0, 1200)(x).sum(1))


def two_targets(dim: int) -> Case:
    """Two sums of the coordinates should each end near ±1."""
    axes = torch.linalg.qr(drawn(normal(2), dim, 5))[0]

    def miss(y: Tensor) -> Tensor:
        return 2 * torch.log1p((y.square() - 1).square())

    problem = _moving(
        dim,
        diffusion=0.8,
        running_cost=lambda t, x, u: u.square().sum(1) / 2,
        terminal=lambda x: miss(x @ axes).sum(1),
    )
    x = drawn(uniform(dim, -2, 2))
    return Case(problem, x, softened(miss, x @ axes, 0.8, 0.64).sum(1))


def quickest_exit() -> Case:
    """Leaving (−1, 1) against a current, at a bounded speed and without noise."""
    problem = _moving(
        1,
        horizon=2.0,
        control_bounds=(-1.0, 1.0),
        drift=lambda t, x, u: u + 0.5,
        diffusion=0.0,
        running_cost=1.0,
        terminal=lambda x: 0 * x[:, 0],
        domain=drdm.Box(-1.0, 1.0),
        start=drdm.Box(-1.0, 1.0),
    )
    x = drawn(uniform(1, -1, 1))
    return Case(problem, x, torch.minimum((1 - x) / 1.5, (1 + x) / 0.5))


def staying_alive(dim: int) -> Case:
    """Leaving the positive orthant costs 1. By Cole–Hopf, it follows from the chance to stay."""
    problem = _moving(
        dim,
        diffusion=1.0,
        running_cost=lambda t, x, u: u.square().sum(1) / 2,
        terminal=lambda x: 0 * x[:, 0],
        domain=drdm.Box(0.0, math.inf),
        boundary=1.0,
        start=drdm.Box(0.5, 2.5),
    )
    x = drawn(uniform(dim, 0.5, 2.5))
    stay = torch.erf(x / 2**0.5).prod(1)
    return Case(problem, x, -(stay + (1 - stay) / math.e).log())


CASES: Builders = {
    "systemic_risk_d10": partial(systemic_risk, 10),
    "systemic_risk_d100": partial(systemic_risk, 100),
    "liquidation_d10": liquidation,
    "parallel_queues_d30": parallel_queues,
    "queues_minimised": queues_minimised,
    "volatile_portfolio": volatile_portfolio,
    "firm_investment": firm_investment,
    "rare_crossing": partial(double_well, 1, 1),
    "consumption": consumption,
    "uncertain_volatility": uncertain_volatility,
    "mean_variance": mean_variance,
    "one_queue": partial(parallel_queues, 1),
    "docking_d2": partial(chain, 2, 2.0, 100.0, 0.0),
    "chain_of_rates_d3": partial(chain, 3, 3.0, 1.0, 0.3),
    "unstable_plant_d8": partial(plant, 8, 3, 6.0, 0.5),
    "quiet_plant_d12": partial(plant, 12, 4, 2.0, 0.0, point=True),
    "steep_target_d10": steep_target,
    "quartic_cost_d1": partial(without_noise, "quartic", 1),
    "quartic_cost_d20": partial(without_noise, "quartic", 20),
    "absolute_cost_d2": partial(without_noise, "absolute", 2),
    "absolute_cost_d10": partial(without_noise, "absolute", 10),
    "two_speeds": partial(without_noise, "two_speeds", 1),
    "saturated_d2": partial(saturated, 2),
    "saturated_d20": partial(saturated, 20),
    "two_targets_d2": partial(two_targets, 2),
    "two_targets_d12": partial(two_targets, 12),
    "quickest_exit": quickest_exit,
    "staying_alive_d1": partial(staying_alive, 1),
    "staying_alive_d5": partial(staying_alive, 5),
}
