"""Projected Newton steps in u, with each point's own Hessian.

They lower Q(u), a step's cost plus the mean value after it. One costs a gradient for each control,
so they serve only the points that the cheaper steps of `descent` did not settle. That happens where
coupled controls meet bounds, or where their curvatures differ from point to point.
"""

import torch
from torch import Tensor

from .descent import Descent
from .metric import Metric, value_and_rate
from .q_function import Outlook

MOST_CONTROLS = 32  # for which a Hessian at each point is affordable
_ROUNDS = 12  # the most steps
_NUDGE = 0.02  # a finite difference, as a share of the control's value plus its natural size
_SHARES = 3.0, 1.0, 0.3, 0.05  # of Newton's step, which are all tried at once
_DAMPING = 1e-3  # added to a Hessian with a unit diagonal
_NUMBERS = 2**22  # in the arguments of one call


def _hessians(outlook: Outlook, metric: Metric, u: Tensor, rate: Tensor) -> Tensor:
    """(n, m, m), by differences of the gradient toward the inside of the bounds."""
    (low, high), (n, m) = outlook.equation.bounds, u.shape
    nudges = (_NUDGE * (u.abs() + metric.sizes)).minimum((high - low) / 2)
    nudges = torch.where(u + nudges > high, -nudges, nudges)
    many = outlook[torch.arange(n, device=u.device).repeat_interleave(m)]
    steeper = value_and_rate(many, (u[:, None] + nudges.diag_embed()).flatten(0, 1))[1]
    found = ((steeper.view(n, m, m) - rate[:, None]) / nudges[..., None]).double()
    return ((found + found.mT) / 2).nan_to_num(0, 0, 0)


def _step(outlook: Outlook, metric: Metric, u: Tensor, rate: Tensor) -> tuple[Tensor, Tensor]:
    """What to subtract from u, and the inverse curvature along each control."""
    (low, high), hessians = outlook.equation.bounds, _hessians(outlook, metric, u, rate)
    bends = hessians.diagonal(dim1=1, dim2=2)
    lengths = torch.where(bends > 0, 1 / bends, metric.lengths)
    # A control that a bound will stop moves by itself. Otherwise the others would move to make up
    # for a step that it cannot take, and Q could rise however short the step (Bertsekas, 1982).
    alone, roots = lengths * rate, lengths.sqrt()
    linked = roots * ((u - alone > low) & (u - alone < high))
    matrix = hessians * linked[:, None] * linked[..., None]
    matrix.diagonal(dim1=1, dim2=2).fill_(1 + _DAMPING)
    factor, failed = torch.linalg.cholesky_ex(matrix)
    joint = roots * torch.cholesky_solve((roots * rate)[..., None], factor)[..., 0]
    return torch.where(failed[:, None] > 0, alone, joint).to(u), lengths.to(u)


def _advanced(outlook: Outlook, metric: Metric, state: Descent) -> Descent:
    """After one step at every point."""
    (step, lengths), n = _step(outlook, metric, state.u, state.rate), len(state.u)
    trials = torch.cat([state.u - share * step for share in _SHARES])
    trials, rows = trials.clamp(*outlook.equation.bounds), torch.arange(n, device=step.device)
    values, rates = value_and_rate(outlook[rows.repeat(len(_SHARES))], trials)
    best = values.view(-1, n).argmin(0) * n + rows
    gain = state.value - values[best]
    pairs = (trials, state.u), (values, state.value), (rates.nan_to_num(0, 0, 0), state.rate)
    u, value, rate = (torch.where(gain > 0, new[best], old) for new, old in pairs)
    return state._replace(u=u, lengths=lengths, value=value, rate=rate, going=gain > state.enough)


def settle(outlook: Outlook, metric: Metric, state: Descent) -> Descent:
    """Go on from the points of a descent that are still `going`."""
    m = state.u.shape[1]
    size = max(1, _NUMBERS // (m * (m + outlook.x.shape[1])))
    for _ in range(_ROUNDS):
        if not len(going := state.going[:, 0].nonzero()[:, 0]):
            break
        for rows in going.split(size):
            state = state.updated(rows, _advanced(outlook[rows], metric, state.at(rows)))
    return state
