"""A model as the guide of an equation that differs a little from the one that it solves."""

import dataclasses
import itertools
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..model.model import Model
from ..paths.adjoint import linearise
from ..paths.grid import Grid, timeless_grid
from ..paths.stepper import Stepper
from ..paths.warp import Warp
from ..problems.bounds import carry_over
from ..problems.equation import Equation
from ..trust.simulator import Simulator


@dataclass
class Borrowed:
    """Autograd follows its value in x, to first order. Its gradient and control are held fixed.

    Attributes:
        warp: from the model's times to the equation's.
        silent: `value` gives 0, for paths that gain nothing by it.
    """

    model: Model
    equation: Equation
    warp: Warp
    silent: bool = False
    hard_boundary: bool = False
    follows_gradient: bool = False

    def value(self, t: Tensor, x: Tensor) -> Tensor:
        if self.silent:
            return torch.zeros_like(t)
        if x.requires_grad:
            return self.value_and_gradient(t, x)[0]
        with torch.no_grad():
            return self.model.value(self.warp.back(t), x)

    def value_and_gradient(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        with torch.no_grad():
            value, gradient = self.model.value_and_gradient(self.warp.back(t), x.detach())
        return linearise(value, gradient, x, x.detach()) if x.requires_grad else value, gradient

    def control(
        self, t: Tensor, x: Tensor, gradient: Callable[..., Tensor] | None = None
    ) -> Tensor:
        with torch.no_grad():
            u = self.model.control(self.warp.back(t), x.detach(), gradient)
        bounded = self.equation.bounded
        return carry_over(u, self.model.policy.bounds, self.equation.bounds) if bounded else u

    def unit(self, t: Tensor) -> Tensor:
        return self.model.unit(self.warp.back(t))


def borrow(
    simulator: Simulator, equation: Equation, refinement: int, silent: bool = False
) -> tuple[Stepper, Grid]:
    """The simulator's stepper and steps from t = 0, for this equation in place of its own."""
    warp = Warp.between(simulator.equation, equation)
    guide = Borrowed(simulator.model, equation, warp, silent)
    stepper = dataclasses.replace(
        simulator.stepper, equation=equation, guide=guide, edge=equation.edge
    )
    grid = simulator.grid(0.0, refinement)
    if not equation.finite_horizon:
        return stepper, timeless_grid(equation, len(grid), grid.lengths[0])
    times = warp.forward(itertools.accumulate(grid.lengths, initial=0.0))
    lengths = [later - earlier for earlier, later in itertools.pairwise(times)]
    dates = {n: date for n in grid.dates if (date := equation.date_on(times[n + 1]))}
    return stepper, Grid(grid.times.new_tensor(times).view(-1, 1, 1), lengths, True, dates=dates)
