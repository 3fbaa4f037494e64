"""Projected Newton steps in u, with each point's own Hessian.

They lower Q(u), a step's cost plus the mean value after it. One costs a gradient for each control,
so they serve only the points that the cheaper steps of `descent` did not settle. That happens where
coupled controls meet bounds, or where their curvatures differ from point to point.
"""

import torch
from torch import Tensor

from .descent import Descent
from .preconditioner import Preconditioner, cost_and_gradient
from .q_function import QFunction

MOST_CONTROLS = 32  # for which a Hessian at each point is affordable
_ROUNDS = 12  # the most steps
_NUDGE = 0.02  # a finite difference, as a share of the control's value plus its natural size
_SHARES = 3.0, 1.0, 0.3, 0.05  # of Newton's step, which are all tried at once
_DAMPING = 1e-3  # added to a Hessian with a unit diagonal
_NUMBERS = 2**22  # in the arguments of one call


def _hessians(
    q_function: QFunction, preconditioner: Preconditioner, u: Tensor, grad: Tensor
) -> Tensor:
    """(n, m, m), by differences of the gradient toward the inside of the bounds."""
    low, high = q_function.equation.bounds
    n, m = u.shape
    nudges = (_NUDGE * (u.abs() + preconditioner.sizes)).minimum((high - low) / 2)
    nudges = torch.where(u + nudges > high, -nudges, nudges)
    many = q_function[torch.arange(n, device=u.device).repeat_interleave(m)]
    new_grad = cost_and_gradient(many, (u[:, None] + nudges.diag_embed()).flatten(0, 1))[1]
    hessians = ((new_grad.view(n, m, m) - grad[:, None]) / nudges[..., None]).double()
    return ((hessians + hessians.mT) / 2).nan_to_num(0, 0, 0)


def _step(
    q_function: QFunction, preconditioner: Preconditioner, u: Tensor, grad: Tensor
) -> tuple[Tensor, Tensor]:
    """What to subtract from u, and the inverse curvature along each control."""
    low, high = q_function.equation.bounds
    hessians = _hessians(q_function, preconditioner, u, grad)
    curvature = hessians.diagonal(dim1=1, dim2=2)
    lengths = torch.where(curvature > 0, 1 / curvature, preconditioner.lengths)
    # A control that a bound will stop moves by itself. Otherwise the others would move to make up
    # for a step that it cannot take, and Q could rise however short the step (Bertsekas, 1982).
    alone = lengths * grad
    roots = lengths.sqrt()
    linked = roots * ((u - alone > low) & (u - alone < high))
    matrix = hessians * linked[:, None] * linked[..., None]
    matrix.diagonal(dim1=1, dim2=2).fill_(1 + _DAMPING)
    factor, failed = torch.linalg.cholesky_ex(matrix)
    joint = roots * torch.cholesky_solve((roots * grad)[..., None], factor)[..., 0]
    return torch.where(failed[:, None] > 0, alone, joint).to(u), lengths.to(u)


def _take_step(q_function: QFunction, preconditioner: Preconditioner, state: Descent) -> Descent:
    """After one step at every point."""
    step, lengths = _step(q_function, preconditioner, state.u, state.grad)
    n = len(state.u)
    trials = torch.cat([state.u - share * step for share in _SHARES])
    trials = trials.clamp(*q_function.equation.bounds)
    rows = torch.arange(n, device=step.device)
    values, grads = cost_and_gradient(q_function[rows.repeat(len(_SHARES))], trials)
    best = values.view(-1, n).argmin(0) * n + rows
    gain = state.value - values[best]
    pairs = (trials, state.u), (values, state.value), (grads.nan_to_num(0, 0, 0), state.grad)
    u, value, grad = (torch.where(gain > 0, new[best], old) for new, old in pairs)
    return state._replace(u=u, lengths=lengths, value=value, grad=grad, going=gain > state.enough)


def newton_steps(q_function: QFunction, preconditioner: Preconditioner, state: Descent) -> Descent:
    """Go on from the points of a descent that are still `going`."""
    m = state.u.shape[1]
    size = max(1, _NUMBERS // (m * (m + q_function.x.shape[1])))
    for _ in range(_ROUNDS):
        if not len(going := state.going[:, 0].nonzero()[:, 0]):
            break
        for rows in going.split(size):
            state = state.with_rows(
                rows, _take_step(q_function[rows], preconditioner, state.at(rows))
            )
    return state
