"""The jumps of paths within a step.

Every step looks at both outcomes, no jump and at least one, and weights them by their chances. So
a rare jump counts in every residual. The jumps within a step are simulated one after the other, so
the step need not be short for many of them. A path follows one outcome: the jump more often than it
should if that is rare, with a weight that makes up for it.
"""

import torch
from torch import Tensor

from .. import ops
from ..problems.conditions import Landing
from ..problems.jumps import Jumping

_LEAST_JUMPS = 0.25  # that a path makes over the horizon, on average
_STRIDE = 0x9E3779B97F4A7C15  # between the seeds of a step's successive jumps


def _noise(x: Tensor, columns: int, key: ops.Key, number: int) -> Tensor:
    """(branches·n, columns) for the (branches, n, d) points. A second branch mirrors the first."""
    own = key._replace(seed=(key.seed + (1 + number) * _STRIDE) % 2**63, jump=0.0)
    xi = ops.noise(x[0].detach(), columns, own)
    return xi if len(x) == 1 else torch.cat([xi, -xi])


def leapt(
    jumps: Jumping, t: Tensor, x: Tensor, h: Tensor | float, key: ops.Key
) -> tuple[Tensor, Landing]:
    """The chance of a jump within a time h, and the end of that time given that there was one.

    x is (1 or 2, n, d), and so are the results. The points do not move between their jumps.
    """
    y, left = x.flatten(0, 1), (0 * t + h).repeat(len(x), 1)
    t, rows, number = t.repeat(len(x), 1), torch.arange(len(y), device=y.device), 0
    rate, keep, paid = jumps.rate(t, y), torch.ones_like(t), torch.zeros_like(t)
    chance = -(-rate * left).expm1()
    while True:
        draws = _noise(x, 1 + jumps.noise_dim, key, number)[rows]
        share = torch.special.ndtr(draws[:, :1]) * (1 if number else chance.detach())
        wait = -(-share.clamp(max=1 - 1e-7)).log1p() / rate.detach()
        # The first wait lies within the step by construction, whatever rounding says.
        (going,) = (wait < left if number else rate > 0)[:, 0].nonzero().T
        if not len(going):
            shape = (*x.shape[:2], -1)
            return chance.view(shape), Landing(*(each.view(shape) for each in (y, keep, paid)))
        rows, left, number = rows[going], (left - wait)[going], number + 1
        times, share = t[rows], keep[rows]
        moved, onward, more, *_ = jumps.jump(times, y[rows], draws[going, 1:])
        y = y.index_copy(0, rows, moved)
        if jumps.edge is not None:
            keep, paid = (
                keep.index_copy(0, rows, share * onward),
                paid.index_add(0, rows, share * more),
            )
        rate = jumps.rate(times, moved)


def with_jumps(
    jumps: Jumping, t: Tensor, h: Tensor | float, horizon: float, landing: Landing, key: ops.Key
) -> Landing:
    """With twice the branches. Their weights are such that a plain mean over them is right."""
    x = landing.x
    one = torch.ones_like(x[..., :1])
    keep, paid, cut_short = (
        usual if part is None else part
        for part, usual in zip(landing[1:4], (one, 0 * one, 0 * one), strict=True)
    )
    chance, (y, onward, more, *_) = leapt(jumps, t + h / 2, x, h, key)
    hit = 2 * keep * chance
    stayed = x, 2 * keep - hit, paid, cut_short
    jumped = y, hit * onward, paid + hit * more, cut_short + hit * (1 - onward) / 2
    odds = chance[0].detach()
    odds = odds.maximum((odds > 0) * (_LEAST_JUMPS / horizon) * (0 * t + h).clamp(max=horizon))
    taken = torch.special.ndtr(_noise(x[:1], 1, key, -2)) < odds
    parts = [
        torch.cat(
            [torch.where(taken, b[:1], a[:1]), a[1:], torch.where(taken, a[:1], b[:1]), b[1:]]
        )
        for a, b in zip(stayed, jumped, strict=True)
    ]
    carry = parts[1][:1] / (2 * torch.where(taken, odds, 1 - odds)).clamp(min=1e-30)
    if jumps.edge is not None:  # A path that has ended goes on from a point inside.
        parts[0] = torch.where(parts[1] > 0, parts[0], x.repeat(2, 1, 1))
    return Landing(*parts, carry)  # type: ignore[call-arg]
