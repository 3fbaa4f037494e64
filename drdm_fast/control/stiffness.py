"""How fast a control makes paths converge, which decides how short the time steps must be."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .. import ops
from ..problems.equation import Equation
from .fitting import Visit

_ROWS = 16  # points that are looked at for each time
_ROUNDS = 6  # of the power iteration
_NUDGE = 0.05  # the step of a finite difference in x, as a share of the points' spread
_MOST = 0.75  # the share of the points that count, since the rate at a switch is infinite


def stiffness_per_step(
    equation: Equation,
    control: Callable[[Tensor, Tensor], Tensor],
    visits: Sequence[Visit],
    key: ops.Key,
) -> float:
    """The share of a deviation in x that the control corrects within one time step.

    That is h times the largest eigenvalue of ∂μ/∂u·∂u/∂x, found by power iteration.
    """
    x = torch.cat([visit.x[:_ROWS] for visit in visits])
    rows = [len(v.x[:_ROWS]) for v in visits]
    columns = x.new_tensor([[visit.t, visit.h] for visit in visits])
    t, h = columns.repeat_interleave(x.new_tensor(rows, dtype=torch.long), 0).chunk(2, 1)
    spread = _NUDGE * x.std(0)
    if (drift := equation.dynamics.drift(t, x, control(t, x))) is None:
        return 0.0
    direction = ops.noise(x, x.shape[1], key._replace(paths=len(x)))
    rates = []
    for _ in range(_ROUNDS):
        y = equation.confine(x + spread * torch.nn.functional.normalize(direction, eps=1e-30))
        there = equation.dynamics.drift(t, x, control(t, y))
        assert there is not None
        direction = (h * (there - drift) / spread).nan_to_num(0, 0, 0)
        rates.append(direction.norm(dim=1))
    # An oscillation passes through two coordinates in turn, whose scales cancel in the product.
    return float((rates[-1] * rates[-2]).sqrt().clamp(max=1e6).nan_to_num(0).quantile(_MOST))
