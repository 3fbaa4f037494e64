"""The random-difference operators on any function v(t, x), with t (n, 1) and x (n, d).

Each is a mean over `samples` draws of ξ with an error of O(h), uses no derivative of v, and is
differentiable in whatever v depends on. `noise` is "gaussian" or "three-point" (with c = `jump`).
"""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from . import ops
from .config import Config
from .errors import InputError
from .problems.callbacks import Callback
from .problems.definitions import Function, ParabolicProblem
from .problems.equation import Equation
from .problems.validation import as_tensor, require_count, require_positive

_CHUNK = 2**20


class _Draws:
    """The checked arguments, and the draws in chunks of bounded size."""

    def __init__(
        self,
        fn: Function,
        t: Any,
        x: Any,
        h: float,
        samples: int,
        noise: str,
        jump: float,
        seed: int,
    ) -> None:
        require_positive("h", h)
        require_count("samples", samples)
        law = Config(noise=noise, jump=jump, seed=seed)
        double = isinstance(x, Tensor) and x.dtype == torch.float64
        self.x = as_tensor("x", x, torch.float64 if double else torch.float32)
        t = as_tensor("t", t, self.x.dtype).to(self.x.device).reshape(-1, 1)
        if self.x.ndim != 2 or 0 in self.x.shape or len(t) not in (1, len(self.x)):
            raise InputError(
                "x must be (n, d) and t a number or (n,),"
                f" not {tuple(self.x.shape)} and ({len(t)},)"
            )
        self.t = t.expand(len(self.x), 1)
        self.h = h
        self.samples = samples
        self.v = Callback.of("fn", fn, "tx")
        self.key = ops.Key(
            law.seed, paths=len(self.x), jump=law.jump * (law.noise == "three-point")
        )

    def chunks(self, stream: int = 0) -> Iterator[tuple[Tensor, Tensor, ops.Key]]:
        size = max(1, ops.chunk_size(_CHUNK, self.x.device) // self.x.numel())
        for first in range(0, self.samples, size):
            count = min(size, self.samples - first)
            yield (
                self.t.repeat(count, 1),
                self.x.repeat(count, 1),
                self.key._replace(first_step=first, iteration=stream),
            )

    def total(self, values: Tensor) -> Tensor:
        return values.reshape(-1, len(self.x), values.shape[1]).sum(0) / self.samples

    def gradient(self, stream: int) -> Tensor:
        result = torch.zeros_like(self.x)
        root = math.sqrt(self.h)
        for t, x, key in self.chunks(stream):
            xi = ops.noise(x, x.shape[1], key)
            # The pair ±ξ has the mean of ξ·v(x + √h ξ)/√h without its 1/√h noise.
            result = result + self.total(xi * (self.v(t, x + root * xi) - self.v(t, x - root * xi)))
        return result / (2 * root)


@ops.full_precision()
def random_difference(
    fn: Function,
    t: Any,
    x: Any,
    *,
    h: float,
    drift: Any = None,
    diffusion: Any = 1.0,
    samples: int = 128,
    antithetic: bool = True,
    noise: str = "gaussian",
    jump: float = 1.0,
    seed: int = 0,
) -> Tensor:
    """Dₕv = E[v(t + h, x + μh + σ√h ξ) − v(t, x)]/h, of shape (n,).

    Args:
        fn: v(t, x), from (n, 1) and (n, d) to (n,).
        t: a number, or (n,).
        x: (n, d).
        h: the step. The bias is O(h).
        drift: μ, in any form that `ParabolicProblem` takes.
        diffusion: σ, likewise.
        samples: draws of ξ at each point.
        antithetic: average over ξ and −ξ.
        noise: "gaussian" or "three-point".
        jump: c of the three-point law; 1 gives ±1.
        seed: of ξ.
    """
    draws = _Draws(fn, t, x, h, samples, noise, jump, seed)
    points = draws.x
    problem = ParabolicProblem(
        dim=points.shape[1],
        horizon=h,
        drift=drift,
        diffusion=diffusion,
        terminal=0.0,
        start=points[0],
    )
    equation = Equation(problem, points.device, points.dtype)
    here = draws.v(draws.t, points)
    result = torch.zeros_like(here)
    for times, starts, key in draws.chunks():
        v = here.repeat(len(starts) // len(points), 1)
        sigma, noise_key = equation.dynamics.diffusion.shock(times, starts, v, key)
        ends = ops.perturb(
            starts, equation.dynamics.drift(times, starts, v), sigma, h, noise_key, antithetic
        )
        result = result + draws.total(
            torch.stack([draws.v(times + h, end) - v for end in ends]).mean(0)
        )
    return result[:, 0] / h


@ops.full_precision()
def random_gradient(
    fn: Function,
    t: Any,
    x: Any,
    *,
    h: float,
    samples: int = 128,
    noise: str = "gaussian",
    jump: float = 1.0,
    seed: int = 0,
) -> Tensor:
    """∇v ≈ E[ξ·v(t, x + √h ξ)]/√h, of shape (n, d). The arguments are `random_difference`'s."""
    return _Draws(fn, t, x, h, samples, noise, jump, seed).gradient(0)


@ops.full_precision()
def random_gradient_square(
    fn: Function,
    t: Any,
    x: Any,
    *,
    h: float,
    samples: int = 128,
    noise: str = "gaussian",
    jump: float = 1.0,
    seed: int = 0,
) -> Tensor:
    """|∇v|², of shape (n,). The arguments are `random_difference`'s.

    It is the product of two independent gradients, so noise adds no bias.
    """
    draws = _Draws(fn, t, x, h, samples, noise, jump, seed)
    return (draws.gradient(0) * draws.gradient(1)).sum(1)
