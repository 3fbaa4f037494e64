"""The value and, for a control problem, the control."""

import copy
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .. import ops
from ..errors import InputError
from ..problems.domains import REGIONS
from ..problems.equation import Equation
from .autograd import Field, with_gradient
from .base import Approximation, Policy
from .blueprint import Blueprint
from .reach import MARKS, Reach


class Model(nn.Module):
    """v̂ before the terminal time, and û. With early exercise, v̂ is the value of holding on.

    Times are (n, 1), points (n, d), values (n, components) and controls (n, m).
    """

    boundary_value: Tensor
    exercise_dates: Tensor
    event_times: Tensor
    correction: Tensor

    def __init__(
        self, blueprint: Blueprint, approximation: Approximation, policy: Policy | None
    ) -> None:
        super().__init__()
        self.blueprint = blueprint
        self.hard_boundary = blueprint.hard_boundary
        self.approximation = approximation
        self.follows_gradient = policy is not None and policy.follows_gradient
        if policy is not None:
            self.policy = policy
        if blueprint.domain:
            self.region = REGIONS[blueprint.domain](blueprint.dim)
            self.register_buffer("boundary_value", torch.zeros(1, 1))
        if blueprint.exercise:
            self.register_buffer("exercise_dates", torch.zeros(blueprint.dates))
        if blueprint.events:
            self.register_buffer("event_times", torch.zeros(blueprint.events))
        if blueprint.corrected:
            self.register_buffer("correction", torch.zeros(2))
        self.reach = Reach(blueprint.dim)
        self.boundary: Field | None = None
        self.bounded = True  # cleared once the bounds are known to be infinite

    def clone(self) -> "Model":
        """A copy with its own weights. The user's boundary function is shared."""
        return copy.deepcopy(self, {id(self.boundary): self.boundary})

    def freeze(self) -> "Model":
        """Make it a finished solution: fixed weights, evaluated in full precision."""
        for module in self.modules():
            if getattr(module, "in_bfloat16", False):
                module.in_bfloat16 = False  # type: ignore[assignment]
        for parameter in self.parameters():
            # Out of the optimiser's flat buffer, since a matrix product's rounding depends on the
            # alignment, and a loaded model must give the same values.
            parameter.data = parameter.data.clone()
            parameter.grad = None
        return self.eval().requires_grad_(False)

    @torch.no_grad()
    def copy_conditions(self, equation: Equation) -> None:
        """Keep the domain, a constant on its edge and the dates, for use without the problem."""
        self.attach(equation)
        if equation.edge is not None:
            self.region.load_state_dict(equation.edge.region.state_dict())
            self.boundary_value.fill_(0.0 if callable(equation.edge.data) else equation.edge.data)
        if equation.exercise is not None and equation.exercise.dates is not None:
            self.exercise_dates.copy_(equation.exercise.dates)
        if self.blueprint.events:
            self.event_times.copy_(self.event_times.new_tensor(equation.event_times))

    def attach(self, equation: Equation) -> None:
        """Take those of the problem's functions that the value is made of."""
        if equation.edge is not None and callable(equation.edge.data):
            self.boundary = equation.edge.data

    def lift(self, t: Tensor, x: Tensor) -> Tensor:
        """The Dirichlet data."""
        if not self.blueprint.boundary_function:
            return self.boundary_value
        if self.boundary is None:
            raise InputError("this solution needs its boundary function: load it with problem=...")
        # Rounding, or a rare long step, can take a point outside.
        return self.boundary(t, self.region.held_inside(x) if self.hard_boundary else x)

    def value(self, t: Tensor, x: Tensor) -> Tensor:
        if not self.hard_boundary:
            return self.approximation(t, x)
        factor = self.region.factor(x)  # There is no time, so φ takes this in its place.
        return self.lift(t, x) + factor * self.approximation(factor, x)

    def value_and_gradient(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        if self.hard_boundary:
            return with_gradient(self.value, t, x)
        return self.approximation.value_and_gradient(t, x)

    def shift(
        self, t: Tensor, value: Tensor, trial: Sequence[float] | None = None
    ) -> Tensor | float:
        """What the closing correction adds to `value`. Paths, controls and rules go without it.

        `trial` coefficients take the place of the model's own.
        """
        if not self.blueprint.corrected:
            return 0.0
        constant, slope = self.correction if trial is None else trial
        return (constant + slope * value) * (1 - t / self.blueprint.horizon)

    def control(self, t: Tensor, x: Tensor, gradient: Field | None = None) -> Tensor:
        """`gradient` may replace the way in which ∇v̂ is computed."""
        policy = self.policy
        if not policy.follows_gradient:
            u = policy(t, x)
        elif gradient is None:
            u = policy.control(t, x, *self.value_and_gradient(t, x))
        else:
            u = policy.control(t, x, self.value(t, x) if policy.fitted else t, gradient(t, x))
        return ops.clip(u, *policy.bounds) if self.bounded else u

    def corners(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """Of the box outside which it says nothing, each (n, d)."""
        progress = t / self.blueprint.horizon
        return self.approximation.corners(t, progress) or self.reach.corners(progress)

    def is_beyond(self, t: Tensor, x: Tensor) -> Tensor:
        """(n,): the points at which it was not solved."""
        if self.hard_boundary:  # It was fitted all over its domain.
            return torch.zeros_like(t[:, 0], dtype=torch.bool)
        progress = t / self.blueprint.horizon
        if (corners := self.approximation.corners(t, progress)) is not None:
            return ((x < corners[0]) | (x > corners[1])).any(1)
        far = self.reach.far(progress, x)
        # An event may move all paths at once, anywhere between two marks.
        for rounded in (torch.floor, torch.ceil) if self.blueprint.events else ():
            far = far & self.reach.far(rounded(progress * (MARKS - 1)) / (MARKS - 1), x)
        return far

    def unit(self, t: Tensor) -> Tensor:
        return self.approximation.unit(t)
