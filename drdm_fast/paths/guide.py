"""What steers paths: a model, or a stand-in for one that has not been trained."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from ..errors import InputError
from ..problems.conditions import Passage
from ..problems.equation import Equation
from ..problems.events import Date


class Guide(Protocol):
    hard_boundary: bool  # its form meets the edge's data, so steps need not look for the edge
    follows_gradient: bool  # its control is a function of its gradient

    def value(self, t: Tensor, x: Tensor) -> Tensor: ...

    def value_and_gradient(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]: ...

    def control(
        self, t: Tensor, x: Tensor, gradient: Callable[..., Tensor] | None = None
    ) -> Tensor: ...

    def unit(self, t: Tensor) -> Tensor:
        """The size of v's variation at time t."""


def differentiate(
    function: Callable[[Tensor], Tensor], x: Tensor, finite: bool = True
) -> tuple[Tensor, Tensor]:
    """A scalar function of x, and its gradient; 0 where it has none, as for a digital payoff.

    With `finite`, an infinite or undefined gradient counts as 0 too.
    """
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        value = function(x)
        if not value.requires_grad:
            return value, torch.zeros_like(x)
        (gradient,) = torch.autograd.grad(value.sum(), x, materialize_grads=True)
    return value.detach(), gradient.nan_to_num(0, 0, 0) if finite else gradient


def is_differentiable(function: Callable[[Tensor], Tensor], x: Tensor) -> bool:
    """Whether autograd can pass through the function. It cannot if x is handed to SciPy, say."""
    try:
        differentiate(function, x)
    except (InputError, RuntimeError):
        return False
    return True


@dataclass
class StandIn:
    """Steers paths before anything is solved.

    Its value is the terminal function, or without a horizon the data on the nearest edge. Its
    control is the allowed one that is nearest to 0.
    """

    equation: Equation
    hard_boundary: bool = False
    follows_gradient = False

    def value(self, t: Tensor, x: Tensor) -> Tensor:
        edge = self.equation.edge
        if self.equation.finite_horizon:
            return self.equation.terminal(x)
        if edge is None:
            return torch.zeros_like(t)
        if not edge.stops or not callable(edge.data):
            return edge.resting(t, x)
        return edge.at(t, x[None])[0]  # type: ignore[index]

    def value_and_gradient(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        return differentiate(lambda y: self.value(t, y), x)

    def control(
        self, t: Tensor, x: Tensor, gradient: Callable[..., Tensor] | None = None
    ) -> Tensor:
        return self.equation.neutral_control.repeat(len(x), 1)

    def argument(self, t: Tensor, x: Tensor) -> Tensor:
        """What the drift, the diffusion and the source take after t and x."""
        return self.control(t, x) if self.equation.control_dim else self.value(t, x)

    def unit(self, t: Tensor) -> Tensor:
        return torch.ones_like(t)


def through(
    equation: Equation, date: Date, held: Callable[[Tensor], Tensor], x: Tensor
) -> tuple[Tensor, Passage]:
    """v just before a date's events, given the value of holding on after them, and the passage.

    A payoff that may be taken at any time may also be taken just after them.
    """
    y, keep, paid = date.passed(x)
    after = held(y)
    exercise = equation.exercise
    if exercise is not None and exercise.dates is None:
        payoff = exercise.payoff(equation.full(len(y), date.t), y.to(equation.dtype))
        taken = exercise.taken(payoff, after)
        keep, paid = keep * ~taken, paid + keep * taken * payoff
    return paid + keep * after, Passage(y, keep, paid)


@dataclass
class JustBefore:
    """A guide as it is seen just before the events of a date, whatever time it is asked for."""

    equation: Equation
    guide: Guide
    date: Date
    hard_boundary: bool = False
    follows_gradient: bool = False

    def _held(self, x: Tensor) -> Tensor:
        return self.guide.value(self.equation.full(len(x), self.date.t), x)

    def passage(self, x: Tensor) -> Passage:
        if self.equation.exercise is None:
            return self.date.passed(x)
        return through(self.equation, self.date, self._held, x)[1]

    def value(self, t: Tensor, x: Tensor) -> Tensor:
        return through(self.equation, self.date, self._held, x)[0]

    def value_and_gradient(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        return differentiate(lambda y: self.value(t, y), x)

    def control(
        self, t: Tensor, x: Tensor, gradient: Callable[..., Tensor] | None = None
    ) -> Tensor:
        return self.guide.control(t, x, gradient)

    def unit(self, t: Tensor) -> Tensor:
        return self.guide.unit(t)
