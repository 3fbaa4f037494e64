"""Problems with parameters whose values have closed forms, which autograd can differentiate."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.special import ndtr

import drdm_fast as drdm

from .functions import normal_call


class Risks(NamedTuple):
    """`exact` takes the parameters in float64, and gives the values `at` some time and points."""

    make: Callable[..., Any]
    parameters: dict[str, Any]
    at: tuple[Any, ...]
    exact: Callable[..., Tensor]


def points(*rows: Any) -> Tensor:
    return torch.tensor(rows, dtype=torch.float64)


def black(forward: Tensor, strike: Tensor | float, variance: Tensor) -> Tensor:
    z = ((forward / strike).log() - variance / 2) / variance.sqrt()
    return forward * ndtr(z + variance.sqrt()) - strike * ndtr(z)


def short_rate() -> Risks:
    """A bond under Vasicek's rate, a year on."""
    x = points(0.01, 0.04)

    def make(speed: float, level: float, vol: float, horizon: float) -> Any:
        return drdm.ParabolicProblem(
            dim=1,
            horizon=horizon,
            drift=lambda t, x: speed * (level - x),
            diffusion=vol,
            discount=lambda t, x: x,
            terminal=1.0,
            start=0.03,
        )

    def exact(speed: Tensor, level: Tensor, vol: Tensor, horizon: Tensor) -> Tensor:
        b = -(-speed * (horizon - 1)).expm1() / speed
        a = (level - vol**2 / (2 * speed**2)) * (b - horizon + 1) - vol**2 * b**2 / (4 * speed)
        return (a - b * x).exp()

    return Risks(make, {"speed": 0.4, "level": 0.05, "vol": 0.02, "horizon": 6.0}, (1.0, x), exact)


def exchange() -> Risks:
    """Margrabe's option to give one asset for another."""
    x = points([50.0, 48.0], [45.0, 52.0])

    def make(vols: Tensor, rho: float) -> Any:
        mixing = torch.tensor([[1.0, 0.0], [rho, math.sqrt(1 - rho**2)]])
        return drdm.ParabolicProblem(
            dim=2,
            horizon=0.75,
            diffusion=lambda t, x: (vols * x)[:, :, None] * mixing,
            terminal=lambda x: (x[:, 0] - x[:, 1]).relu(),
            start=50.0,
        )

    def exact(vols: Tensor, rho: Tensor) -> Tensor:
        return black(x[:, 0], x[:, 1], 0.75 * (vols @ vols - 2 * rho * vols.prod()))

    return Risks(make, {"vols": torch.tensor([0.3, 0.22]), "rho": 0.4}, (0.0, x), exact)


def cooled_wall() -> Risks:
    """Heat is made inside, and lost through both faces."""
    x = points(0.0, 0.01)

    def make(heat: float, rate: float, width: float) -> Any:
        return drdm.EllipticProblem(
            dim=1,
            diffusion=2**0.5,
            source=-heat,
            domain=drdm.Box(-width, width),
            boundary=drdm.Robin(rate, 20 * rate),
        )

    def exact(heat: Tensor, rate: Tensor, width: Tensor) -> Tensor:
        return 20 + heat * (width / rate + (width**2 - x**2) / 2)

    return Risks(make, {"heat": 4e4, "rate": 80.0, "width": 0.02}, (x,), exact)


def weighted_basket(dim: int = 50) -> Risks:
    """A call on a weighted sum of normal rates, in each weight."""

    def make(weights: Tensor, strike: float) -> Any:
        return drdm.ParabolicProblem(
            dim=dim,
            horizon=2.0,
            diffusion=0.5,
            terminal=lambda x: (x @ weights - strike).relu(),
            start=0.1,
        )

    def exact(weights: Tensor, strike: Tensor) -> Tensor:
        return normal_call(0.1 * weights.sum() - strike, 0.5 * 2**0.5 * weights.norm())[None]

    parameters = {"weights": torch.linspace(-0.5, 1.0, dim), "strike": 1.5}
    return Risks(make, parameters, (0.0, [0.1] * dim), exact)


def reverting_factors(dim: int = 12) -> Risks:
    """The mean square of factors that each revert at a speed of their own."""

    def make(speeds: Tensor, noise: float) -> Any:
        return drdm.ParabolicProblem(
            dim=dim,
            horizon=1.0,
            drift=lambda t, x: -speeds * x,
            diffusion=noise,
            terminal=lambda x: x.square().mean(1),
            start=1.0,
        )

    def exact(speeds: Tensor, noise: Tensor) -> Tensor:
        kept = (-2 * speeds).exp()
        return (kept + noise**2 * (1 - kept) / (2 * speeds)).mean()[None]

    parameters = {"speeds": torch.linspace(0.3, 2.0, dim), "noise": 0.7}
    return Risks(make, parameters, (0.0, [1.0] * dim), exact)


def one_barrier(dim: int = 6) -> Risks:
    """The chance that the first coordinate has not fallen to a floor, times a reward."""

    def make(floor: float, noise: float) -> Any:
        return drdm.ParabolicProblem(
            dim=dim,
            horizon=1.0,
            diffusion=noise,
            terminal=lambda x: 1 + x[:, 1:].square().mean(1),
            domain=drdm.Box([floor] + [-math.inf] * (dim - 1), math.inf),
            start=0.0,
        )

    def exact(floor: Tensor, noise: Tensor) -> Tensor:
        return ((2 * ndtr(-floor / noise) - 1) * (1 + noise**2))[None]

    return Risks(make, {"floor": -0.6, "noise": 0.8}, (0.0, [0.0] * dim), exact)


UNSEEN: dict[str, Callable[[], Risks]] = {
    "short_rate": short_rate,
    "exchange_d2": exchange,
    "cooled_wall": cooled_wall,
    "weighted_basket_d50": weighted_basket,
    "reverting_factors_d12": reverting_factors,
    "one_barrier_d6": one_barrier,
}
