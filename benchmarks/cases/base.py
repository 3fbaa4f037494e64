"""A problem with its answer, and what several answers share."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

import drdm_fast as drdm

Draw = Callable[[int, torch.Generator], Tensor]


@dataclass
class Case:
    problem: Any
    x: Tensor
    exact: Any  # v at x, at t = 0 or at the horizon of an initial-value problem
    others: dict[str, Tensor] = field(default_factory=dict)  # "gradient", "gamma" or "control"
    # Where it is known at every time and place: v(t (n, 1), x (n, d)), which autograd can follow.
    function: Callable[[Tensor, Tensor], Tensor] | None = None

    @property
    def values(self) -> Tensor:
        return torch.as_tensor(self.exact).double().flatten()

    def errors(self, solution: Any) -> dict[str, float]:
        """RE₁; on a region, the error over the best constant's; relative L₂ for the others."""
        x, exact = self.x.float(), self.values
        forward = self.problem.kind == "initial-value"
        time = (
            () if self.problem.kind == "elliptic" else (self.problem.horizon if forward else 0.0,)
        )
        miss = (solution.value(*time, x) - exact).abs().sum()
        errors = {"re1": float(miss / exact.abs().sum())}
        if len(x) > 1:
            errors["of_constant"] = float(miss / (exact - exact.median()).abs().sum())
        for name, truth in self.others.items():
            if name == "gamma":
                y = x.clone().requires_grad_()
                found = torch.autograd.grad(solution.gradient(*time, y).sum(), y)[0]
            else:
                found = getattr(solution, name)(*time, x)
            errors[name] = float((found - truth).norm() / truth.norm())
        return errors


Builders = dict[str, Callable[[], Case]]


def uniform(dim: int, low: float, high: float) -> Draw:
    return lambda n, generator: low + (high - low) * torch.rand(n, dim, generator=generator)


def normal(dim: int, spread: float = 1.0) -> Draw:
    return lambda n, generator: spread * torch.randn(n, dim, generator=generator)


def drawn(draw: Draw, count: int = 200, seed: int = 11) -> Tensor:
    return draw(count, torch.Generator().manual_seed(seed))


def assets(growth: float, volatility: Any, rate: float, **others: Any) -> dict[str, Any]:
    """Independent geometric Brownian motions, and discounting, unless `others` replace them."""

    return {
        "drift": lambda t, x, v: growth * x,
        "diffusion": drdm.Diagonal(lambda t, x, v: volatility * x),
        "source": lambda t, x, v: rate * v,
        **others,
    }


def black_scholes(
    spot: Tensor, strike: float, rate: float, volatility: float, time: float
) -> Tensor:
    """A call's price."""
    width, discounted = volatility * math.sqrt(time), strike * math.exp(-rate * time)
    upper = (spot / discounted).log() / width + width / 2
    return spot * torch.special.ndtr(upper) - discounted * torch.special.ndtr(upper - width)


def in_dimensions(
    build: Callable[..., Case], *dims: int, name: str = "", **given: object
) -> Builders:
    name = name or build.__name__
    return {f"{name}_d{dim}": partial(build, dim, **given) for dim in dims}
