"""The error of ∇v̂ along paths that an edge, exercise, events or jumps interrupt.

A step's residual is continuous in its starting point, since an edge ends it by a chance and not
outright. So autograd can differentiate each step as it was taken, with the later errors added.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .. import ops
from ..problems.conditions import Landing, Passage
from .adjoint import linearise, source_slopes
from .guide import Guide, JustBefore, StandIn
from .residuals import Residuals
from .stepper import Point, Stepper

_LEAST_WEIGHT = 1e-6  # A path with less has ended.


@dataclass
class _Linearised(StandIn):
    """A guide whose value can be differentiated once, in x alone."""

    guide: Guide | None = None

    def value(self, t: Tensor, x: Tensor) -> Tensor:
        assert self.guide is not None
        with torch.no_grad():
            value, gradient = self.guide.value_and_gradient(t, x.detach())
        return linearise(value, gradient, x, x.detach())


def _begin(stepper: Stepper, point: Point, gradient: Tensor, rates: Tensor | None) -> Point:
    """The point with an x that autograd follows, into v̂ and any source too. A control is held."""
    x = point.x.detach().requires_grad_()
    v = linearise(point.v, gradient, x, point.x)
    f = point.f if rates is None else linearise(point.f, rates, x, point.x)
    return point._replace(x=x, v=v, f=f, a=point.a if stepper.equation.control_dim else v)


def _land(stepper: Stepper, point: Point, key: ops.Key, origin: Tensor) -> tuple[Landing, Passage]:
    """The step's landing, and where and with what weight its path goes on."""
    landing = stepper.land(point, stepper.advance(point, key), key, origin)
    onward = torch.ones_like(point.t) if landing.onward is None else landing.onward
    if not isinstance(stepper.guide, JustBefore):
        return landing, Passage(landing.x[0], onward, 0 * onward)
    passage = stepper.guide.passage(landing.x[0])
    return landing, passage._replace(keep=onward * passage.keep)


def _own_errors(
    stepper: Stepper, part: Residuals, key: ops.Key, origin: Tensor, later: Tensor
) -> tuple[Tensor, Tensor]:
    """∇v̂ where a segment's steps begin, and the derivative of their residuals plus the `later`
    errors of v̂. The errors change with x only by the weight with which a path goes on."""
    segment, before, after, *_ = part
    gradient = stepper.guide.value_and_gradient(before.t, before.x)[1]
    rates = source_slopes(stepper, before, gradient, discounted=False)
    end_rates = None
    if stepper.trapezoid:
        ending = stepper.toward(segment.date)
        slopes = ending.guide.value_and_gradient(after.t, after.x)[1]
        end_rates = source_slopes(ending, after, slopes, discounted=False)
    guide = _Linearised(stepper.equation, guide=stepper.guide)
    held = replace(stepper, guide=guide, feedback=False, trapezoid=False)
    held = held.toward(segment.date).with_step(segment.h)
    with torch.enable_grad():
        point = _begin(stepper, before, gradient, rates)
        landing, onward = _land(held, point, key, origin.repeat(len(segment), 1))
        f = point.f
        if end_rates is not None:
            at_end = linearise(after.f, end_rates, landing.x[0], landing.x[0].detach())
            f = f + (1 if landing.onward is None else landing.onward.detach()) * (at_end - f) / 2
        r = held.arrive(point._replace(f=f), landing, segment.final)
        share = onward.keep / onward.keep.detach().clamp(min=_LEAST_WEIGHT)
        (errors,) = torch.autograd.grad((r + share * later.flatten(0, 1)).sum(), point.x)
    shape = segment.x[1:].shape
    return gradient.view(shape), errors.nan_to_num_(0, 0, 0).view(shape)


def interrupted_gradient_errors(
    stepper: Stepper, parts: Sequence[Residuals], key: ops.Key, decay: Tensor, errors: Tensor
) -> tuple[Tensor, Tensor]:
    """∇v̂ and samples of ∇v − ∇v̂, both (steps + 1, n, d), given the samples of v − v̂.

    `key` is that of the walk, and `decay` is the (steps, n, 1) weight of each next error.
    """
    equation = stepper.equation
    origin = parts[0].segment.x[0]
    paths = len(origin)
    key = key._replace(paths=paths)
    last = parts[-1].segment
    gradients = errors.new_empty(len(errors), *origin.shape)
    gradients[-1] = stepper.guide.value_and_gradient(last.t[-1], last.x[-1])[1]
    found = torch.zeros_like(gradients)
    later = decay * errors[1:]
    shifts = not (equation.dynamics.reads_point or equation.dynamics.reads_argument)
    shifts &= equation.jumps is None and (equation.edge is None or equation.edge.stops)
    held = replace(stepper, feedback=False, antithetic=False)
    for part in reversed(parts):
        segment = part.segment
        steps = slice(segment.first, segment.first + len(segment))
        own = key._replace(first_step=key.first_step + segment.first)
        gradients[steps], found[steps] = _own_errors(stepper, part, own, origin, later[steps])
        for j in reversed(range(len(segment))):
            n = segment.first + j
            carried = decay[n] * found[n + 1]
            if not shifts or segment.date is not None:  # The step's Jacobian is not the identity.
                each = held.toward(segment.date).with_step(segment.lengths[j])
                start = part.before.map(lambda c: c[j * paths : (j + 1) * paths])  # noqa: B023
                with torch.enable_grad():
                    point = _begin(stepper, start, gradients[n], None)
                    y = _land(each, point, own._replace(first_step=own.first_step + j), origin)[1].x
                    (carried,) = torch.autograd.grad((y * carried).sum(), point.x)
            found[n] += carried.nan_to_num_(0, 0, 0)
    return gradients, found
