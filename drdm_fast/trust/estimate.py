"""The error without an exact solution, from the paper's error representation.

v − v̂ at (t, x) is the expected sum of the residuals rₙ along fresh paths from there, each
weighted by Πₖ₍ₖ<ₙ₎(1 + ∂rₖ/∂v), where ∂/∂v goes through μ, σ and f only.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..config import Config
from ..methods.pooled import short_step
from ..networks.model import Model
from ..paths.grid import Grid, time_grid
from ..paths.stepper import Stepper
from ..paths.walk import residuals
from ..problems.equation import Equation
from ..progress import task

_REFINEMENT = 4  # steps for each of training's, so that the time-step error shows
_ELEMENTS, _ROWS = 2**19, 2048  # of one chunk of paths
_LONGEST_STEP = 16  # of `relative_residual`, in default steps
_POINTS = 16  # that a run's summary is estimated at


class ErrorEstimate(NamedTuple):
    """`error` estimates v − v̂ at each point, and `stderr` is its Monte Carlo standard error."""

    error: Tensor
    stderr: Tensor


def _weighted_residuals(stepper: Stepper, grid: Grid, x: Tensor, key: ops.Key) -> Tensor:
    total, weight = x.new_zeros(len(x), 1), x.new_ones(1, len(x), 1)
    for leg in residuals(stepper, grid, x, key, gains=True):
        root = torch.ones_like(leg.r) if leg.log_gain is None else (leg.log_gain / 2).exp()
        onward = root.square() if leg.carry is None else root.square() * leg.carry
        weight = torch.cat([weight[-1:], onward]).cumprod(0)
        total += (weight[:-1] * root * leg.r).sum(0)
    return total


@torch.no_grad()
def error_samples(
    model: Model, equation: Equation, config: Config, t: float, x: Tensor, pairs: int, key: ops.Key
) -> Tensor:
    """(points, pairs) independent samples of v − v̂, each the mean over two mirrored paths."""
    grid = time_grid(equation, config.time_steps, t, _REFINEMENT)
    if not len(grid):
        return x.new_zeros(len(x), pairs)
    stepper = dataclasses.replace(
        Stepper.of(equation, model, config), antithetic=True, trapezoid=True, midpoint=True
    )
    owners = torch.arange(len(x), device=x.device).repeat_interleave(2 * pairs)
    rows, parts = max(2, min(_ROWS, _ELEMENTS // equation.dim) // 2 * 2), []
    for first in task("estimating the error", range(0, len(owners), rows)):
        starts, chunk_key = (
            x[owners[first : first + rows]],
            key._replace(first_path=first, mirror=True),
        )
        parts.append(_weighted_residuals(stepper, grid, starts, chunk_key))
    return torch.cat(parts).view(len(x), pairs, 2).mean(2)


def summarise(samples: Tensor) -> ErrorEstimate:
    return ErrorEstimate(samples.mean(1), samples.std(1) / math.sqrt(samples.shape[1]))


def default_pairs(dim: int) -> int:
    """For one point. A path's noise typically falls like 1/√d while its cost grows like d."""
    return max(4, min(256, 2**16 // dim))


@torch.no_grad()
def estimate_run(model: Model, equation: Equation, config: Config, x: Tensor) -> dict[str, Any]:
    """The summary's estimate of RE₁ at t = 0 over some of the points x.

    Paths are added until the noise is small beside the error, or a limit on the work is reached.
    """
    x = x[((torch.arange(min(_POINTS, len(x))) + 0.5) * max(1, len(x) / _POINTS)).long()]
    value = model.value(equation.full(len(x), 0.0), x)[:, 0]
    limit = max(8, 2**22 // (equation.dim + 500) * 32 // max(32, config.time_steps) // len(x))
    samples = x.new_empty(len(x), 0)
    while True:
        pairs = min(max(2, limit // 32, samples.shape[1]), limit - samples.shape[1])
        key = ops.Key(config.seed, ops.Purpose.ESTIMATE, 1 + samples.shape[1])
        samples = torch.cat(
            [samples, error_samples(model, equation, config, 0.0, x, pairs, key)], 1
        )
        error, stderr = summarise(samples)
        noise = float(stderr.square().sum() / error.square().sum().clamp(min=1e-30))
        if not noise > 0.1 or samples.shape[1] >= limit:
            break
    size = float((value + error).abs().mean()) or 1.0
    resolution = float(stderr.mean()) / size
    # Noise inflates |error|; take its share out, but claim nothing far below the resolution.
    re1 = max(float(error.abs().mean()) / size * math.sqrt(max(1 - noise, 0)), resolution / 2)
    result: dict[str, Any] = {
        "estimated_error": {
            "re1": re1,
            "stderr": resolution,
            "points": len(x),
            "paths": 2 * samples.shape[1],
        }
    }
    if equation.control_dim:  # v̂ + error is the simulated cost, with v̂ as a control variate.
        cost = {"mean": float((value + error).mean()), "stderr": float(stderr.norm()) / len(x)}
        result["control_cost"] = cost
    return result


@torch.no_grad()
def relative_residual(model: Model, equation: Equation, config: Config) -> float:
    """An elliptic solution's RMS residual on fresh points, over that of the boundary data alone."""
    rows, probes = max(32, min(2048, 2**22 // equation.dim)), 16
    key = ops.Key(config.seed, ops.Purpose.ESTIMATE, jump=1.0)
    x, t = equation.start.draw(rows, rows, key), equation.full(rows, 0.0)
    # Training fits the bias of its own h. That bias shows at 2h, with less rounding than at h/2.
    # A step that spans the domain, as the paper's does, would measure nothing.
    size = float(equation.dynamics.diffusion.shock(t, x, model.value(t, x), key)[0].square().mean())
    h = min(2 * config.step_size, _LONGEST_STEP * short_step(equation, size**0.5))
    stepper = Stepper(equation, model, h, antithetic=True)
    point, bare = stepper.point(t, x), stepper.point(t, x, model.lift(x) + t)
    keys = [key._replace(iteration=1, first_step=probe) for probe in range(probes)]
    samples = torch.cat([stepper.step(point, key, False) for key in keys], 1).double()
    square = (samples.mean(1).square() - samples.var(1) / probes).mean().abs()
    lifted = (
        sum(model.lift(end) for end in stepper.advance(bare, keys[0])) / 2 - bare.v - h * bare.f
    )
    return float(square.sqrt()) / (float(lifted.double().square().mean().sqrt()) or h)
