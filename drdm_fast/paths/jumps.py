"""The jumps of paths within a step.

Every step looks at both outcomes, no jump and at least one, and weights them by their chances. So a
rare jump counts in every residual. The jumps within a step are simulated one after the other, so
the step need not be short for many of them. A path then goes on from one outcome. If jumps are
rare, it takes the jump more often than its chance, with a lower weight that makes up for that.
"""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from .. import clock, ops
from ..problems.conditions import Landing, Passage
from ..problems.jumps import JumpProcess

_STRIDE = 0x9E3779B97F4A7C15  # between the seeds of a step's successive jumps


class JumpNoise(NamedTuple):
    """The random numbers for the jumps of one step of n paths, whose noise has this key.

    Each run of `alike` paths shares them.
    """

    key: ops.Key
    alike: int = 1

    def __call__(self, x: Tensor, columns: int, number: int) -> Tensor:
        """(n, columns) for the (branches, n, d) points: the draw with this number."""
        key, alike = self
        own = key._replace(seed=(key.seed + (2 + number) * _STRIDE) % 2**63, jump=0.0)
        if alike == 1:
            return ops.noise(x[0].detach(), columns, own)
        own = own._replace(paths=key.paths // alike, first_path=key.first_path // alike)
        return ops.noise(x[0, ::alike].detach(), columns, own).repeat_interleave(alike, 0)


def _counts(mean: Tensor, share: Tensor) -> Tensor:
    """(n, 1): that quantile of a Poisson number with this mean, given that it is at least 1."""
    most = float(mean.nan_to_num(0, 0).max())
    counts = torch.arange(1, math.ceil(most + 7 * most**0.5 + 7), device=mean.device).double()
    mean = mean.double()[: 1 if bool((mean == mean[0]).all()) else None]
    below = (counts * mean.clamp(min=1e-300).log() - (counts + 1).lgamma()).softmax(1).cumsum(1)
    return 1 + torch.searchsorted(below[0] if len(mean) == 1 else below, share.double())


def sample_jumps(
    jumps: JumpProcess, t: Tensor, x: Tensor, h: Tensor | float, jump_noise: JumpNoise
) -> tuple[Tensor, Passage]:
    """The chance of a jump within a time h, and the end of that time given that there was one.

    x is (1 or 2, n, d), and so are the results. A second branch jumps at the same times as the
    first, with −z. The points do not move between their jumps.
    """
    branches = len(x)
    y = x.flatten(0, 1)
    left = (0 * t + h).repeat(branches, 1)
    t = t.repeat(branches, 1)
    rate = jumps.rate(t, y)
    keep = torch.ones_like(t)
    paid = torch.zeros_like(t)
    chance = -(-rate * left).expm1()
    rows = torch.arange(len(y), device=y.device)

    def uniform(number: int) -> Tensor:
        return torch.special.ndtr(jump_noise(x, 1, 2 * number)).repeat(branches, 1)[rows]

    # If no jump changes the rate, one draw gives their number, so that mirrored paths offset it.
    counts = None if jumps.rate_reads_point else _counts(rate * left, uniform(0))
    for number in itertools.count():
        clock.check()
        if counts is None:
            share = uniform(number) * (1 if number else chance.detach())
            left = left + (-share.clamp(max=1 - 1e-7)).log1p() / rate.detach()
        # The first wait lies within the step by construction, whatever rounding says.
        due = rate > 0 if not number else left > 0 if counts is None else counts[rows] > number
        (going,) = due[:, 0].nonzero().T
        if not len(going):
            break
        z = jump_noise(x, jumps.noise_dim, 2 * number + 1)
        rows = rows[going]
        left = left[going]
        z = torch.cat([z, -z]) if branches > 1 else z
        times = t[rows]
        if len(rows) == len(y):
            moved, onward, more = jumps.jump(times, y, z)
            y = moved
        else:
            moved, onward, more = jumps.jump(times, y[rows], z[rows])
            y = y.index_copy(0, rows, moved)
        if jumps.edge is not None:
            paid = paid.index_add(0, rows, keep[rows] * more)
            keep = keep.index_copy(0, rows, keep[rows] * onward)
        rate = jumps.rate(times, moved) if counts is None else rate
    shape = (*x.shape[:2], -1)
    return chance.view(shape), Passage(*(each.view(shape) for each in (y, keep, paid)))


def with_jumps(
    jumps: JumpProcess,
    t: Tensor,
    h: Tensor | float,
    more_often: float,
    landing: Landing,
    jump_noise: JumpNoise,
) -> Landing:
    """The landing with twice the branches: those without a jump, and those with one. Their weights
    are such that a plain mean over them is right.

    `more_often` is added to the rate at which a path goes on from a jump.
    """
    x = landing.x
    keep, paid, cut_short = landing.weights()
    chance, (y, onward, more) = sample_jumps(jumps, t + h / 2, x, h, jump_noise)
    hit = 2 * keep * chance
    stayed = x, 2 * keep - hit, paid, cut_short
    jumped = y, hit * onward, paid + hit * more, cut_short + hit * (1 - onward) / 2
    odds = chance[0].detach()
    odds = odds + (odds > 0) * (1 - odds) * (0 * t + more_often * h).clamp(max=0.5)
    taken = torch.special.ndtr(jump_noise(x, 1, -1)) < odds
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
