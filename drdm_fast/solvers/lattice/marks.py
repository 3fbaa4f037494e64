"""Times on which a lattice's steps should land, beyond the problem's dates."""

import itertools
import math

from ...control.greedy import closing_marks
from ...paths.grid import knots
from ...problems.equation import Equation
from .cloud import Cloud

# With exercise at any time, the value at a start can be made in a moment, where the drift soon
# carries paths away from the payoff. So steps shrink toward t = 0, by these shares of the horizon.
_EARLY = [4.0**-k for k in range(2, 7)]
_DEPTHS = 0, 5, 4, 3  # the last mark before the horizon is at 4^−depth, indexed by the dimension


def marks_of(equation: Equation, cloud: Cloud, steps: int) -> list[float]:
    american = equation.exercise is not None and equation.exercise.dates is None
    early = [equation.horizon * share for share in _EARLY] if american else []
    ends = cloud.x[-len(cloud.x) // 4, ::12].to(equation.dtype)
    late = (
        closing_marks(equation, ends, equation.horizon / steps, 0.5) if equation.control_dim else []
    )
    return early + late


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
