"""Starting points beyond those that the user asked about."""

import copy
from dataclasses import replace

import torch
from torch import Tensor

from .. import ops
from .grid import Grid
from .guide import StandIn
from .stepper import Stepper
from .walk import walk

GOLDEN = 0.6180339887  # Its multiples spread evenly over [0, 1).
HEAT = 2.0  # times the noise, which takes paths over barriers four times as high
_TAME = 3.0  # A step's drift may be this many times its noise, or the scheme could blow up.


def scattered(stepper: Stepper, grid: Grid, x: Tensor, key: ops.Key, heat: float) -> Tensor:
    """x, with every second pair of points replaced by where a path with `heat`·σ went from it.

    A single start says nothing about derivatives there, and a control never learns of a cheaper
    place that its own paths do not reach. Walking keeps the points where the dynamics can go.
    Each point stops after its own number of steps.
    """
    equation = copy.copy(stepper.equation)
    equation.dynamics = equation.dynamics.heated(heat)
    # Exploring needs no network, unless the dynamics read the value.
    free = heat > 1 and (equation.control_dim or not equation.dynamics.reads_argument)
    guide = StandIn(equation) if free else stepper.guide
    stepper = replace(stepper, equation=equation, guide=guide, antithetic=False, feedback=False)
    key = key._replace(purpose=ops.Purpose.SCATTER)
    numbers = key.first_path + torch.arange(len(x), device=x.device)[:, None]
    # A multiple of the golden ratio spreads the numbers of steps evenly, on any number of ranks.
    steps = 1 + ((numbers // 2 * GOLDEN + (1 - GOLDEN) * key.iteration) % 1 * len(grid)).long()
    steps, result = steps * (numbers // 2 % 2), x
    for leg in walk(stepper, grid, x, key):
        index = (steps - leg.first).clamp(0, len(leg))
        result = torch.where(index > 0, leg.x.gather(0, index.expand_as(x)[None])[0], result)
    if heat <= 1:
        return result
    point = stepper.steer(torch.zeros_like(x[:, :1]), result)
    t, a = point.t, point.t if point.a is None else point.a
    drift, variances = (
        equation.dynamics.drift(t, result, a),
        equation.dynamics.diffusion.variances(t, result, a),
    )
    pull = 0 * result if drift is None else drift.square() * grid.lengths[0] + 0 * result
    return torch.where((pull <= (_TAME / heat) ** 2 * variances).all(1, keepdim=True), result, x)
