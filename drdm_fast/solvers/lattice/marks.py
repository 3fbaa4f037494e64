"""Times on which a lattice's steps should land, beyond the problem's dates."""

import itertools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...control.greedy import closing_marks
from ...paths.grid import knots
from ...paths.guide import StandIn
from ...problems.equation import Equation
from .cloud import Cloud

# With exercise at any time, the value at a start can be made in a moment, where the drift soon
# carries paths away from the payoff. So steps shrink toward t = 0, by these shares of the horizon.
_EARLY = [4.0**-k for k in range(2, 7)]
_DEPTHS = 0, 5, 4, 3  # the last mark before the horizon is at 4^−depth, indexed by the dimension
_SCAN, _POINTS = 1024, 6  # times and places at which the problem's functions are compared
_MOST_JUMPS = 64
_ABRUPT = 8.0  # times the changes before and after it, from which a change is a jump


def marks_of(equation: Equation, cloud: Cloud, steps: int) -> list[float]:
    american = equation.exercise is not None and equation.exercise.dates is None
    early = [equation.horizon * share for share in _EARLY] if american else []
    x = cloud.x[len(cloud.x) // 2, :: cloud.x.shape[1] // _POINTS].to(equation.dtype)
    ends = cloud.x[-len(cloud.x) // 4, ::12].to(x)
    late = (
        closing_marks(equation, ends, equation.horizon / steps, 0.5) if equation.control_dim else []
    )
    return _jumps(equation, x) + early + late


def graded_marks(equation: Equation) -> list[float]:
    """Ever nearer to the horizon and to each date, where v changes like the root of the time that
    is left. A lattice must resolve how far a kink spreads in the last step, so more dimensions and
    more dates allow fewer of them."""
    ends = knots(equation, 0.0, ())
    depth = _DEPTHS[equation.dim] - math.ceil(math.log(len(ends) - 1, 4))
    periods = itertools.pairwise(ends)
    return [
        last - (last - first) * 2.0**-k for first, last in periods for k in range(3, 2 * depth + 1)
    ]


def _functions(equation: Equation, times: Tensor, x: Tensor) -> Tensor:
    """(times, ·): all of the problem's functions of t, at the points."""
    t = times.to(x).repeat_interleave(len(x))[:, None]
    y = x.repeat(len(times), 1)
    v = StandIn(equation).argument(t[: len(x)], x).repeat(len(times), 1)
    dynamics = equation.dynamics
    source = equation.source
    parts = [dynamics.drift(t, y, v), dynamics.diffusion.variances(t, y, v)]
    parts.append(source(t, y, v, source.forcing(t, y)))
    if source.needs_gradient:
        parts.append(source.gradient_term(t, y, v, torch.ones_like(y)))
    if equation.edge is not None:
        parts.append(equation.edge.data_at(t, equation.edge.region.nearest(y)))
    if equation.exercise is not None:
        parts.append(equation.exercise.payoff(t, y))
    parts += [part.rate(t, y) for part in (equation.discount, equation.jumps) if part is not None]
    columns = torch.cat([part.expand(len(t), -1) for part in parts if part is not None], 1)
    return columns.view(len(times), -1).nan_to_num(0, 0, 0)


def abrupt_places(function: Callable[[Tensor], Tensor], grid: Tensor) -> list[float]:
    """Where any column of a function of one number jumps, between the points of the grid."""
    values = function(grid)
    unit = values.abs().amax(0).clamp(min=1e-30)
    changes = (values.diff(dim=0) / unit).abs()
    around = torch.nn.functional.pad(changes, (0, 0, 1, 1))
    abrupt = changes > _ABRUPT * (around[:-2] + around[2:]) + 1e-4
    sizes, columns = (changes * abrupt).max(1)
    cells = sizes.argsort(descending=True)[: min(_MOST_JUMPS, int(sizes.count_nonzero()))]
    if not len(cells):
        return []
    rows = torch.arange(len(cells))
    columns = columns[cells]
    low = grid[cells.cpu()]
    high = grid[cells.cpu() + 1]
    before = values[cells, columns]
    after = values[cells + 1, columns]
    for _ in range(12):  # Bisection, down to float32's precision.
        middle = (low + high) / 2
        value = function(middle)[rows, columns]
        passed = ((value - after).abs() < (value - before).abs()).cpu()
        low = torch.where(passed, low, middle)
        high = torch.where(passed, middle, high)
    return high.tolist()


def _jumps(equation: Equation, x: Tensor) -> list[float]:
    """Where a function jumps in time. Steps across a jump converge slowly and erratically."""
    if not equation.reads_time:
        return []
    times = (torch.arange(_SCAN, dtype=torch.float64) + 0.5) * (equation.horizon / _SCAN)
    return abrupt_places(lambda t: _functions(equation, t, x), times)
