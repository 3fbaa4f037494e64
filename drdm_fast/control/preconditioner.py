"""A preconditioner for minimising Q, a step's cost plus the mean value after it, over u.

All points share it: each control's natural size, and how the controls are coupled.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..paths.guide import differentiate
from ..problems.kinks import slope_across
from ..problems.traits import MOST_DENSE
from .q_function import QFunction

_ROWS = 5  # points at which the curvature is measured
# A trial change of u is sized to cost this share of v's spread, if kept to the horizon.
_ENERGY = 1e-2
_ROUNDS = 8  # of resizing the trial changes
_STRIDE = 100.0  # the most by which one round may multiply or divide their sizes
_SEPARATE = 0.3  # the coupling up to which each control may take steps of its own length
_FLATTEST = 1e-4  # the least curvature along any direction, beside that along the axes


def cost_and_gradient(q_function: QFunction, u: Tensor) -> tuple[Tensor, Tensor]:
    """Q, which is infinite where it is undefined, and its gradient in u."""
    value, grad = differentiate(q_function, u, finite=False)
    bounds = q_function.equation.bounds
    if (
        q_function.equation.kinked
        and (tied := (u == 0) | (u == bounds[0]) | (u == bounds[1])).any()
    ):
        across = slope_across(
            lambda near: differentiate(q_function, near, finite=False)[1], u, bounds
        )
        # An infinite slope, as a root has at 0, stays. A huge finite one would send a step far off.
        grad = torch.where(tied & grad.isfinite(), across, grad)
    return value.nan_to_num(torch.inf, torch.inf, torch.inf), grad


class Preconditioner(NamedTuple):
    """The Hessian in u is about `coupling` scaled by 1/√lengths on both sides.

    Attributes:
        sizes: (1, m), for each control a change that matters.
        lengths: (1, m), the inverse curvature along each control.
        coupling, inverse: (m, m) with a unit diagonal, and its inverse; None if it is slight.
        mixing: the largest sum of one control's couplings with the others.
        blind: some control had no effect at all, so that its size is a guess.
    """

    sizes: Tensor
    lengths: Tensor
    coupling: Tensor | None
    inverse: Tensor | None
    mixing: float
    blind: bool

    @staticmethod
    def of(q_function: QFunction, u: Tensor, scale: float) -> "Preconditioner":
        """Measure it from differences of Q's gradient near the (n, m) controls u.

        The differences are resized until they matter beside `scale`, the spread of v. So the result
        does not depend on the units of u.
        """
        low, high = q_function.equation.bounds
        m = u.shape[1]
        energy = _ENERGY * scale
        rows = ((torch.arange(_ROWS, device=u.device) + 0.5) * (len(u) / _ROWS)).long()
        # Beyond some hundred controls, they are all moved at once and taken to be separate.
        moves = torch.eye(m).to(u) if m <= MOST_DENSE else u.new_ones(1, m)
        origin = u[rows][:, None]
        many = q_function[rows.repeat_interleave(len(moves))]
        grad = cost_and_gradient(q_function[rows], u[rows])[1].nan_to_num(0, 0, 0)[:, None]
        inward = torch.where(high - origin < origin - low, -1, 1)
        half = (high - low) / 2
        guess = origin.abs().amax((0, 1))
        guess = sizes = torch.where(guess > 0, guess, half.nan_to_num(posinf=1.0)).minimum(half)
        for turn in range(_ROUNDS):
            value, new_grad = cost_and_gradient(
                many, (origin + inward * sizes * moves).flatten(0, 1)
            )
            change = new_grad.masked_fill(value.isinf(), torch.nan).view(_ROWS, -1, m) - grad
            change = change * sizes * (inward.mT if len(moves) == m else inward)
            change = change.double().nan_to_num(torch.inf, torch.inf, torch.inf)
            curvature = change.diagonal(dim1=1, dim2=2) if len(moves) == m else change[:, 0]
            curvature = curvature.abs().median(0).values
            factor = (energy / curvature).sqrt().clamp(1 / _STRIDE, _STRIDE).to(u)
            wanted = (sizes * factor).minimum(half)
            if turn == _ROUNDS - 1 or (wanted / sizes).log().abs().max() < 1:
                break
            sizes = wanted
        # Where Q is linear in a control, one step should be able to cross its whole range.
        gradients = grad.abs().amax((0, 1)).double()
        curvature = curvature.maximum(gradients * sizes * (sizes / half) / 2)
        known = (curvature > 0) & curvature.isfinite()
        sizes = torch.where(known, sizes, guess)
        curvature = torch.where(known, curvature, energy)
        lengths = (sizes.double().square() / curvature).to(u)[None]
        blind = not bool(known.all())
        if len(moves) == 1:
            return Preconditioner(sizes[None], lengths, None, None, 0.0, blind)
        coupling = (change.median(0).values / curvature.outer(curvature).sqrt()).nan_to_num(0, 0, 0)
        coupling = ((coupling + coupling.T) / 2).clamp(-1, 1).fill_diagonal_(1)
        if (mixing := float(coupling.abs().sum(1).max()) - 1) < _SEPARATE:
            return Preconditioner(sizes[None], lengths, None, None, mixing, blind)
        heights, axes = torch.linalg.eigh(coupling)
        heights = heights.abs().clamp(min=_FLATTEST)
        coupling, inverse = ((axes * each @ axes.T).to(u) for each in (heights, 1 / heights))
        return Preconditioner(sizes[None], lengths, coupling, inverse, mixing, blind)
