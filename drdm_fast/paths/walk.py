"""The one walk, for every user of paths.

A path's next point needs only what the dynamics read, so that alone is evaluated step by step.
Everything else is evaluated for a leg of many steps at once.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..problems.conditions import Landing
from .grid import Grid
from .stepper import Final, Point, Step, Stepper

# Of one leg, at most. Longer legs save calls, and shorter ones keep their points in the cache.
_LEG_ELEMENTS, _LEG_ROWS = 2**20, 2**15
_GAIN_EVERY = 4  # steps between measurements of ∂r/∂v through the dynamics, which cost two steps


@dataclass
class Leg:
    """k steps of n paths. Tensors with k·n rows are in (step, path) order."""

    first: int  # steps before it
    t: Tensor  # (k + 1, n, 1)
    x: Tensor  # (k + 1, n, d)
    h: Step
    landing: Landing  # (branches, k·n, ·), whose first branch is x[1:]
    points: list[Point]  # as steered at each of the k + 1 times
    final: Final

    def __len__(self) -> int:
        return len(self.points) - 1


def leg_steps(paths: int, dim: int) -> int:
    return max(1, min(_LEG_ELEMENTS // (paths * dim), _LEG_ROWS // paths))


def room(steps: int, paths: int, dim: int) -> int:
    """The length of the buffer that a walk with mirror images needs."""
    return 1 + steps + min(steps, leg_steps(paths, dim))


def walk(
    stepper: Stepper, grid: Grid, x: Tensor, key: ops.Key, out: Tensor | None = None
) -> Iterator[Leg]:
    """Paths from the points x. A path that stops at an edge begins again where it began.

    With `out`, the paths end up in out[: steps + 1]. A leg's mirror images lie just behind its
    points, so the next leg overwrites them.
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
            h = grid.lengths[first + j] if grid.pace is None else grid.pace(point.t, point.x)
            stepper, noise = stepper.with_step(h), key._replace(first_step=first + j)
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
        yield Leg(first, t, buffer[: k + 1], h, Landing(ends, *extras), points, final)


def _step_column(lengths: list[Any], t: Tensor) -> Step:
    if isinstance(lengths[0], Tensor):
        return torch.cat(lengths)
    return lengths[0] if len(set(lengths)) == 1 else t.diff(dim=0).flatten(0, 1)


def _joined(t: Tensor, x: Tensor, points: Sequence[Point]) -> Point:
    columns = zip(*(point[2:] for point in points), strict=True)
    fields = (c[0] if c[0] is None or len(c) == 1 else torch.cat(c) for c in columns)
    return Point(t.flatten(0, 1), x.flatten(0, 1), *fields)


def evaluated(stepper: Stepper, legs: Iterable[Leg]) -> Iterator[tuple[Leg, Point, Point]]:
    """Each leg with the whole points at which its steps begin, and those at which they end."""
    last = None
    for leg in legs:
        paths = leg.x.shape[1]
        before = first = last or stepper.complete(leg.points[0])
        last = after = stepper.complete(_joined(leg.t[1:], leg.x[1:], leg.points[1:]), leg.final)
        if len(leg) > 1:
            middle, last = after.map(lambda c: c[:-paths]), after.map(lambda c: c[-paths:])  # noqa: B023
            before = _joined(leg.t[:-1], leg.x[:-1], [first, middle])
        yield leg, before, after


class Residuals(NamedTuple):
    """The error v − v̂ obeys eₙ = E[√γₙ·rₙ + γₙ·carryₙ·eₙ₊₁]. Columns are (k, n, 1)."""

    leg: Leg
    before: Point
    after: Point
    r: Tensor
    log_gain: Tensor | None  # log γ = ∂r/∂v, where it was asked for and is not 0
    carry: Tensor | None  # the chance that the path goes on, where an edge or exercise can end it


def residuals(
    stepper: Stepper, grid: Grid, x: Tensor, key: ops.Key, gains: bool, out: Tensor | None = None
) -> Iterator[Residuals]:
    equation, key, gain = stepper.equation, key._replace(paths=len(x)), None
    gains &= not equation.control_dim
    for leg, before, after in evaluated(stepper, walk(stepper, grid, x, key, out)):
        each, shape = stepper.with_step(leg.h), (len(leg), len(x), 1)
        r = each.arrive(before, leg.landing, leg.final, after)
        if gains and equation.dynamics.reads_argument:
            gain = _sparse_gains(each, leg, before, key, gain)
        elif gains and equation.source.reads_argument:
            gain = each.sensitivity(before, key).view(shape)
        carry = None if leg.landing.keep is None else leg.landing.keep[0]
        if equation.exercise is not None:
            held = (after.v > equation.exercise.offer(after.t, after.x)).to(r.dtype)
            carry = held if carry is None else carry * held
        carry = None if carry is None else carry.view(shape)
        yield Residuals(leg, before, after, r.view(shape), gain, carry)


def _sparse_gains(
    stepper: Stepper, leg: Leg, before: Point, key: ops.Key, earlier: Tensor | None
) -> Tensor:
    """∂r/∂v at every few steps, held in between. It changes slowly along a path."""
    skipped, paths = -leg.first % _GAIN_EVERY, leg.x.shape[1]
    parts = [earlier[-1:].expand(skipped, -1, -1)] if earlier is not None and skipped else []
    if skipped < len(leg):

        def sparse(column: Tensor) -> Tensor:
            return column.unflatten(0, (-1, paths))[skipped::_GAIN_EVERY].flatten(0, 1)

        h = sparse(leg.h) if isinstance(leg.h, Tensor) else leg.h
        key = key._replace(first_step=leg.first + skipped)
        measured = stepper.with_step(h).sensitivity(before.map(sparse), key)
        parts.append(measured.view(-1, paths, 1).repeat_interleave(_GAIN_EVERY, 0))
    return torch.cat(parts)[: len(leg)]
