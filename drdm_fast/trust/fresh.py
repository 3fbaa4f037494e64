"""A few new paths under a solution, for showing where they go and measuring errors there."""

import dataclasses

import torch
from torch import Tensor

from .. import ops
from ..paths.grid import time_grid
from ..paths.walk import points_at, walk
from .simulator import Simulator

_KEY = ops.Key(purpose=ops.Purpose.TEST, iteration=1)  # They are the same for every seed.


@torch.no_grad()
def fresh_paths(
    simulator: Simulator, starts: Tensor, count: int, parts: int = 4
) -> tuple[Tensor, Tensor]:
    """The (parts + 1, count, ·) times and points of paths, at about evenly spaced times."""
    equation = simulator.equation
    steps = -(-simulator.scheme.time_steps // parts) * parts
    grid = time_grid(equation, steps) if equation.finite_horizon else simulator.grid(0.0, 1)
    marks = [len(grid) * part // parts for part in range(parts + 1)]
    if grid.dates:  # Its steps are uneven.
        wanted = torch.linspace(0, equation.horizon, parts + 1).to(grid.times)
        marks = (grid.times.view(-1, 1) - wanted).abs().argmin(0).tolist()
    x = starts[((torch.arange(count) + 0.5) * len(starts) / count).long()]
    stepper = dataclasses.replace(simulator.stepper, antithetic=False)
    segments = walk(stepper, grid, equation.after_events(0.0, x), _KEY)
    later = [point.x.clone() for segment in segments for point in points_at(segment, marks)]
    return grid.times[marks].expand(-1, count, 1), torch.stack([x] * marks.count(0) + later)
