"""Simulates paths. Training, the checks and the pictures all use this one walk.

A path's next point needs only what the dynamics read, so that alone is evaluated step by step.
Everything else is evaluated for a segment, which is a run of many steps, at once.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .. import clock, ops
from ..problems.conditions import Landing, Passage
from ..problems.conditions.exercise import NUDGE
from ..problems.events import Date
from .grid import Grid
from .guide import JustBefore
from .stepper import Final, Point, Step, Stepper

# The most coordinates and rows in one segment on a CPU. Longer segments save calls, and shorter
# ones keep their points in the cache.
_SEGMENT_ELEMENTS, _SEGMENT_ROWS = 2**20, 2**15
Draws = Callable[[ops.Key, int], Tensor]  # the (k·n, q) noise of k steps, from the key's step on


@dataclass
class Segment:
    """k steps of n paths. Tensors with k·n rows are in (step, path) order."""

    first: int  # steps before it
    t: Tensor  # (k + 1, n, 1)
    x: Tensor  # (k + 1, n, d)
    h: Step  # of each row
    lengths: list[Any]  # the h of each step
    landing: Landing  # (branches, k·n, ·), whose first branch is x[1:]
    points: list[Point]  # as steered at each of the k + 1 times
    final: Final
    # A step that ends on a date is a segment of its own. Its last points lie just before the
    # events.
    date: Date | None = None
    passage: Passage | None = None  # through those events
    # (branches, k·n, ·): v̂ and ∇v̂ where the steps land, if `with_slopes` has evaluated them.
    values: Tensor | None = None
    slopes: Tensor | None = None

    def __len__(self) -> int:
        return len(self.points) - 1

    def gain(self, f: Tensor) -> Tensor:
        """(k·n, 1): roughly what its steps collect, given the source where they begin."""
        gain = -f * self.h
        paid = self.landing.paid
        onward = self.landing.onward
        if paid is not None:
            gain = gain + paid.mean(0)
        if self.passage is not None:
            gain = gain + self.passage.paid * (1 if onward is None else onward)
        return gain

    @property
    def onward(self) -> Tensor | None:
        """(k·n, 1): the weight with which a path goes on, if it passes up any exercise."""
        landed = self.landing.onward
        passed = self.passage and self.passage.keep
        return landed if passed is None else passed if landed is None else landed * passed


def points_at(segment: Segment, marks: Iterable[int]) -> list[Point]:
    """The segment's points after each of these numbers of steps from the walk's start."""
    return [
        segment.points[n - segment.first] for n in marks if 0 < n - segment.first <= len(segment)
    ]


def segment_steps(paths: int, dim: int, device: torch.device) -> int:
    elements, rows = (ops.chunk_size(n, device) for n in (_SEGMENT_ELEMENTS, _SEGMENT_ROWS))
    return max(1, min(elements // (paths * dim), rows // paths))


def room(steps: int, paths: int, dim: int, branches: int, device: torch.device) -> int:
    """The length of the buffer that a walk needs."""
    return 1 + steps + max(1, branches - 1) * min(steps, segment_steps(paths, dim, device))


def _segments(grid: Grid, longest: int) -> Iterator[tuple[int, int]]:
    """The first step and the length of each."""
    cuts = {0, len(grid), *grid.dates, *(step + 1 for step in grid.dates)}
    for begin, end in itertools.pairwise(sorted(cuts)):
        for first in range(begin, end, longest):
            yield first, min(longest, end - first)


def walk(
    stepper: Stepper,
    grid: Grid,
    x: Tensor,
    key: ops.Key,
    out: Tensor | None = None,
    draws: Draws | None = None,
) -> Iterator[Segment]:
    """Paths from the points x. A path that stops at an edge begins again where it began.

    With `out`, the paths end up in out[: steps + 1]. A segment's mirror images lie just behind its
    points, so the next segment overwrites them. `draws` may give the noise in the key's place.
    """
    paths, dim = x.shape
    steps = len(grid)
    branches = stepper.branches
    key = key._replace(paths=paths)
    origin = x
    usual = stepper
    point = None
    nudge = NUDGE * stepper.equation.horizon
    for first, k in _segments(grid, segment_steps(paths, dim, x.device)):
        size = 1 + branches * k
        last = grid.terminal and first + k == steps
        buffer = x.new_empty(size, paths, dim) if out is None else out[first : first + size]
        t = (
            grid.times[first : first + k + 1]
            .expand(-1, paths, 1)
            .clone(memory_format=torch.contiguous_format)
        )
        date = grid.dates.get(first)
        stepper = usual.toward(date)
        # A function that switches on a date is asked on the step's own side of it.
        if date is not None or (last and stepper.equation.marks):
            t[-1] -= nudge
        if first - 1 in grid.dates or (not first and stepper.equation.marks):
            t[0] += nudge
        slots = buffer.unbind()
        times = t.unbind()
        pairs = buffer[1:].view(branches, k, paths, dim).unbind(1)
        if out is None or point is None:
            slots[0].copy_(x if point is None else point.x)
        points = [point or stepper.steer(times[0], slots[0])]
        lengths = []
        landings = []
        for j in range(k):
            clock.check()
            point = points[-1]
            h = grid.lengths[first + j] if grid.pace is None else grid.pace(point)
            stepper = stepper.with_step(h)
            own = key._replace(first_step=key.first_step + first + j)
            noise = own if draws is None else draws(own, 1)
            if stepper.moves_ends:
                landings.append(stepper.land(point, stepper.advance(point, noise), own, origin))
                pairs[j].copy_(landings[-1].x)
            else:
                stepper.advance(point, noise, pairs[j])
            lengths.append(h)
            point = stepper.steer(times[j + 1], slots[j + 1], last and j == k - 1)
            points.append(point)
        ends = buffer[1:].view(branches, k * paths, dim)
        final = last and (k == 1 or torch.ones_like(times[0], dtype=torch.bool))
        h = _step_column(lengths, grid.times[first : first + k + 1].expand_as(t))
        if landings:
            columns = zip(*(each[1:] for each in landings), strict=True)
            extras = [None if parts[0] is None else torch.cat(parts, 1) for parts in columns]
            landing = Landing(ends, *extras)
        else:  # A discount moves no path, so all the steps get it at once.
            before = Point(t[:-1].flatten(0, 1), buffer[:k].flatten(0, 1))
            landing = stepper.with_step(h).land(before, ends, key)
        segment = Segment(first, t, buffer[: k + 1], h, lengths, landing, points, final)
        if isinstance(stepper.guide, JustBefore):
            segment.date = date
            segment.passage = stepper.guide.passage(slots[1].clone())
            point = None
            x = segment.passage.x
        yield segment


def _step_column(lengths: list[Any], t: Tensor) -> Step:
    if isinstance(lengths[0], Tensor):
        return torch.cat(lengths)
    return lengths[0] if len(set(lengths)) == 1 else t.diff(dim=0).flatten(0, 1)
