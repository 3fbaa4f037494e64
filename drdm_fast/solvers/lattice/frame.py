"""Coordinates that move with a pole of the terminal function.

With an income, a wealth may be below a utility's pole before the horizon, so long as the income
will still lift it past. So the pole of v is not where that of the terminal function is. It lies on
the path without any control that ends on that one. In coordinates that move along this path, the
pole stands still, and a lattice can be graded toward it.
"""

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from ...problems.diffusion import Diagonal, Product
from ...problems.dynamics import Dynamics
from ...problems.equation import Equation
from ...problems.ruin import Singularities
from ...problems.starts import Moved
from ...survey.pilot import run_pilot
from ...survey.study import study
from ..base import Task
from .table import offset_at

_STEPS = 128  # of the pole's path


class Frame(NamedTuple):
    """
    Attributes:
        poles: (1, d), where they are at the horizon.
        moving: (1, d) of bool, the coordinates whose pole moves.
        offsets: (steps + 1, d), how far they are from there at evenly spaced times.
    """

    equation: Equation
    poles: Tensor
    moving: Tensor
    offsets: Tensor

    @property
    def stored(self) -> Tensor:
        """As `Table.offsets`."""
        times = torch.linspace(0, self.equation.horizon, len(self.offsets)).to(self.offsets)
        return torch.cat([times[:, None], self.offsets], 1)

    def idle(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The arguments of the dynamics at the (n, d) points x, with no control."""
        none = torch.zeros_like(self.equation.neutral_control).clamp(*self.equation.bounds)
        return t, x, none.expand(len(x), -1)

    def velocity(self, t: Tensor, x: Tensor, offset: Tensor) -> Tensor:
        """That of the poles, when they have this offset and the other coordinates are as in x."""
        at_poles = torch.where(self.moving, self.poles + offset, x)
        drift = self.equation.dynamics.drift(*self.idle(t, at_poles))
        assert drift is not None
        return torch.where(self.moving, drift, 0).expand_as(x)


def _may_move(equation: Equation) -> bool:
    """Whether only the terminal function has poles, and a control could take a path past them."""
    if equation.singular.poles is None or not equation.finite_horizon:
        return False
    discount = equation.discount is not None and equation.discount.reads_point
    plain = not (equation.interrupted or equation.events or equation.source.reads_point or discount)
    return plain and equation.dynamics.has_drift and not equation.bounds.isfinite().all()


def find_frame(task: Task) -> Frame | None:
    """None unless some pole moves without noise, and whatever the other coordinates are."""
    equation = task.equation
    if not _may_move(equation):
        return None
    assert equation.singular.poles is not None
    signs, _, poles = equation.singular.poles
    x = task.pilot.x[-1, :2]
    offset = torch.zeros_like(x)
    frame = Frame(equation, poles, signs != 0, offset)
    t = equation.full(len(x), equation.horizon)
    frame = frame._replace(moving=signs * frame.velocity(t, x, offset)[:1] > 0)
    if not frame.moving.any():
        return None
    h = equation.horizon / _STEPS
    path = [offset]
    for _ in range(_STEPS):  # by the midpoint rule
        halfway = offset - h / 2 * frame.velocity(t, x, offset)
        offset = offset - h * frame.velocity(t - h / 2, x, halfway)
        t = (t - h).clamp(min=0)
        at_poles = torch.where(frame.moving, poles + offset, x)
        noise = equation.dynamics.diffusion.variances(*frame.idle(t, at_poles)) * frame.moving
        if noise.any() or not offset[0].equal(offset[1]):
            return None
        path.append(offset)
    return frame._replace(offsets=torch.stack(path[::-1])[:, 0])


def in_frame(task: Task, frame: Frame) -> Task:
    """The task for y = x − offset(t). Its values and controls are the same numbers."""
    equation = task.equation
    dynamics = equation.dynamics
    stored = frame.stored

    def drift(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        offset = offset_at(stored, t)
        return dynamics.drift(t, x + offset, u) - frame.velocity(t, x, offset)  # type: ignore[operator]

    def diagonal(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return dynamics.diffusion(t, x + offset_at(stored, t), u).expand_as(x)

    def shock(t: Tensor, x: Tensor, u: Tensor, xi: Tensor) -> Tensor:
        return dynamics.diffusion.times(t, x + offset_at(stored, t), u, xi).expand_as(x)

    mixed = Product(shock, dynamics.diffusion.noise_dim)
    diffusion = Diagonal(diagonal) if dynamics.diffusion.diagonal else mixed
    starts = task.starts - frame.offsets[0]
    start = Moved(equation.start, lambda x: x - frame.offsets[0])
    moved = equation.replace(
        dynamics=Dynamics(drift, diffusion, equation.own_binder(), lambda: starts),
        start=start,
        asked=start,
        singular=Singularities(),
        exact=None,
    )
    pilot = study(run_pilot(moved, task.config.seed, task.pilot.starts - frame.offsets[0]))
    return dataclasses.replace(task, pilot=pilot, starts=starts)
