"""A system without a finite horizon: each member is solved in turn against the others' values.

Anderson's acceleration makes up for a strong exchange, under which that alone would be slow.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .... import clock
from ....survey.coupling import Coupling, Given
from ..anderson import anderson_step
from ..level import Level

_MOST_ROUNDS = 80
_STALLED = 12  # rounds in a row without a lower error, after which it ends
_REMEMBERED = 30  # rounds
_SETTLED = 1e-5  # It ends once the error of each member is below this share of its size.

SolveOne = Callable[[int, Level | None], Level]  # a member by its place in the group, from a guess


def settle_together(
    coupling: Coupling, group: list[int], guesses: Sequence[Level], solve: SolveOne
) -> list[Level]:
    """A level for each member. There may be no guesses."""
    levels: list[Level | None] = [*guesses] or [None] * len(group)
    work = [0.0] * len(group)

    def field(level: Level) -> Given:
        spline = level.lattice.spline(level.values[0])
        return Given(lambda t, x: spline.value(x))

    def one_round() -> list[Level]:
        for place in range(len(group)):
            clock.check()
            known = zip(group, levels, strict=True)
            fields = {
                k: replace(field(level), exercise=coupling.outlines[k].exercise)
                for k, level in known
                if level
            }
            with coupling.partners.holding(fields):
                level = levels[place] = solve(place, levels[place])
            work[place] += level.work
        return [replace(level, work=own) for level, own in zip(levels, work, strict=True) if level]

    def stacked(some: Sequence[Level]) -> Tensor:
        return torch.stack([level.values.flatten() for level in some])

    best = one_round()
    if coupling.is_ordered(group):
        return best
    values = stacked(best)
    past: list[tuple[Tensor, Tensor]] = []
    least = math.inf
    since = 0
    while (
        len(past) < _MOST_ROUNDS
        and since < _STALLED
        and least > _SETTLED
        and values.isfinite().all()
    ):
        found = one_round()
        result = stacked(found)
        if not result.isfinite().all():
            break
        sizes = result.abs().mean(1, keepdim=True).clamp(min=1e-300)
        past.append((values.flatten(), (result - values).flatten()))
        tried, changes = map(torch.stack, zip(*past[-_REMEMBERED:], strict=True))
        before = values
        values = result
        if len(past) > 1:
            values = anderson_step(tried, changes, (1 / sizes).expand_as(result).flatten()).view_as(
                result
            )
        errors = torch.maximum(*((values - each).abs().mean(1) for each in (result, before)))
        error = float((errors / sizes[:, 0]).max())
        since = (since + 1) * (error >= least)
        if error < least and (len(past) > 1 or not error):
            least = error
            pairs = zip(found, errors.tolist(), strict=True)
            best = [replace(level, unsettled=level.unsettled + own) for level, own in pairs]
        levels[:] = [
            replace(each, values=v.view_as(each.values))
            for each, v in zip(found, values, strict=True)
        ]
    unsettled = 0.0 if least < math.inf else math.inf
    pairs = zip(best, work, strict=True)
    return [replace(level, work=own, unsettled=level.unsettled + unsettled) for level, own in pairs]
