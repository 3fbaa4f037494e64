"""The error of ∇v̂ along paths: the residuals' derivatives, carried back by the steps' Jacobians.

A path's value is one number, but its derivative in the starting point is d numbers. In a residual's
derivative, controls and pushes are held fixed: at the optimum their change does not alter it.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .. import ops
from .guide import slope_of
from .residuals import Residuals, accumulated
from .stepper import Point, Stepper, moved

# Where v moves the paths, their Jacobians hold ∇v̂ and can feed its errors back without limit.
# Later errors then fade at this rate over the horizon, which leaves the fixed point as it is.
_FORGETTING = 5.0


def _slopes(stepper: Stepper, legs: Sequence[Residuals]) -> tuple[Tensor, Tensor]:
    """∇v̂ at the (steps + 1, n, d) points, and at the (branches, steps, n, d) ends of the steps."""
    first, parts = legs[0].leg, []
    for leg in (each.leg for each in legs):
        ends, t = leg.landing.x, leg.t[1:].flatten(0, 1)
        slopes = stepper.guide.value_and_slope(t.repeat(len(ends), 1), ends.flatten(0, 1))[1]
        parts.append(slopes.view(len(ends), *leg.x[1:].shape))
    last = ends[:, -leg.x.shape[1] :]
    parts[-1][:, -1] = slope_of(stepper.equation.terminal, last.flatten(0, 1))[1].view(last.shape)
    at_ends = torch.cat(parts, 1)
    at_start = stepper.guide.value_and_slope(first.t[0], first.x[0])[1]
    return torch.cat([at_start[None], at_ends[0]]), at_ends


def _source_slopes(stepper: Stepper, point: Point, slope: Tensor) -> Tensor:
    """The total derivative of f in x, through v̂ but not through ∇v̂."""
    equation, source = stepper.equation, stepper.equation.source

    def f(x: Tensor) -> Tensor:
        a = point.a if equation.control_dim else _following(point.v, slope, x, point.x)
        value = source(point.t, x, a, source.forcing(point.t, x))
        if equation.discount is not None and equation.discount.reads_point:
            value = value + equation.discount.rate(point.t, x) * point.v
        return value + source.of_slope(point.t, x, a, slope) if source.needs_slope else value

    return slope_of(f, point.x)[1]


def _following(value: Tensor, slope: Tensor, x: Tensor, at: Tensor) -> Tensor:
    """`value` as a function of x, with the given gradient."""
    return value + (slope * (x - at)).sum(1, keepdim=True)


def _follows_slope(stepper: Stepper) -> bool:
    return stepper.guide.follows_slope or stepper.equation.source.needs_slope


def _through_feedback(stepper: Stepper, point: Point, slope: Tensor, error: Tensor) -> Tensor:
    """How ∇v̂ changes over the detour that steering by the corrected slope would make in a step.

    With it, errors are carried back by the closed loop. That is Newton's method, and it damps
    what an unstable open loop would amplify.
    """
    equation, (t, x, *_) = stepper.equation, point
    if point.push is not None:
        detour = equation.source.with_push(t, x, point.a, slope + error)[1] - point.push
    else:
        u = stepper.guide.control(t, x, lambda *_: slope + error)
        detour = equation.dynamics.drift(t, x, u) - equation.dynamics.drift(t, x, point.a)  # type: ignore[operator]
    return stepper.guide.value_and_slope(t, moved(x, detour, stepper.h))[1] - slope


def slope_errors(
    stepper: Stepper, legs: Sequence[Residuals], key: ops.Key, decay: Tensor
) -> tuple[Tensor, Tensor]:
    """∇v̂ and samples of ∇v − ∇v̂, both (steps + 1, n, d), for legs that reach the horizon.

    `key` is that of the walk, and `decay` is the (steps, n, 1) weight of each next error.
    """
    equation, paths = stepper.equation, decay.shape[1]
    slopes, at_ends = _slopes(stepper, legs)
    pieces = [(legs[0].before.map(lambda column: column[:paths]), slopes[:1])]
    pieces += [(leg.after, slopes[leg.leg.first + 1 :][: len(leg.leg)]) for leg in legs]
    rates = torch.cat([_source_slopes(stepper, p, s.flatten(0, 1)) for p, s in pieces])
    rates = rates.view(slopes.shape)
    h = torch.cat([leg.leg.t[:, :1].diff(dim=0) for leg in legs])
    late = h / 2 if stepper.trapezoid else 0 * h
    at_ends /= len(at_ends)
    if equation.discount is not None:
        keeps = (each.leg.landing.keep.unflatten(1, (-1, paths)) for each in legs)  # type: ignore[union-attr]
        keep = torch.cat(list(keeps), 1)
        at_ends *= keep
        early, late = h - late, late * keep[0]
        h = early + late
    at_ends[0].addcmul_(rates[1:], late, value=-1)
    errors = torch.zeros_like(slopes)
    errors[:-1] = torch.addcmul(slopes[:-1], rates[:-1], h - late).neg_()
    reads_value = equation.dynamics.reads_argument and not equation.control_dim
    if reads_value:
        decay = decay * math.exp(-_FORGETTING / len(decay))
    reads_point, closed = (
        equation.dynamics.reads_point,
        stepper.feedback and _follows_slope(stepper),
    )
    if not (reads_value or reads_point or closed):  # Every Jacobian is the identity.
        errors[:-1] = accumulated(errors[:-1] + at_ends.sum(0), decay.clone())
        return slopes, errors
    held, key = replace(stepper, feedback=False), key._replace(paths=paths)
    for leg in (each.leg for each in reversed(legs)):
        for n in reversed(range(leg.first, leg.first + len(leg))):
            point = leg.points[n - leg.first]
            later, held = errors[n + 1] * decay[n], held.with_step(leg.lengths[n - leg.first])
            if closed and n + 2 < len(slopes):
                later += _through_feedback(
                    held, leg.points[n + 1 - leg.first], slopes[n + 1], later
                )
            at_ends[0, n] += later
            if not (reads_value or reads_point):
                errors[n] += at_ends[:, n].sum(0)
                continue
            with torch.enable_grad():
                x = point.x.detach().requires_grad_()
                if reads_value:
                    f = None if point.f is None else _following(point.f, rates[n], x, point.x)
                    point = point._replace(a=_following(point.v, slopes[n], x, point.x), f=f)
                ends = held.advance(
                    point._replace(x=x), key._replace(first_step=key.first_step + n)
                )
            errors[n] += torch.autograd.grad(ends, x, at_ends[:, n])[0]
    # A root's slope at 0 is infinite. Such a path says nothing about the gradient.
    return slopes, errors.nan_to_num_(0, 0, 0)
