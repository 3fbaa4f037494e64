"""How far a stored control is from the best one.

Where several controls are equally good, as on a switching surface or where none has any effect, two
answers may differ widely and both be right. So a difference counts only as far as it costs.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..control.minimiser import Minimiser
from ..model.model import Model
from ..paths.guide import differentiate
from .regret import excess_cost, instant_q_function
from .simulator import Simulator

# A difference counts in full unless it costs this many times less than one of its size usually
# does.
_CHEAPER = 10.0
# Where the control nearly vanishes, its error is measured against this share of its usual size.
_LEAST_SIZE = 0.25


class Comparison(NamedTuple):
    """At each of n points of one time.

    Attributes:
        size: |u|² of the better control.
        miss, cost: its squared distance from the stored one, and their difference in Q.
        trial, trial_cost: the same for a control halfway from it to the neutral one.
    """

    size: Tensor
    miss: Tensor
    cost: Tensor
    trial: Tensor
    trial_cost: Tensor


def compare_controls(
    simulator: Simulator, t: Tensor, x: Tensor, gradient_error: Tensor, coarser: Model | None
) -> Comparison:
    """With the `coarser` model's control. Without one, it is with the minimiser's answer for a ∇v̂
    that is changed by the (n, d) `gradient_error`."""
    equation = simulator.equation
    own = simulator.model.control(t, x)

    def effect(u: Tensor) -> Tensor:
        drift = equation.dynamics.drift(t, x, u)
        change = 0 * t if drift is None else gradient_error * drift
        return equation.sense * equation.horizon * change

    with ops.fixed_weights():
        q_function = instant_q_function(simulator, t, x, own, min(simulator.grid(0.0, 1).lengths))
        if coarser is None:
            q_function = q_function.with_price(differentiate(effect, own)[1])
            other = Minimiser()(q_function, own)
        else:
            other = coarser.control(t, x)
        trial = other.lerp(equation.neutral_control, 0.5)
        columns = [other.square().sum(1)]
        for u in own, trial:
            columns += [(u - other).square().sum(1), excess_cost(q_function, u, other)[:, 0].abs()]
    return Comparison._make(column.double().nan_to_num(0, 0, 0) for column in columns)


def relative_misses(comparisons: list[Comparison]) -> list[float]:
    """The relative L₂ error at each time."""
    if not comparisons:
        return []
    whole = Comparison._make(map(torch.cat, zip(*comparisons, strict=True)))
    least = _LEAST_SIZE**2 * float(whole.size.mean())
    per_cost = _CHEAPER * whole.trial.sum() / whole.trial_cost.sum()
    squares = (float(each.miss.fmin(per_cost * each.cost).mean()) for each in comparisons)
    sizes = (max(float(each.size.mean()), least) or 1.0 for each in comparisons)
    return [math.sqrt(square / size) for square, size in zip(squares, sizes, strict=True)]
