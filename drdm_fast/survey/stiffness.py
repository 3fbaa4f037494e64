"""Finds the fast linear part of a stiff drift, so that its rate need not set the step."""

import torch
from torch import Tensor

from .. import ops
from ..paths.stepper import Point
from ..problems.easing import Relaxation
from ..problems.equation import Equation
from ..problems.traits import MOST_DENSE, STIFF

RELAXED = 128.0  # the stiffness from which a linear part is looked for
_LINEAR = 0.02  # of the stiffness: the most that may remain beside that part
_STEADY = 0.01  # the share by which the noise in the fast directions may vary
_ROWS = 64


def _jacobian(equation: Equation, t: Tensor, x: Tensor, a: Tensor, steps: Tensor) -> Tensor:
    """(d, d), of the drift at one point, by differences over the (d,) steps."""
    y = equation.confine(torch.cat([x, x + steps.diag()]))
    drift = equation.dynamics.drift(t.expand(len(y), -1), y, a.expand(len(y), -1))
    assert drift is not None
    drift = drift.expand_as(y).double()
    moves = (y[1:] - y[:1]).diagonal().double()
    return ((drift[1:] - drift[:1]) / moves[:, None]).nan_to_num(0, 0, 0).T


def find_relaxation(
    equation: Equation, point: Point, stiffness: float, key: ops.Key
) -> tuple[Relaxation, float] | None:
    """The part, with the stiffness that remains. None unless steps would be exact for it: it must
    be the same at all times and places, and so must the noise that it acts on."""
    dynamics = equation.dynamics
    plain = equation.finite_horizon and not (equation.control_dim or dynamics.reads_argument)
    if not plain or equation.edge or equation.dim > MOST_DENSE or stiffness < RELAXED:
        return None
    rows = torch.arange(_ROWS, device=point.x.device)
    x, a = (column[rows % len(column)] for column in (point.x, point.a))
    t = (rows[:, None] * (equation.horizon / _ROWS)).to(x)
    xi = ops.noise(x, dynamics.diffusion.noise_dim, key)
    shock = dynamics.diffusion.times(t, x, a, xi).expand_as(x)
    moves = 0.3 * equation.horizon**0.5 * shock
    steps = moves.abs().mean(0) + 0.1 * x.std(0)
    steps = steps.where(steps > 0, 0.01 * x[0].abs() + 0.01)
    jacobian = _jacobian(equation, t[:1], x[:1], a[:1], steps)
    y = x + steps * ops.noise(x, equation.dim, key._replace(first_step=1))
    here, there = (dynamics.drift(t, z, a).expand_as(x).double() for z in (x, y))  # type: ignore[union-attr]
    left = (there - here - (y - x).double() @ jacobian.T) / steps
    rest = equation.horizon * float(left.norm() / ((y - x) / steps).norm())
    change = dynamics.diffusion.times(t.flip(0), y, a, xi) - shock
    varying, usual = ((each.double() @ jacobian.T / steps).norm() for each in (change, shock))
    if not (rest < _LINEAR * stiffness and varying <= _STEADY * usual):
        return None
    columns = dynamics.diffusion.columns(t[:1], x[:1], a[:1], torch.float64)[:, 0]
    return Relaxation(jacobian, columns.T @ columns), max(rest, STIFF)
