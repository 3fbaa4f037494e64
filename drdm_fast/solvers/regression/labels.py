"""Samples of the value and its gradient at the beginning of a step, from the later slice.

A sample is the random difference over ξ and −ξ, with the trapezoid rule for the source. To it is
added what the later slice missed on the same path. So a sample is unbiased however poor the later
fits are, and they serve only to remove its noise. Its gradient is taken through the step.
"""

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from ... import ops
from ...paths.stepper import Point, Stepper
from ...problems.conditions.exercise import NUDGE
from ..sweep.backward import BeforeEvents, Slice, apply_exercise, steering, tangent
from ..sweep.schedule import TimeStep
from .control_variate import ControlVariate


class Labels(NamedTuple):
    values: Tensor  # (n, 1)
    gradients: Tensor  # (n, d)


def _point(stepper: Stepper, later: Slice, t: Tensor, x: Tensor) -> tuple[Point, Tensor | None]:
    """Where the step begins, and the part of the source that comes from the gradient."""
    equation = stepper.equation
    if not equation.steered:
        return Point(t, x), None
    v, extra_drift, rest = steering(equation, later, t + stepper.h / 2, x, float(stepper.h))
    return Point(t, x, v, v, torch.zeros_like(t), extra_drift=extra_drift), rest


def _by_parts(stepper: Stepper, point: Point, key: ops.Key, values: Tensor) -> Tensor:
    """∇E g for a function g with jumps, from its (2, n, 1) values at the ends of the steps ±ξ.

    This is Gaussian integration by parts. It is exact for a diagonal σ, and otherwise shows only
    the directions that matter.
    """
    diffusion = stepper.equation.dynamics.diffusion
    x = point.x.detach()
    a = point.t if point.a is None else point.a
    xi = ops.noise(x, diffusion.noise_dim, key)
    along = diffusion.times(point.t, x, a, xi) / diffusion.variances(point.t, x, a)
    return (values[0] - values[1]) / (2 * stepper.h**0.5) * along.nan_to_num(0, 0, 0)


class Aids(NamedTuple):
    """What the later time gives a label, besides its slice.

    Attributes:
        missed: the labels less the later slice, at the paths' next points.
        jumps: the later slice's own gradient is no guide.
    """

    missed: Labels | None
    control_variate: ControlVariate | None
    jumps: bool


def label(
    stepper: Stepper, later: Slice, span: TimeStep, x: Tensor, key: ops.Key, aids: Aids
) -> Labels:
    """Samples of v and ∇v at the points x, where the span begins. `key` names the step's noise."""
    missed, control_variate, jumps = aids
    stepper = dataclasses.replace(stepper, h=span.h, antithetic=True)
    equation = stepper.equation
    source = stepper.equation.source
    h = span.h
    n = len(x)
    branches = stepper.branches
    nudge = NUDGE * equation.horizon * (equation.events is not None)
    t = equation.full(n, span.t + nudge)
    end = equation.full(branches * n, span.t + h - nudge)
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        point, rest = _point(stepper, later, t, x)
        ends = stepper.advance(point, key)
        landing = stepper.land(point, ends, key, x.detach())
        y = landing.x.flatten(0, 1)
        held, gradient = later.value_and_gradient(y.detach())
        v = tangent(held, gradient * (not jumps), y)
        onward = torch.ones_like(t)
        following = y[:n]
        if isinstance(later, BeforeEvents):
            following, onward, _ = later.passed(following)[1]
        if span.exercise:
            v, taken = apply_exercise(equation, end, y, v)
            onward = onward * ~taken[:n]
        forcing = source.forcing(end, y)
        f = source(end, y, v, forcing)
        if missed is not None and source.reads_argument:
            with torch.no_grad():
                bump = 1e-2 * (v.std() + v.abs().mean()) + 1e-30
                onward = onward * (h * (f - source(end, y, v + bump, forcing))[:n] / bump).exp()
        if point.extra_drift is not None:
            pushed = (point.extra_drift.repeat(branches, 1) * gradient).sum(1, keepdim=True)
            f = f + source.gradient_term(end, y, v, gradient) + pushed
        keep, paid, cut_short = landing.weights()
        arrived = v.view(branches, n, 1)
        f = f.view(branches, n, 1)
        mean = (keep * arrived + paid).mean(0)
        spent = (keep * f).mean(0) * (h / 2)
        first = source(t, x, mean - 2 * spent, source.forcing(t, x))
        first = first if rest is None else first + rest
        values = mean - spent - h * (keep / 2 + cut_short).mean(0) * first
        if control_variate is not None:
            values = values - control_variate.noise(x, key)
        if missed is not None:
            carry = keep[0] if landing.onward is None else landing.onward
            values = values + (onward * carry).detach() * tangent(*missed, following)
        (gradients,) = torch.autograd.grad(values.sum(), x, materialize_grads=True)
    if jumps:
        gradients = gradients + _by_parts(
            stepper, point, key, (keep * arrived).detach().view(-1, 2, n, 1).mean(0)
        )
    return Labels(values.detach(), gradients.detach().nan_to_num_(0, 0, 0))
