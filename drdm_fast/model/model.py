"""The value and, for a control problem, the control."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .. import ops
from ..config import Config
from ..errors import InputError
from ..problems.domains import REGIONS
from ..problems.equation import Equation
from ..solvers.network.architecture.control import ControlNetwork, SlopeFeedback
from ..solvers.network.architecture.layers import Perceptron
from ..solvers.network.architecture.value import ValueNetwork
from ..solvers.own import OwnParts
from .autograd import Field, with_slope
from .blueprint import Blueprint
from .feedback import Feedback
from .policies import POLICIES, Policy
from .reach import Reach
from .swept import SWEPT


class Model(nn.Module):
    """v̂ before the terminal time, and û. With early exercise, v̂ is the value of holding on.

    An anchored v̂ is boundary(x) + factor(x)·φ(x), where the factor vanishes on the edge.
    """

    boundary_value: Tensor
    exercise_dates: Tensor
    event_times: Tensor
    correction: Tensor
    control_network: ControlNetwork | SlopeFeedback | Policy

    def __init__(self, blueprint: Blueprint, config: Config, own: OwnParts | None = None) -> None:
        """It takes copies of the `own` value and control networks."""
        super().__init__()
        own = own or OwnParts()
        self.blueprint, self.anchored = blueprint, blueprint.anchored
        self.follows_slope = bool(blueprint.control_dim and config.slope_feedback)
        generator = ops.Key(config.seed, ops.Purpose.WEIGHTS).generator()
        self.value_network: Any = (
            SWEPT[blueprint.swept]()
            if blueprint.swept
            else ValueNetwork(blueprint, config, generator, copy.deepcopy(own.network))
        )
        if blueprint.policy:
            self.control_network = POLICIES[blueprint.policy](blueprint.control_dim)
            self.follows_slope = isinstance(self.control_network, Feedback)
        elif self.follows_slope:
            self.control_network = SlopeFeedback(blueprint)
        elif blueprint.control_dim:
            theirs = copy.deepcopy(own.control_network)
            self.control_network = ControlNetwork(blueprint, config, generator, theirs)
        if blueprint.domain:
            self.region = REGIONS[blueprint.domain](blueprint.dim)
            self.register_buffer("boundary_value", torch.zeros(1, 1))
        if blueprint.exercise:
            self.register_buffer("exercise_dates", torch.zeros(blueprint.dates))
        if blueprint.events:
            self.register_buffer("event_times", torch.zeros(blueprint.events))
        self.corrected = config.correction
        if config.correction:
            self.register_buffer("correction", torch.zeros(2))
        self.reach = Reach(blueprint.dim)
        self.boundary: Field | None = None
        self.bounded = True  # cleared once the bounds are known to be infinite

    def freeze(self) -> "Model":
        """Make it a finished solution: fixed weights, evaluated in full precision."""
        for module in self.modules():
            if isinstance(module, Perceptron):
                module.mixed_precision = False
        for parameter in self.parameters():
            # Out of the optimiser's flat buffer, since a matrix product's rounding depends on the
            # alignment, and a loaded model must give the same values.
            parameter.data, parameter.grad = parameter.data.clone(), None
        return self.eval().requires_grad_(False)

    @torch.no_grad()
    def copy_conditions(self, equation: Equation) -> None:
        """Keep the domain, a constant on its edge and the dates, for use without the problem."""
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
        return self.boundary(t, self.region.held_inside(x) if self.anchored else x)

    def value(self, t: Tensor, x: Tensor) -> Tensor:
        if not self.anchored:
            return self.value_network(t, x)
        factor = self.region.factor(x)  # Without time, it is the trunk's leading input.
        return self.lift(t, x) + factor * self.value_network.trunk_part(factor, x)

    def value_and_slope(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        if self.anchored:
            return with_slope(self.value, t, x)
        return self.value_network.value_and_slope(t, x)

    def shift(
        self, t: Tensor, value: Tensor, trial: Sequence[float] | None = None
    ) -> Tensor | float:
        """What the closing correction adds to `value`. Paths, controls and rules go without it.

        `trial` coefficients take the place of the model's own.
        """
        if not self.corrected:
            return 0.0
        constant, slope = self.correction if trial is None else trial
        return (constant + slope * value) * (1 - t / self.blueprint.horizon)

    def control(self, t: Tensor, x: Tensor, slope: Field | None = None) -> Tensor:
        """`slope` may replace the way in which ∇v̂ is computed."""
        network = self.control_network
        if isinstance(network, SlopeFeedback):
            u = network(self.value_and_slope(t, x)[1] if slope is None else slope(t, x))
        elif isinstance(network, Feedback):
            both = self.value_and_slope(t, x) if slope is None else (self.value(t, x), slope(t, x))
            u = network.control(t, x, *both)
        else:
            u = network(t, x)
        return ops.clip(u, *network.bounds) if self.bounded else u

    def unit(self, t: Tensor) -> Tensor:
        return self.value_network.unit(t)

    @property
    def marks(self) -> list[float]:
        """Times on which paths should land, beyond the problem's dates."""
        return self.value_network.marks.tolist() if self.blueprint.swept else []
