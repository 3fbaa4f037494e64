"""The error of ∇v̂ along paths: the residuals' derivatives, carried back by the steps' Jacobians.

A path's value is one number, but its derivative in the starting point is d numbers. In a residual's
derivative, controls and extra drifts are held fixed: at the optimum their change does not alter it.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .. import ops
from .guide import differentiate
from .residuals import Residuals, accumulate_backward
from .stepper import Point, Stepper, add_step

# Where v moves the paths, their Jacobians hold ∇v̂ and can feed its errors back without limit.
# Later errors then fade at this rate over the horizon, which leaves the fixed point as it is.
_FORGETTING = 5.0


def _slopes(stepper: Stepper, segments: Sequence[Residuals]) -> tuple[Tensor, Tensor]:
    """∇v̂ at the (steps + 1, n, d) points, and at the (branches, steps, n, d) ends of the steps."""
    first = segments[0].segment
    parts = [each.segment.slopes.unflatten(1, (-1, first.x.shape[1])) for each in segments]  # type: ignore[union-attr]
    at_ends = torch.cat(parts, 1)
    at_start = stepper.guide.value_and_gradient(first.t[0], first.x[0])[1]
    return torch.cat([at_start[None], at_ends[0]]), at_ends


def source_slopes(
    stepper: Stepper, point: Point, gradient: Tensor, discounted: bool = True
) -> Tensor:
    """The total derivative of f in x, through v̂ but not through ∇v̂. If it is `discounted`, that of
    the discount's rate times v̂ is added."""
    equation = stepper.equation
    source = stepper.equation.source

    def f(x: Tensor) -> Tensor:
        a = point.a if equation.control_dim else linearise(point.v, gradient, x, point.x)
        value = source(point.t, x, a, source.forcing(point.t, x))
        if discounted and equation.discount is not None and equation.discount.reads_point:
            value = value + equation.discount.rate(point.t, x) * point.v
        return (
            value + source.gradient_term(point.t, x, a, gradient)
            if source.needs_gradient
            else value
        )

    return differentiate(f, point.x)[1]


def linearise(value: Tensor, gradient: Tensor, x: Tensor, at: Tensor) -> Tensor:
    """`value` as a function of x, with the given gradient."""
    return value + (gradient * (x - at)).sum(1, keepdim=True)


def _follows_gradient(stepper: Stepper) -> bool:
    return stepper.guide.follows_gradient or stepper.equation.source.needs_gradient


def _through_feedback(stepper: Stepper, point: Point, gradient: Tensor, error: Tensor) -> Tensor:
    """How ∇v̂ changes over the detour that steering by the corrected slope would make in a step.

    With it, errors are carried back by the closed loop. That is Newton's method, and it damps
    what an unstable open loop would amplify.
    """
    equation = stepper.equation
    t, x, *_ = point
    if point.extra_drift is not None:
        detour = (
            equation.source.linearise_in_gradient(t, x, point.a, gradient + error)[1]
            - point.extra_drift
        )
    else:
        u = stepper.guide.control(t, x, lambda *_: gradient + error)
        new, old = (equation.dynamics.drift(t, x, each) for each in (u, point.a))
        if new is None or old is None:
            return torch.zeros_like(gradient)
        detour = new - old
    return stepper.guide.value_and_gradient(t, add_step(x, detour, stepper.h))[1] - gradient


