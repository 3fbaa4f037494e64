"""The loop of a sweep from the horizon to t = 0, and the parts of a step that all sweeps share.

A slice is the value at one time, as a function of x. Each step makes a slice from the later one.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from ... import clock
from ...model.base import Approximation, Policy
from ...paths.adjoint import linearise
from ...paths.guide import StandIn, differentiate, through
from ...problems.conditions import Passage
from ...problems.equation import Equation
from ...problems.events import Date
from .schedule import Schedule, TimeStep


class Slice(Protocol):
    """The value at one time. With early exercise, it is that of holding on."""

    def value(self, x: Tensor) -> Tensor: ...

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]: ...


S = TypeVar("S", bound=Slice, covariant=True)


class Holder(Protocol[S]):
    """A way to hold one time's values: on a lattice, or as features fitted on paths."""

    def earlier(self, later: Slice, span: TimeStep) -> S:
        """The slice at the span's beginning, from the one at its end."""


@dataclass
class Given:
    """A slice that calls the problem's own functions, and so may have kinks and jumps."""

    equation: Equation


class Terminal(Given):
    """The slice at the horizon."""

    def value(self, x: Tensor) -> Tensor:
        return self.equation.terminal(x.to(self.equation.dtype)).to(x.dtype)

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return differentiate(self.value, x)


@dataclass
class BeforeEvents(Given):
    """The slice just before a date, from the one just after it."""

    date: Date
    after: Slice

    def value(self, x: Tensor) -> Tensor:
        return through(self.equation, self.date, self.after.value, x)[0]

    def _held(self, y: Tensor) -> Tensor:
        return tangent(*self.after.value_and_gradient(y.detach()), y)

    def passed(self, x: Tensor) -> tuple[Tensor, Passage]:
        """Its value and the passage through the events, both with their gradients in x."""
        return through(self.equation, self.date, self._held, x)

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return differentiate(lambda y: self.passed(y)[0], x)


def at_end(equation: Equation, later: Slice, span: TimeStep) -> Slice:
    """The slice at which a step arrives, given the one with which the next step begins."""
    return later if span.date is None else BeforeEvents(equation, span.date, later)


@dataclass
class Following(StandIn):
    """Steers paths by what an earlier pass found."""

    swept: Approximation = field(kw_only=True)
    table: Policy | None = None

    def control(
        self, t: Tensor, x: Tensor, gradient: Callable[..., Tensor] | None = None
    ) -> Tensor:
        assert self.table is not None
        return self.table(t, x)

    def value(self, t: Tensor, x: Tensor) -> Tensor:
        return self.swept(t, x)

    def value_and_gradient(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.swept.value_and_gradient(t, x)


def backward(
    equation: Equation, holder: Holder[S], schedule: Schedule
) -> Iterator[tuple[TimeStep, S]]:
    """Each step from the last to the first, with the slice at its beginning."""
    later: Slice = Terminal(equation)
    for span in reversed(schedule.spans):
        clock.check()
        later = earlier = holder.earlier(at_end(equation, later, span), span)
        yield span, earlier


def apply_exercise(equation: Equation, t: Tensor, x: Tensor, held: Tensor) -> tuple[Tensor, Tensor]:
    """The value at a time of exercise, and where the payoff is taken."""
    assert equation.exercise is not None
    payoff = equation.exercise.payoff(t, x).to(held.dtype)
    taken = equation.exercise.taken(payoff, held)
    return torch.where(taken, payoff, held), taken


def tangent(value: Tensor, gradient: Tensor, x: Tensor) -> Tensor:
    """A function of x with this value and this gradient."""
    return linearise(value, gradient, x, x.detach()) if x.requires_grad else value


class Steering(NamedTuple):
    """What a step takes from the later slice at its own starting points.

    A gradient source F adds the `extra_drift` b = −∂F/∂p to the drift, and `rest` = F + b·∇v to the
    source. That leaves the equation as it is, and an error in ∇v cancels to first order.
    """

    v: Tensor  # the argument of the drift and the diffusion
    extra_drift: Tensor | None = None
    rest: Tensor | None = None


def steering(equation: Equation, later: Slice, t: Tensor, x: Tensor, h: float) -> Steering:
    """For steps of length h from the points x, where t is their middle.

    The push is that of ∇v where the step ends, by one secant step toward that fixed point. With ∇v
    at x, a long step would overshoot, and a sweep would blow up where v is steep.
    """
    source = equation.source
    fixed = x.detach()
    v, gradient = later.value_and_gradient(fixed)
    v = tangent(v, gradient, x)
    if not source.needs_gradient:
        return Steering(v)
    with torch.no_grad():
        extra_drift = source.linearise_in_gradient(t, fixed, v, gradient)[1]
        drift = equation.dynamics.drift(t, fixed, v)
        speed = extra_drift if drift is None else drift + extra_drift
        change = later.value_and_gradient(equation.confine(fixed + h * speed))[1] - gradient
        turn = source.linearise_in_gradient(t, fixed, v, gradient + change)[1] - extra_drift
        rate = (turn * change).sum(1, keepdim=True) / (speed * change).sum(1, keepdim=True)
        gradient = gradient + change.nan_to_num_(0, 0, 0) / (
            1 - rate.nan_to_num_(0, 0).clamp_(max=0)
        )
    term, extra_drift = source.linearise_in_gradient(t, x, v, gradient)
    return Steering(v, extra_drift, term + (extra_drift * gradient).sum(1, keepdim=True))
