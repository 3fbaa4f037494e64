"""Projected quasi-Newton steps in u, for each point by itself.

They lower Q(u), a step's cost plus the mean value after it, which an `QFunction` evaluates.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .preconditioner import Preconditioner, cost_and_gradient
from .q_function import QFunction

FIRST_ROUNDS = 20  # the most steps from a guess
ROUNDS = 6  # the most steps from the answer to a similar problem, such as the next time's
_CHANGE = 16.0  # the factor by which a step's length may change in one round
_WARY = 2.0  # the same factor for growth, once a step has gone to where Q is undefined
_ENOUGH = 5e-5  # A descent ends if a step would save less than this share of v's spread.
_DOUBT = 100.0  # A step whose length is unproven may save so many times what it predicts.
_STRAGGLERS = 0.03  # the share of the points that need not settle, after two rounds
_UNTRIED = 0.1  # The last step is taken unchecked, so it may change a control by only this share.
_LEAST_SPREAD = 1e-3  # v's spread is taken to be at least this share of its size.
_WORTH_PICKING = 2**12  # In a batch of more numbers than this, settled rows are dropped.


class Descent(NamedTuple):
    """The state of a descent at n points, each with m controls."""

    u: Tensor  # (n, m)
    lengths: Tensor  # (n, m): of the next step, for each unit of the gradient
    value: Tensor  # (n, 1)
    grad: Tensor  # (n, m): the gradient in u
    enough: Tensor  # (n, 1): a fall of the value that is not worth another round
    going: Tensor  # (n, 1): where such a fall is still expected
    spent: Tensor  # (n, 1): the rounds in which it was

    def at(self, rows: Tensor) -> "Descent":
        return Descent._make(part[rows] for part in self)

    def with_rows(self, rows: Tensor, other: "Descent") -> "Descent":
        return Descent._make(a.index_put((rows,), b) for a, b in zip(self, other, strict=True))


def scale_of(value: Tensor, share: float) -> tuple[Tensor, Tensor]:
    """The median of a Q-function's values at many points, and the spread of v that they show."""
    finite = value[:: 1 + len(value) // 1024].nan_to_num(torch.nan, torch.nan)
    middle = finite.nanmedian().nan_to_num(0)
    spread = (finite - middle).abs().nanmedian().nan_to_num(0)
    return middle, share * spread.maximum(_LEAST_SPREAD * middle.abs())


def start_descent(
    q_function: QFunction, u: Tensor, lengths: Tensor, value: Tensor, grad: Tensor
) -> Descent:
    """A descent that has taken no step yet, from the controls u with their Q and its gradient."""
    middle, spread = scale_of(value, q_function.share)
    enough = _ENOUGH * (spread + q_function.share * (value - middle).abs().nan_to_num(0, 0, 0))
    equation = q_function.equation
    if (equation.singular.ruin or equation.steers_noise) and q_function.later is not None:
        # A utility spans orders of magnitude. Where it is tiny, a careless control would still
        # spoil its curvature, and so the next control.
        enough = enough.minimum(_ENOUGH * q_function.share * value.abs())
    return Descent(
        u, lengths.expand_as(u), value, grad, enough, value.isfinite(), torch.zeros_like(value)
    )


def _make_finite(grad: Tensor, lengths: Tensor, preconditioner: Preconditioner) -> Tensor:
    """The gradient with NaN and infinity replaced. An infinite slope, as that of a root at 0, gives
    a step of the control's natural size."""
    if grad.sum().isfinite():
        return grad
    return torch.where(
        grad.isinf(), grad.sign() * preconditioner.sizes / lengths, grad.nan_to_num(0)
    )


def _stretch(
    preconditioner: Preconditioner, lengths: Tensor, step: Tensor, change: Tensor
) -> Tensor:
    """The factor by which to multiply the step lengths, after a `step` changed the gradient by
    `change`. It is the curvature that the lengths assumed, over the curvature that was found."""
    unit = step * lengths.rsqrt()
    measured = step * change
    if preconditioner.coupling is not None:
        assumed = (unit * (unit @ preconditioner.coupling)).sum(1, True)
        measured = measured.sum(1, True)
    elif preconditioner.mixing:  # A control that hardly moved shows only the others' effect on it.
        pair = unit.square(), measured
        assumed, measured = (x.add(x.mean(1, True), alpha=preconditioner.mixing) for x in pair)
    else:
        assumed = unit.square()
    return (assumed / measured.clamp(min=0)).abs_().nan_to_num_(1.0).clamp_(1 / _CHANGE, _CHANGE)


def descend(
    q_function: QFunction, preconditioner: Preconditioner, state: Descent, rounds: int
) -> Descent:
    """Each round tries one step at every point, and keeps it where Q falls."""
    low, high = q_function.equation.bounds
    u, lengths, value, grad, enough, going, spent = state
    bounded = q_function.equation.bounded
    grad = _make_finite(grad, lengths, preconditioner)
    rounding = 8 * torch.finfo(value.dtype).eps * value.abs().nan_to_num(0, 0, 0) + enough / 10
    # After a step that proved far too short, or before any, the lengths may promise too little.
    doubt = torch.where(going, _DOUBT, 1.0) if rounds > ROUNDS else 1.0
    growth = torch.full_like(u[:, :1], _CHANGE)
    for turn in range(rounds + 1):
        free = torch.where(grad > 0, u > low, u < high) if bounded else 1
        free_grad = grad * free if bounded else grad
        if preconditioner.inverse is None:
            step = lengths * free_grad
        else:
            step = ((lengths.sqrt() * free_grad) @ preconditioner.inverse) * lengths.sqrt() * free
        hope = (step * free_grad).sum(1, keepdim=True)
        going = hope * doubt > 2 * enough
        count = int(going.sum())
        if count <= _STRAGGLERS * len(u) * (turn >= 2 and rounds <= ROUNDS) or turn == rounds:
            limit = _UNTRIED * u.abs() * ~going
            u = (u - step.clamp(-limit, limit)).clamp_(low, high)
            break
        if turn and 2 * count < len(u) and u.numel() + q_function.x.numel() > _WORTH_PICKING:
            limit = _UNTRIED * u.abs() * ~going
            (rows,) = going[:, 0].nonzero().T
            u = (u - step.clamp(-limit, limit)).clamp_(low, high)
            state = Descent(u, lengths, value, grad, enough, going, spent)
            return state.with_rows(
                rows, descend(q_function[rows], preconditioner, state.at(rows), rounds - turn)
            )
        spent = spent + going
        trial = (u - step).clamp_(low, high)
        trial_value, new_grad = cost_and_gradient(q_function, trial)
        step = trial - u
        new_grad = _make_finite(new_grad, lengths, preconditioner)
        gain = value - trial_value
        # Where rounding hides the change of Q, the mean of its two gradients still tells it.
        falling = (step * (grad + new_grad)).sum(1, keepdim=True) <= 0
        better = torch.where(gain.abs() < rounding, falling, gain > 0)
        stretch = _stretch(preconditioner, lengths, step, (new_grad - grad) * free)
        stretch = torch.where(better, stretch, stretch.clamp(max=0.5))
        stretch = stretch.masked_fill(trial_value.isinf(), 1 / _CHANGE)
        doubt = torch.where(better & (stretch.amax(1, keepdim=True) >= _CHANGE), _DOUBT, 1.0)
        growth = growth.masked_fill(trial_value.isinf(), _WARY)
        lengths = (lengths * stretch.minimum(growth)).clamp_(1e-30, 1e30)
        u, value, grad = (
            torch.where(better, *pair)
            for pair in ((trial, u), (trial_value, value), (new_grad, grad))
        )
    return Descent(u, lengths, value, grad, enough, going, spent)