def gradient_errors(
    stepper: Stepper,
    segments: Sequence[Residuals],
    key: ops.Key,
    decay: Tensor,
    last: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """∇v̂ and samples of ∇v − ∇v̂, both (steps + 1, n, d), for segments that reach the horizon.

    `key` is that of the walk, and `decay` is the (steps, n, 1) weight of each next error.
    `last` is added to the derivative of the last step's residual.
    """
    equation = stepper.equation
    paths = decay.shape[1]
    gradients, at_ends = _slopes(stepper, segments)
    pieces = [(segments[0].before.map(lambda column: column[:paths]), gradients[:1])]
    pieces += [
        (each.after, gradients[each.segment.first + 1 :][: len(each.segment)]) for each in segments
    ]
    rates = torch.cat([source_slopes(stepper, p, s.flatten(0, 1)) for p, s in pieces])
    rates = rates.view(gradients.shape)
    h = torch.cat([each.segment.t[:, :1].diff(dim=0) for each in segments])
    late = h / 2 if stepper.trapezoid else 0 * h
    at_ends /= len(at_ends)
    if equation.discount is not None:
        keeps = (each.segment.landing.keep.unflatten(1, (-1, paths)) for each in segments)  # type: ignore[union-attr]
        keep = torch.cat(list(keeps), 1)
        at_ends *= keep
        early = h - late
        late = late * keep[0]
        h = early + late
    at_ends[0].addcmul_(rates[1:], late, value=-1)
    errors = torch.zeros_like(gradients)
    errors[:-1] = torch.addcmul(gradients[:-1], rates[:-1], h - late).neg_()
    if last is not None:
        errors[-2] += last
    reads_value = equation.dynamics.reads_argument and not equation.control_dim
    if reads_value:
        decay = decay * math.exp(-_FORGETTING / len(decay))
    reads_point = equation.dynamics.reads_point
    closed = stepper.feedback and _follows_gradient(stepper)
    if not (reads_value or reads_point or closed):  # Every Jacobian is the identity.
        errors[:-1] = accumulate_backward(errors[:-1] + at_ends.sum(0), decay.clone())
        return gradients, errors
    held = replace(stepper, feedback=False)
    key = key._replace(paths=paths)
    for segment in (each.segment for each in reversed(segments)):
        for n in reversed(range(segment.first, segment.first + len(segment))):
            point = segment.points[n - segment.first]
            later = errors[n + 1] * decay[n]
            held = held.with_step(segment.lengths[n - segment.first])
            if closed and n + 2 < len(gradients):
                later += _through_feedback(
                    held, segment.points[n + 1 - segment.first], gradients[n + 1], later
                )
            at_ends[0, n] += later
            if not (reads_value or reads_point):
                errors[n] += at_ends[:, n].sum(0)
                continue
            with torch.enable_grad():
                x = point.x.detach().requires_grad_()
                if reads_value:
                    f = None if point.f is None else linearise(point.f, rates[n], x, point.x)
                    point = point._replace(a=linearise(point.v, gradients[n], x, point.x), f=f)
                ends = held.advance(
                    point._replace(x=x), key._replace(first_step=key.first_step + n)
                )
                # Handing autograd a gradient makes it import SymPy, which takes most of a second.
                errors[n] += torch.autograd.grad((ends * at_ends[:, n]).sum(), x)[0]
    # A root's slope at 0 is infinite. Such a path says nothing about the gradient.
    return gradients, errors.nan_to_num_(0, 0, 0)


def calm_last_step(stepper: Stepper, part: Residuals, key: ops.Key) -> tuple[Tensor, Tensor]:
    """What to add to the residual of a walk's last step and to its derivative, so that both become
    means over `stepper.last_probes` other such steps. `key` is that of the walk.

    A kink or a jump of the terminal function makes this step the noisiest, and it is the only one
    that needs no v̂ at its ends.
    """
    segment = part.segment
    paths = segment.x.shape[1]
    point = part.before.map(lambda column: column[-paths:])
    held = replace(stepper, feedback=False, trapezoid=False).with_step(segment.lengths[-1])
    taken = key.first_step + segment.first + len(segment) - 1

    def mean_residual(x: Tensor, count: int, first_step: int) -> Tensor:
        start = point._replace(x=x).map(lambda column: column.repeat(count, 1))
        r = held.step(start, key._replace(paths=paths, first_step=first_step), True)
        return r.view(count, -1, 1).mean(0)

    def change(x: Tensor) -> Tensor:
        return mean_residual(x, stepper.last_probes, taken + 1) - mean_residual(x, 1, taken)

    return differentiate(change, point.x)
