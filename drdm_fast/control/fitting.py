"""Fits a stored control to the minimiser's answers, so that it can be used without the problem."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..model.feedback import Feedback, FeedbackFit, inputs_of
from ..problems.equation import Equation
from .minimiser import Minimiser
from .preconditioner import cost_and_gradient
from .q_function import Later, QFunction
from .regression import fit_control

_INSTANT = 1 / 128  # of a time step: how far ahead the minimiser looks for the control at one time
_STENCIL = 0.25  # of a time step: the noise that spans the differences for v's curvature
# ∇v̂ gets noise of this share of its spread. Where ∇v̂ is linear in x, a fit could not otherwise
# tell which of the two the control follows.
_TILT = 0.05
_WILD = 10.0  # A control that lies so many times the others' range from their median is not fitted.
_ROWS = 2048  # the fewest points that one time's control is fitted on
_ROWS_PER_COORDINATE = 6  # and the fewest for each coordinate


def instant(
    equation: Equation, value: Later, t: Tensor, x: Tensor, h: float, box: Tensor | None
) -> QFunction:
    """A Q-function whose minimiser is the best control at the times t themselves, and not the best
    one to hold for a whole step. h is the length of the steps with which v̂ was found."""
    if equation.steers_noise:
        return QFunction(equation, value, t, x, _INSTANT * h, box, stencil=_STENCIL * h)
    return QFunction(equation, None, t, x, _INSTANT * h, stencil=h, tilt=value(t, x)[1].to(t.dtype))


class Visit(NamedTuple):
    """Where paths were at one time, with a guess of the best controls there."""

    t: float
    h: float  # of the steps at that time
    x: Tensor
    u: Tensor
    box: Tensor | None


def rows_for(equation: Equation) -> int:
    """The points that a visit should have."""
    return max(_ROWS, _ROWS_PER_COORDINATE * equation.dim)


def _inner_bounds(equation: Equation, visits: Sequence[Visit]) -> Tensor:
    """The control's bounds, or halfway from its values to one on which its cost is undefined."""
    u = torch.cat([visit.u for visit in visits])
    bounds = equation.bounds.clone()
    t = equation.full(1, visits[0].t)
    x = visits[0].x[:1]
    for bound, nearest in zip(bounds, (u.amin(0), u.amax(0)), strict=True):
        trials = torch.where(bound.isfinite().diag(), bound, u[:1])
        costs = equation.source(t.expand(len(trials), -1), x.expand(len(trials), -1), trials, None)
        bound.copy_(
            torch.where(costs[:, 0].isfinite() | bound.isinf(), bound, (bound + nearest) / 2)
        )
    return bounds


def _feedback(equation: Equation, visits: Sequence[Visit], fits: list[FeedbackFit]) -> Feedback:
    # A control in the noise follows v̂'s curvature, which a fit's inputs lack. The range of its
    # data says little about the range that it will need.
    for fit in fits if equation.steers_noise else ():
        fit.hold(span=fit.span[:0].flatten())
    feedback = Feedback().to(equation.device)
    feedback.fits.extend(fits)
    feedback.hold(times=visits[0].x.new_tensor([visit.t for visit in visits], dtype=torch.float64))
    feedback.hold(bounds=_inner_bounds(equation, visits))
    return feedback


def _plausible(u: Tensor, settled: Tensor) -> Tensor:
    """(n,): which controls are near enough to the `settled` ones to be fitted. Where v̂'s slope or
    curvature has the wrong sign, there is no best control, and the minimiser runs away."""
    usual = (u[settled] if 2 * int(settled.sum()) > len(u) else u).nan_to_num(0, 0, 0)
    low, middle, high = usual.quantile(u.new_tensor([0.02, 0.5, 0.98]), 0)
    limit = torch.where(high > low, _WILD * (high - low), torch.inf)
    return ((u - middle).abs() <= limit).all(1)


@torch.no_grad()
def fit_feedback(
    equation: Equation, value: Later, visits: Sequence[Visit], key: ops.Key
) -> Feedback:
    """The stored control, fitted to the best one at the visits' points.

    There must be visits at two or more times, in order. `value` gives v̂ and ∇v̂.
    """
    minimiser = Minimiser()
    fits = []
    seen = []
    for number, (time, h, x, u, box) in enumerate(visits):
        t = equation.full(len(x), time)
        own = key._replace(first_step=number, paths=len(x))
        q_function = instant(equation, value, t, x, h, box)
        v, gradient = value(t, x)
        if q_function.tilt is not None:  # v̂ itself serves only to stand for its curvature.
            v = 0 * v
            gradient = gradient + _TILT * gradient.std(0) * ops.noise(x, x.shape[1], own)
            q_function = replace(q_function, tilt=gradient)
        u = minimiser(q_function, u)
        grad = cost_and_gradient(q_function, u)[1] if equation.bounded else 0 * u
        kept = _plausible(u, ~minimiser.unsettled[:, 0])
        rows = kept if 2 * int(kept.sum()) > len(u) else slice(None)
        inputs = inputs_of(x, v, gradient)[rows]
        fits.append(fit_control(inputs, u[rows], grad[rows], equation.bounds, key))
        seen.append(Visit(time, h, x, u, box))
    return _feedback(equation, seen, fits)


def fit_guesses(equation: Equation, visits: Sequence[Visit], key: ops.Key) -> Feedback:
    """The visits' own controls, as functions of x alone."""
    fits = [
        fit_control(inputs_of(x, 0 * x[:, :1], 0 * x), u, 0 * u, equation.bounds, key)
        for _, _, x, u, _ in visits
    ]
    return _feedback(equation, visits, fits)
