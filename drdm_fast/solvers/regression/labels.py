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
from ..sweep.backward import BeforeEvents, Slice, exercised, is_steered, steering, tangent
from ..sweep.schedule import Span
from .control_variate import Bends


class Labels(NamedTuple):
    values: Tensor  # (n, 1)
    slopes: Tensor  # (n, d)


def _point(stepper: Stepper, later: Slice, t: Tensor, x: Tensor) -> tuple[Point, Tensor | None]:
    """Where the step begins, and the part of the source that comes from the gradient."""
    equation = stepper.equation
    if not is_steered(equation):
        return Point(t, x), None
    v, push, rest = steering(equation, later, t + stepper.h / 2, x, float(stepper.h))
    return Point(t, x, v, v, torch.zeros_like(t), push=push), rest


def _by_parts(stepper: Stepper, point: Point, key: ops.Key, values: Tensor) -> Tensor:
    """∇E g for a function g with jumps, from its (2, n, 1) values at the ends of the steps ±ξ.

    This is Gaussian integration by parts. It is exact for a diagonal σ, and otherwise shows only
    the directions that matter.
    """
    diffusion, x = stepper.equation.dynamics.diffusion, point.x.detach()
    a, xi = point.t if point.a is None else point.a, ops.noise(x, diffusion.noise_dim, key)
    along = diffusion.times(point.t, x, a, xi) / diffusion.variances(point.t, x, a)
    return (values[0] - values[1]) / (2 * stepper.h**0.5) * along.nan_to_num(0, 0, 0)


class Aids(NamedTuple):
    """What the later time gives a label, besides its slice.

    Attributes:
        missed: the labels less the later slice, at the paths' next points.
        jumps: the later slice's own gradient is no guide.
    """

    missed: Labels | None
    bends: Bends | None
    jumps: bool


def label(
    stepper: Stepper, later: Slice, span: Span, x: Tensor, key: ops.Key, aids: Aids
) -> Labels:
    """Samples of v and ∇v at the points x, where the span begins. `key` names the step's noise."""
    missed, bends, jumps = aids
    stepper = dataclasses.replace(stepper, h=span.h, antithetic=True)
    equation, source, h, n = stepper.equation, stepper.equation.source, span.h, len(x)
    branches, nudge = stepper.branches, NUDGE * equation.horizon * (equation.events is not None)
    t, end = equation.full(n, span.t + nudge), equation.full(branches * n, span.t + h - nudge)
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        point, rest = _point(stepper, later, t, x)
        ends = stepper.advance(point, key)
        landing = stepper.land(point, ends, key, x.detach())
        y = landing.x.flatten(0, 1)
        held, slope = later.value_and_slope(y.detach())
        v, onward, following = tangent(held, slope * (not jumps), y), torch.ones_like(t), y[:n]
        if isinstance(later, BeforeEvents):
            following, onward, _ = later.passed(following)[1]
        if span.exercise:
            v, taken = exercised(equation, end, y, v)
            onward = onward * ~taken[:n]
        forcing = source.forcing(end, y)
        f = source(end, y, v, forcing)
        if missed is not None and source.reads_argument:
            with torch.no_grad():
                bump = 1e-2 * (v.std() + v.abs().mean()) + 1e-30
                onward = onward * (h * (f - source(end, y, v + bump, forcing))[:n] / bump).exp()
        if point.push is not None:
            pushed = (point.push.repeat(branches, 1) * slope).sum(1, keepdim=True)
            f = f + source.of_slope(end, y, v, slope) + pushed
        keep, paid, cut_short = landing.weights()
        arrived, f = v.view(branches, n, 1), f.view(branches, n, 1)
        mean, spent = (keep * arrived + paid).mean(0), (keep * f).mean(0) * (h / 2)
        first = source(t, x, mean - 2 * spent, source.forcing(t, x))
        first = first if rest is None else first + rest
        values = mean - spent - h * (keep / 2 + cut_short).mean(0) * first
        if bends is not None:
            values = values - bends.noise(x, key)
        if missed is not None:
            carry = keep[0] if landing.onward is None else landing.onward
            values = values + (onward * carry).detach() * tangent(*missed, following)
        (slopes,) = torch.autograd.grad(values.sum(), x, materialize_grads=True)
    if jumps:
        slopes = slopes + _by_parts(
            stepper, point, key, (keep * arrived).detach().view(-1, 2, n, 1).mean(0)
        )
    return Labels(values.detach(), slopes.detach().nan_to_num_(0, 0, 0))
