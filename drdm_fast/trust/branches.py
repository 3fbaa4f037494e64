"""Points along fresh paths, and samples of v̂'s errors there from paths that branch off."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..paths.labels import label_paths, path_errors, plain, weigh_segments
from ..paths.residuals import residuals
from ..paths.stepper import Point
from .simulator import Simulator

_ELEMENTS = 2**15  # coordinates in one step of the branching paths
MOST_STARTS = 64  # from which paths set out


def _branches(dim: int) -> int:
    """The paths behind each sample of a point's errors."""
    return 8 if dim <= 512 else 2


class Remainder(NamedTuple):
    """The part of v − v̂ that is of second order in v̂'s errors."""

    shown: float = 0.0  # beyond the noise
    size: float = 0.0  # that it may have


class Stop(NamedTuple):
    """The paths at one time."""

    point: Point
    weight: Tensor  # (n, 1): of an error here in the value at the path's start
    h: float  # of the step from here
    key: ops.Key  # for paths that branch off


def stops(simulator: Simulator, x: Tensor, count: int, key: ops.Key) -> Iterator[Stop]:
    """Paths from some of the starting points x, at each of `count` evenly spaced times."""
    dim = simulator.equation.dim
    grid = simulator.grid(0.0, 1)
    rows = max(2, min(MOST_STARTS, _ELEMENTS // (_branches(dim) * dim)))
    starts = simulator.equation.after_events(
        0.0, x[torch.arange(rows, device=x.device) * len(x) // rows]
    )
    times = (torch.arange(count).to(x) + 0.501) * (simulator.equation.horizon / count)
    marks = (torch.searchsorted(grid.times.flatten(), times) - 1).tolist()
    # The paths settle into their usual places long before they end.
    if simulator.equation.infinite_horizon:
        marks = [(2 * k + 1) * len(grid) // (2 * count) for k in range(count)]
    for part, weight in weigh_segments(residuals(simulator.stepper, grid, starts, key, gains=True)):
        for n in (mark for mark in marks if 0 <= mark - part.segment.first < len(part.segment)):
            j = n - part.segment.first
            point = part.before.map(lambda column: column[j * rows :][:rows])  # noqa: B023
            own = key._replace(purpose=ops.Purpose.REMAINDER, iteration=key.iteration + n)
            yield Stop(point, weight[j], grid.lengths[n], own)


def branch_errors(simulator: Simulator, point: Point, key: ops.Key) -> tuple[Tensor, Tensor]:
    """Two independent samples each of the errors of v̂ and of ∇v̂: (2, n, 1) and (2, n, d)."""
    equation = simulator.equation
    branches = _branches(simulator.equation.dim)
    x = point.x.repeat_interleave(2 * branches, 0)
    grid = simulator.grid(float(point.t[0]), 1)
    key = key._replace(mirror=True)
    steered = equation.control_dim or equation.source.needs_gradient
    if steered and simulator.traits.differentiable and not equation.interrupted:
        labels = label_paths(plain(simulator.stepper), grid, x, key, gains=True)
        assert labels.gradient_errors is not None
        errors = labels.errors[0], labels.gradient_errors[0]
    else:
        errors = path_errors(simulator.stepper, grid, x, key), torch.zeros_like(x)
    values, gradients = (
        e.view(len(point.x), 2, branches, -1).mean(2).transpose(0, 1) for e in errors
    )
    return values, gradients


def beyond_noise(samples: Tensor) -> float:
    """The samples' mean, shrunk toward 0 by the share of its square that their noise explains."""
    mean = float(samples.mean())
    noise = float(samples.std()) / len(samples) ** 0.5
    return math.copysign(math.sqrt(max(mean**2 - noise**2, 0)), mean)
