"""Residuals along a walk, evaluated for a segment of many steps at once."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .. import ops
from .cubature import mean_residual
from .grid import Grid
from .guide import differentiate
from .stepper import Point, Stepper
from .walk import Draws, Segment, walk

_GAIN_EVERY = 4  # steps between measurements of ∂r/∂v through the dynamics, which cost two steps


def _join(t: Tensor, x: Tensor, points: Sequence[Point]) -> Point:
    columns = zip(*(point[2:] for point in points), strict=True)
    fields = (c[0] if c[0] is None or len(c) == 1 else torch.cat(c) for c in columns)
    return Point(t.flatten(0, 1), x.flatten(0, 1), *fields)


def with_slopes(stepper: Stepper, segment: Segment) -> Segment:
    """The segment with v̂ and ∇v̂ at its ends. At the horizon they are the terminal function's."""
    ends = segment.landing.x
    points = segment.points[1:]
    known = int(points[0].gradient is not None)  # branches that the walk has evaluated
    t = segment.t[1:].flatten(0, 1).repeat(len(ends) - known, 1)
    values, slopes = stepper.guide.value_and_gradient(t, ends[known:].flatten(0, 1))
    if known:
        values = torch.cat([*(point.v for point in points), values])
        slopes = torch.cat([*(point.gradient for point in points), slopes])  # type: ignore[list-item]
    values = values.view(len(ends), -1, 1)
    slopes = slopes.contiguous().view(ends.shape)
    if segment.final is not False:
        last = slice(-segment.x.shape[1], None)
        x = ends[:, last].flatten(0, 1)
        g, exact = differentiate(stepper.equation.terminal, x)
        slopes[:, last] = exact.view(len(ends), -1, x.shape[1])
        values[:, last] = g.view(len(ends), -1, 1)
    return replace(segment, values=values, slopes=slopes)


def evaluate_segments(
    stepper: Stepper, segments: Iterable[Segment]
) -> Iterator[tuple[Segment, Point, Point]]:
    """Each segment with the whole points at which its steps begin, and those at which they end."""
    last = None
    for segment in segments:
        paths = segment.x.shape[1]
        before = first = last or stepper.complete(segment.points[0])
        ends = _join(segment.t[1:], segment.x[1:], segment.points[1:])
        ends = ends if segment.values is None else ends._replace(v=segment.values[0])
        after = stepper.toward(segment.date).complete(ends, segment.final)
        last = after if segment.date is None else None
        if len(segment) > 1:
            middle, last = after.map(lambda c: c[:-paths]), after.map(lambda c: c[-paths:])  # noqa: B023
            before = _join(segment.t[:-1], segment.x[:-1], [first, middle])
        yield segment, before, after


class Residuals(NamedTuple):
    """The error v − v̂ obeys eₙ = E[√γₙ·rₙ + γₙ·carryₙ·eₙ₊₁]. Columns are (k, n, 1)."""

    segment: Segment
    before: Point
    after: Point
    r: Tensor
    log_gain: Tensor | None  # log γ = ∂r/∂v, where it was asked for and is not 0
    carry: Tensor | None  # the weight with which the path goes on, where that need not be 1


def residuals(
    stepper: Stepper,
    grid: Grid,
    x: Tensor,
    key: ops.Key,
    gains: bool,
    out: Tensor | None = None,
    draws: Draws | None = None,
    sloped: bool = False,
) -> Iterator[Residuals]:
    """If they are `sloped`, the segments come `with_slopes`."""
    equation = stepper.equation
    key = key._replace(paths=len(x))
    gain = None
    gains &= not equation.control_dim
    walker = replace(stepper, antithetic=False) if stepper.cubature else stepper
    segments = walk(walker, grid, x, key, out, draws)
    if sloped:
        segments = (with_slopes(stepper, segment) for segment in segments)
    for segment, before, after in evaluate_segments(stepper, segments):
        each = stepper.toward(segment.date).with_step(segment.h)
        shape = (len(segment), len(x), 1)
        if stepper.cubature:
            r = mean_residual(
                each, before, key._replace(first_step=key.first_step + segment.first), segment.final
            )
        else:
            r = each.arrive(before, segment.landing, segment.final, after, segment.values)
        if gains and equation.dynamics.reads_argument:
            gain = _sparse_gains(each, segment, before, key, gain)
        elif gains and equation.source.reads_argument:
            gain = each.sensitivity(before, key).view(shape)
        carry = torch.ones_like(r) if segment.onward is None and grid.dates else segment.onward
        if equation.exercise is not None:
            taken = equation.exercise.taken(equation.exercise.offer(after.t, after.x), after.v)
            held = (~taken).to(r.dtype)
            carry = held if carry is None else carry * held
        carry = None if carry is None else carry.view(shape)
        yield Residuals(segment, before, after, r.view(shape), gain, carry)


def _sparse_gains(
    stepper: Stepper, segment: Segment, before: Point, key: ops.Key, earlier: Tensor | None
) -> Tensor:
    """∂r/∂v at every few steps, held in between. It changes slowly along a path."""
    skipped = -segment.first % _GAIN_EVERY
    paths = segment.x.shape[1]
    parts = [earlier[-1:].expand(skipped, -1, -1)] if earlier is not None and skipped else []
    if skipped < len(segment):

        def sparse(column: Tensor) -> Tensor:
            return column.unflatten(0, (-1, paths))[skipped::_GAIN_EVERY].flatten(0, 1)

        h = sparse(segment.h) if isinstance(segment.h, Tensor) else segment.h
        key = key._replace(first_step=key.first_step + segment.first + skipped)
        measured = stepper.with_step(h).sensitivity(before.map(sparse), key)
        parts.append(measured.view(-1, paths, 1).repeat_interleave(_GAIN_EVERY, 0))
    return torch.cat(parts)[: len(segment)]


def accumulate_backward(r: Tensor, decay: Tensor) -> Tensor:
    """eₙ = rₙ + decayₙ·eₙ₊₁ along the first axis. It overwrites its arguments."""
    if r[0].numel() > 2**12:
        for n in reversed(range(len(r) - 1)):
            r[n].addcmul_(decay[n], r[n + 1])
        return r
    shift = 1
    while shift < len(r):  # log₂(steps) passes, where calls cost more than arithmetic
        r[:-shift] += decay[:-shift] * r[shift:]
        decay[:-shift] = decay[:-shift] * decay[shift:]
        shift *= 2
    return r
