"""Bounds on a value with early exercise: by following the rule, and by duality.

For any martingale M, v ≤ E max over dates of (payoff − M) (Rogers, 2002; Haugh and Kogan, 2004).
M is that of v̂, whose increments are v̂'s less the means that the residuals hold.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..paths.grid import Grid
from ..paths.labels import weigh_segments
from ..paths.residuals import residuals
from ..paths.stepper import Stepper
from .simulator import FINER, Simulator, mean_and_stderr

_PROBES = 16  # pairs of steps from each point. Noise in their mean raises the upper bound.
# Pairs of paths for the lower bound, for each path that measures the gap to the upper one. The gap
# varies less.
_PAIRS_FOR_A_PATH = 8


class Bounds(NamedTuple):
    """lower ≤ v ≤ upper at each of n points, up to their Monte Carlo noise.

    Attributes:
        lower: (n,), the value of following the learned rule.
        upper: (n,), by duality.
        lower_stderr: (n,), the standard error of `lower`.
        upper_stderr: (n,), that of `upper`.
    """

    lower: Tensor
    upper: Tensor
    lower_stderr: Tensor
    upper_stderr: Tensor


def _path_gaps(stepper: Stepper, grid: Grid, x: Tensor, key: ops.Key) -> Tensor:
    """For a path from each point, by how much exercising at the best time in hindsight beats the
    learned rule, with the martingale M taken off both."""
    exercise = stepper.equation.exercise
    assert exercise is not None
    totals = []
    shortfalls = []
    stops = []
    level = torch.zeros_like(x[None, :, :1])
    for part, weight in weigh_segments(
        residuals(stepper, grid, x, key, gains=True), stopping=False
    ):
        r = part.r
        each = stepper.toward(part.segment.date).with_step(part.segment.h)
        if not stepper.cubature:
            keys = (
                key._replace(
                    purpose=ops.Purpose.BOUNDS + 1 + k,
                    first_step=part.segment.first,
                    paths=len(x),
                )
                for k in range(_PROBES)
            )
            r = torch.stack([each.step(part.before, k, part.segment.final) for k in keys]).mean(0)
            r = r.view(part.r.shape) * (1 if part.log_gain is None else (part.log_gain / 2).exp())
        offer = exercise.offer(part.after.t, part.after.x)
        excess = (offer - part.after.v).view(r.shape)
        taken = exercise.taken(offer, part.after.v).view(r.shape)
        reached = weight[1:]
        if part.segment.date is not None:  # The payoff is offered before the events.
            landed = part.segment.landing.onward
            gain = part.log_gain
            reached = (
                weight[:1] * (1 if landed is None else landed) * (1 if gain is None else gain.exp())
            )
        forgone = reached * torch.where(taken, excess, 0)  # by a path that holds on here
        level = level[-1:] + (weight[:-1] * r - forgone).cumsum(0)
        useless = offer.isinf() | ((offer == 0) & (not exercise.worthless_counts))
        totals.append(level + forgone)
        shortfalls.append(
            torch.where(useless.view(r.shape), -torch.inf, reached * excess - forgone)
        )
        stops.append(taken)
    total, shortfall, stop = map(torch.cat, (totals, shortfalls, stops))
    shortfall[-1] = 0
    stop[-1] = True
    followed = total.gather(0, stop.byte().argmax(0, keepdim=True))[0]
    return (total + shortfall).amax(0) - followed


@torch.no_grad()
def gap_samples(simulator: Simulator, t: float, x: Tensor, paths: int, key: ops.Key) -> Tensor:
    """(points, paths) samples of the upper bound less the lower one."""
    exercise = simulator.equation.exercise
    rows = max(2, simulator.chunk() // 4)
    assert exercise is not None
    grid = simulator.grid(
        t, simulator.fine if exercise.dates is None else 1
    )  # the lower bound's dates
    if not len(grid):
        return x.new_zeros(len(x), paths)
    x = simulator.equation.after_events(t, x)
    starts = x.repeat_interleave(paths, 0)
    key = key._replace(purpose=ops.Purpose.BOUNDS)

    def gaps(first: int) -> Tensor:
        own = key._replace(first_path=first)
        return _path_gaps(simulator.stepper, grid, starts[first : first + rows], own)

    samples = simulator.world.shared("bounding the value", range(0, len(starts), rows), gaps)
    return samples.to(x.device).view(len(x), paths)


def bounds(simulator: Simulator, t: float, x: Tensor, pairs: int, key: ops.Key) -> Bounds:
    """The rule's value from so many pairs of paths at each point, and that plus the gap."""
    exercise = simulator.equation.exercise
    samples = simulator.samples(t, x, pairs, key)
    assert exercise is not None
    paths = max(2, pairs // _PAIRS_FOR_A_PATH)
    gap, gap_stderr = mean_and_stderr(gap_samples(simulator, t, x, paths, key))
    value, lower = simulator.outward(t, x, *mean_and_stderr(samples))
    if exercise.dates is None:
        # Paths can exercise only on their steps, which is worth less than exercise at any time.
        # That loss is of first order in the step, so paths with longer steps show its size.
        change = (samples - simulator.samples(t, x, pairs, key, rough=True)) / (FINER - 1)
        samples = samples + change * (change.mean(1, keepdim=True) > 0)
    error, stderr = mean_and_stderr(samples)
    upper = simulator.outward(t, x, error + gap, stderr.hypot(gap_stderr))[1]
    return Bounds(value + lower.error, value + upper.error, lower.stderr, upper.stderr)
