"""v̂ plus the residuals along paths, in a form that autograd can follow back to the parameters.

The mean of this sum is v for any equation, so its derivative is v's. v̂ only removes the noise.
"""

from dataclasses import replace

import torch
from torch import Tensor

from .. import ops
from ..paths.discontinuity import jump_potential
from ..paths.grid import Grid
from ..paths.guide import JustBefore
from ..paths.stepper import Stepper
from ..problems.conditions.exercise import NUDGE

LEFT_OUT = 1e-3  # the share of their weight with which paths without a horizon may still go on
_MOST_STEPS = 2**13  # of such paths


def tracked_sums(
    stepper: Stepper, grid: Grid, x: Tensor, key: ops.Key, closing: bool, spread: Tensor | None
) -> Tensor:
    """Each path's (n, 1) sum of weighted residuals. Without a horizon, the grid's steps repeat.

    Args:
        closing: the last step ends on the terminal function, and not on v̂.
        spread: the (1, d) unit of each coordinate, if the terminal function jumps.
    """
    equation = stepper.equation
    nudge = NUDGE * equation.horizon
    origin = x
    key = key._replace(paths=len(x))
    total = x.new_zeros(len(x), 1)
    weight = x.new_ones(len(x), 1)
    feeds_back = equation.source.reads_argument or equation.dynamics.reads_argument
    for n in range(len(grid) if grid.terminal else _MOST_STEPS):
        if not (grid.terminal or weight.mean() > LEFT_OUT):
            break
        each = replace(stepper, cubature=False).toward(grid.dates.get(n))
        own = key._replace(first_step=key.first_step + n)
        t = grid.times[n % len(grid)].repeat(len(x), 1) + nudge * (n - 1 in grid.dates)
        final = closing and grid.terminal and n + 1 == len(grid)
        point = each.point(t, x)
        each = each.with_step(grid.pace(point) if grid.pace else grid.lengths[n % len(grid)])
        xi = ops.noise(x, equation.dynamics.diffusion.noise_dim, own)
        landing = each.land(point, each.advance(point, xi), own, origin)
        later = each.later(t)
        values = each.values(later, landing.x, final)
        x = landing.x[0]
        held = point.a if equation.control_dim and not (each.feedback or each.renewed) else None
        end = each.point(later, x, values[0], held)
        r = each.arrive(point, landing, final, end, values)
        if final and spread is not None:
            jumps = jump_potential(each, point, own, spread)
            r = r + (jumps - jumps.detach())
        root = 1.0
        if feeds_back and not equation.control_dim:
            with torch.no_grad():
                root = (each.sensitivity(point, own) / 2).exp()  # type: ignore[assignment]
        total = total + weight * root * r
        weight = weight * root**2 * (1 if landing.onward is None else landing.onward)
        if (exercise := equation.exercise) is not None:
            weight = weight * ~exercise.taken(exercise.offer(later, x), values[0])
        if isinstance(each.guide, JustBefore):
            x, keep, _ = each.guide.passage(x)
            weight = weight * keep
    return total
