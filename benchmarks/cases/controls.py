"""Control, and sources that depend on the gradient."""

import math
import runpy
from pathlib import Path

import torch
from torch import Tensor

import drdm_fast as drdm

from .base import Builders, Case, assets, drawn, normal, uniform


def two_rates(dim: int = 100) -> Case:
    """Han, Jentzen and E's call spread, with borrowing at 6% and lending at 4%."""

    def funding(t: Tensor, x: Tensor, v: Tensor, z: Tensor) -> Tensor:
        stock = 5 * z.sum(1, keepdim=True)
        return 0.04 * v + 0.02 * stock.minimum(v)

    def spread(x: Tensor) -> Tensor:
        best = x.amax(1)
        return (best - 120).relu() - 2 * (best - 150).relu()

    x = torch.full((1, dim), 100.0)
    market = assets(0.06, 0.2, 0.0)
    market.update(source=None, gradient_source=funding)
    return Case(
        drdm.ParabolicProblem(dim=dim, horizon=0.5, terminal=spread, start=x, **market), x, 21.299
    )


def strong_control(weight: float = 40.0, dim: int = 100) -> Case:
    """By Cole–Hopf, v = −log E[exp(−weight·g)]/weight, where |x|²/4 has a gamma law."""
    x, half = torch.zeros(1, dim), torch.linspace(1e-3, 4 * dim, 10**5, dtype=torch.float64)
    problem = drdm.ParabolicProblem(
        dim=dim,
        horizon=1.0,
        diffusion=2**0.5,
        start=x,
        gradient_source=lambda t, x, v, z: weight / 2 * z.square().sum(1),
        terminal=lambda x: torch.log(0.5 + x.square().sum(1) / 2),
    )
    law = ((dim / 2 - 1) * half.log() - half).log_softmax(0)
    return Case(problem, x, -(law - weight * torch.log(0.5 + 2 * half)).logsumexp(0) / weight)


def regulator(a: Tensor, q: Tensor, g: Tensor, sigma: float = 1.0) -> Case:
    """dX = (AX + u) dt + σ dB with cost ½|u|² + XᵀQX, by the Riccati equation's linear form."""
    dim, steps = len(a), 100
    problem = drdm.ControlProblem(
        dim=dim,
        horizon=1.0,
        control_dim=dim,
        drift=lambda t, x, u: torch.addmm(u, x, a.T),
        diffusion=sigma,
        running_cost=lambda t, x, u: (u.square() / 2 + x * (x @ q)).sum(1),
        terminal=lambda x: (x * (x @ g)).sum(1),
        start=normal(dim),
    )
    generator = torch.cat([torch.cat([-a, 2 * torch.eye(dim)], 1), torch.cat([q, a.T], 1)]).double()
    flow, forms = torch.linalg.matrix_exp(generator / steps), [g.double()]
    for _ in range(steps):
        below, above = (flow[:, :dim] + flow[:, dim:] @ forms[-1]).split(dim)
        forms.append(torch.linalg.solve(below, above, left=False))
    traces = torch.stack([form.trace() for form in forms])
    simpson = (traces[:-1:2] + 4 * traces[1::2] + traces[2::2]).sum() / (3 * steps)
    x = drawn(normal(dim))
    pulled = x @ forms[-1].float()
    return Case(problem, x, (pulled * x).sum(1) + sigma**2 * simpson, {"control": -2 * pulled})


def coupled_lq(dim: int = 200) -> Case:
    a, root = (drawn(normal(dim, dim**-0.5), dim, seed) for seed in (1, 2))
    return regulator(a - torch.eye(dim) / 2, root @ root.T / 2, torch.eye(dim) / 2)


def well_cost(depth: float, penalty: float) -> float:
    """−log E[exp(−penalty·(X₁ − 1)²)] from X₀ = −1 without control, on a grid."""
    y = torch.arange(-250, 251, dtype=torch.float64) / 100
    climb = (depth * (y.square() - 1).square()).diff()
    jumps = 5000 * (torch.diag((-climb).exp(), 1) + torch.diag(climb.exp(), -1))
    chances = torch.linalg.matrix_exp(jumps - jumps.sum(1).diag())[150]
    return -math.log(chances @ torch.exp(-penalty * (y - 1).square()))


def double_well(dim: int = 10, deep: int = 3) -> Case:
    """Nüsken and Richter's metastable problem. Its coordinates are independent."""
    is_deep, x = torch.arange(dim) < deep, -torch.ones(1, dim)
    depth, penalty = 1 + 4.0 * is_deep, 1 + 2.0 * is_deep
    problem = drdm.ControlProblem(
        dim=dim,
        horizon=1.0,
        control_dim=dim,
        drift=lambda t, x, u: u + 4 * depth * (x - x**3),
        diffusion=1.0,
        running_cost=lambda t, x, u: u.square().sum(1) / 2,
        terminal=lambda x: (x - 1).square() @ penalty,
        start=x,
    )
    return Case(problem, x, deep * well_cost(5, 3) + (dim - deep) * well_cost(1, 1))


def saving() -> Case:
    """Consumption from wealth and a wage, without noise. The cost is 1/c."""
    start, patience = uniform(1, 0, 100), math.exp(-0.25)
    problem = drdm.ControlProblem(
        dim=1,
        horizon=10.0,
        control_dim=1,
        control_bounds=(1, 400),
        drift=lambda t, x, u: 0.05 * (x + 200) - u,
        diffusion=0.0,
        running_cost=lambda t, x, u: u.reciprocal(),
        terminal=lambda x: (x + 200).clamp(min=0.5).reciprocal(),
        start=start,
    )
    x = drawn(start)
    return Case(problem, x, (patience + 40 * (1 - patience)) ** 2 / (x + 200))


def exponential_cost() -> Case:
    """A portfolio of five assets in log wealth, with a risk aversion of 3 and no bounds."""
    premium, start = torch.linspace(0.2, 0.6, 5), uniform(1, -0.5, 0.5)
    problem = drdm.ControlProblem(
        dim=1,
        horizon=1.0,
        control_dim=5,
        start=start,
        terminal=lambda x: torch.exp(-2 * x) / 2,
        drift=lambda t, x, u: 0.02 + (u * (premium - u / 2)).sum(1, keepdim=True),
        diffusion=drdm.Product(lambda t, x, u, xi: (u * xi).sum(1, keepdim=True), 5),
    )
    x = drawn(start)
    return Case(problem, x, torch.exp(-2 * (x + 0.02 + premium @ premium / 6)) / 2)


def linear_quadratic() -> Case:
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples/linear_quadratic.py"))
    x, t = drawn(normal(50)), torch.zeros(1, 1)
    return Case(
        example["problem"], x, example["exact"](t, x), {"control": example["exact_control"](t, x)}
    )


CASES: Builders = {
    "two_rates": two_rates,
    "strong_control_40": strong_control,
    "coupled_lq_d200": coupled_lq,
    "double_well": double_well,
    "saving": saving,
    "exponential_cost": exponential_cost,
}
LARGER: Builders = {"linear_quadratic": linear_quadratic}
