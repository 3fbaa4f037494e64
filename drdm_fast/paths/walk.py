"""The one walk, for every user of paths.

A path's next point needs only what the dynamics read, so that alone is evaluated step by step.
Everything else is evaluated for a leg of many steps at once.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .. import ops
from ..problems.conditions import Landing
from .grid import Grid
from .stepper import Final, Point, Step, Stepper

# Of one leg, at most. Longer legs save calls, and shorter ones keep their points in the cache.
_LEG_ELEMENTS, _LEG_ROWS = 2**20, 2**15
Draws = Callable[[ops.Key, int], Tensor]  # the (k·n, q) noise of k steps, from the key's step on


@dataclass
class Leg:
    """k steps of n paths. Tensors with k·n rows are in (step, path) order."""

    first: int  # steps before it
    t: Tensor  # (k + 1, n, 1)
    x: Tensor  # (k + 1, n, d)
    h: Step  # of each row
    lengths: list[Any]  # the h of each step
    landing: Landing  # (branches, k·n, ·), whose first branch is x[1:]
    points: list[Point]  # as steered at each of the k + 1 times
    final: Final

    def __len__(self) -> int:
        return len(self.points) - 1


def marked(leg: Leg, marks: Iterable[int]) -> list[Point]:
    """The leg's points after each of these numbers of steps from the walk's start."""
    return [leg.points[n - leg.first] for n in marks if 0 < n - leg.first <= len(leg)]


def leg_steps(paths: int, dim: int) -> int:
    return max(1, min(_LEG_ELEMENTS // (paths * dim), _LEG_ROWS // paths))


def room(steps: int, paths: int, dim: int) -> int:
    """The length of the buffer that a walk with mirror images needs."""
    return 1 + steps + min(steps, leg_steps(paths, dim))


def walk(
    stepper: Stepper,
    grid: Grid,
    x: Tensor,
    key: ops.Key,
    out: Tensor | None = None,
    draws: Draws | None = None,
) -> Iterator[Leg]:
    """Paths from the points x. A path that stops at an edge begins again where it began.

    With `out`, the paths end up in out[: steps + 1]. A leg's mirror images lie just behind its
    points, so the next leg overwrites them. `draws` may give the noise in the key's place.
    """
    (paths, dim), steps, branches = x.shape, len(grid), 1 + stepper.antithetic
    key, span, origin = key._replace(paths=paths), leg_steps(paths, dim), x
    point = None
    for first in range(0, steps, span):
        k = min(span, steps - first)
        size, last = 1 + branches * k, grid.terminal and first + k == steps
        buffer = x.new_empty(size, paths, dim) if out is None else out[first : first + size]
        t = grid.times[first : first + k + 1].expand(-1, paths, 1).contiguous()
        slots, times = buffer.unbind(), t.unbind()
        pairs = buffer[1:].view(branches, k, paths, dim).unbind(1)
        if out is None or point is None:
            slots[0].copy_(x if point is None else point.x)
        points, lengths, landings = [point or stepper.steer(times[0], slots[0])], [], []
        for j in range(k):
            point = points[-1]
            h = grid.lengths[first + j] if grid.pace is None else grid.pace(point)
            stepper, own = stepper.with_step(h), key._replace(first_step=key.first_step + first + j)
            noise = own if draws is None else draws(own, 1)
            if stepper.edge is None:
                stepper.advance(point, noise, pairs[j])
            else:
                landings.append(stepper.land(point, stepper.advance(point, noise), origin))
                pairs[j].copy_(landings[-1].x)
            lengths.append(h)
            point = stepper.steer(times[j + 1], slots[j + 1], last and j == k - 1)
            points.append(point)
        ends = buffer[1:].view(branches, k * paths, dim)
        extras = [torch.cat(parts, 1) for parts in zip(*(e[1:] for e in landings), strict=True)]
        final = last and (k == 1 or torch.ones_like(times[0], dtype=torch.bool))
        h = _step_column(lengths, t)
        yield Leg(first, t, buffer[: k + 1], h, lengths, Landing(ends, *extras), points, final)


def _step_column(lengths: list[Any], t: Tensor) -> Step:
    if isinstance(lengths[0], Tensor):
        return torch.cat(lengths)
    return lengths[0] if len(set(lengths)) == 1 else t.diff(dim=0).flatten(0, 1)
