"""Physics-informed networks for Δv = f on the unit ball, with the paper's 4 × 128 tanh network."""

import itertools
import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

Field = Callable[[Tensor], Tensor]
POINTS, SAMPLES = 100, 128


def ball_points(count: int, dim: int) -> Tensor:
    return nn.functional.normalize(torch.randn(count, dim)) * torch.rand(count, 1)


def hessian_loss(v: Field, source: Any, x: Tensor) -> tuple[Tensor, Tensor]:
    """The Laplacian is the trace of the Hessian, by batched forward-over-reverse autograd."""
    hessian = torch.func.hessian(lambda point: v(point[None])[0, 0])
    laplacian = torch.func.vmap(lambda point: hessian(point).trace())(x)
    value = v(x)
    return (laplacian[:, None] - source(x, value)).square().mean(), value


def smoothed_loss(v: Field, source: Any, x: Tensor) -> tuple[Tensor, Tensor]:
    """RS-PINN: the solution is E[v(x + sξ)], whose Laplacian follows from Stein's identity.

    Antithetic pairs cut the noise, and two independent halves keep the square unbiased.
    """
    dim = x.shape[1]
    spread, xi = 0.1 / dim**0.5, torch.randn(2, SAMPLES // 2, *x.shape)
    plus, minus = v(x + spread * xi), v(x - spread * xi)
    weights = (xi.square().sum(-1, keepdim=True) - dim) / (2 * spread**2)
    laplacians = (weights * (plus + minus - 2 * v(x))).mean(1)
    values = (plus + minus).mean(1) / 2
    first, second = (a - source(x, b) for a, b in zip(laplacians, values, strict=True))
    return (first * second).mean(), values.mean(0)


def train(problem: Any, smoothed: bool, seconds: float) -> dict[str, float]:
    """Adam from 1e-3, falling linearly to 0 over the time budget."""
    torch.manual_seed(0)
    sizes = itertools.pairwise([problem.dim, *[128] * 4])
    hidden = (part for pair in sizes for part in (nn.Linear(*pair), nn.Tanh()))
    network = nn.Sequential(*hidden, nn.Linear(128, 1))
    optimizer = torch.optim.Adam(network.parameters())

    def v(x: Tensor) -> Tensor:
        return (1 - x.square().sum(-1, keepdim=True)) * network(x)

    loss, clock = smoothed_loss if smoothed else hessian_loss, [time.perf_counter()]
    while len(clock) < 3 or clock[-1] - clock[0] < seconds:
        optimizer.param_groups[0]["lr"] = 1e-3 * max(0, 1 - (clock[-1] - clock[0]) / seconds)
        optimizer.zero_grad()
        loss(v, problem.source, ball_points(POINTS, problem.dim))[0].backward()
        optimizer.step()
        clock.append(time.perf_counter())
    with torch.no_grad():
        x = ball_points(POINTS * 2, problem.dim)
        value, exact = (
            smoothed_loss(v, problem.source, x)[1] if smoothed else v(x),
            problem.exact(x),
        )
    pace = (clock[-1] - clock[1]) / (len(clock) - 2)
    return {"pace": pace, "error": float((value - exact).norm() / exact.norm())}
