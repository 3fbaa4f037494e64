"""Samples of v̂'s error, and of its gradient's, from the residuals along fresh paths."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .. import ops
from .adjoint import calm_last_step, gradient_errors
from .discontinuity import jump_gradients
from .grid import Grid
from .interrupted import interrupted_gradient_errors
from .residuals import Residuals, accumulate_backward, residuals
from .stepper import Stepper
from .walk import Draws

_MOST_GROWTH = 6.0  # in training, the logarithm of the most by which a path may amplify an error
_MOST_LAPS = 256  # times that a path without a horizon may repeat its grid of steps
INFINITE_HORIZON_LAPS = 4  # the same with an infinite horizon, where the rest is extrapolated
_SLOWEST = 1e-6  # the least share of the weight that such a lap is taken to use up
_MOST_GROWING = 8  # times as long as the discount alone would take, for which such a path may count
_FEWEST_TO_REGRESS = 128  # paths in each half of a batch, for a control variate to be fitted
_LEFT_OUT = 0.02  # laps end once this share of all paths' weight is left, and so of the error
_SPENT = 1e-3  # the weight below which such a path is not followed further


class Labels(NamedTuple):
    """Points with v̂ and samples of its error, each (steps + 1, paths, ·)."""

    x: Tensor
    values: Tensor
    errors: Tensor
    gains: Tensor  # (steps, paths, 1): γ, the share of a step's later error that reaches its start
    gradients: Tensor | None = None
    gradient_errors: Tensor | None = None


def label_paths(
    stepper: Stepper,
    grid: Grid,
    start: Tensor,
    key: ops.Key,
    gains: bool,
    trace_decay: float = 1.0,
    out: Tensor | None = None,
) -> Labels:
    """The paths go into `out`. Without it they are kept with their mirror images, for gradients."""
    segments = []
    columns = []
    interrupted = stepper.equation.interrupted or not grid.terminal
    sloped = out is None and not interrupted
    for part in residuals(stepper, grid, start, key, gains, out, sloped=sloped):
        columns.append((part.before.v.view(part.r.shape), part.r, part.log_gain, part.carry))
        segments += [part] * (out is None)
    values, r, log_gain, carry = (
        None if parts[0] is None else torch.cat(parts) for parts in zip(*columns, strict=True)
    )
    assert values is not None and r is not None
    change = None
    if stepper.last_probes:
        calmer, change = calm_last_step(stepper, part, key)
        r[-1] += calmer
    if stepper.jump_spread is not None and sloped:
        jumps = jump_gradients(stepper, part, key, stepper.jump_spread)
        change = jumps if change is None else change + jumps
    gain = torch.ones_like(r) if carry is None else carry
    if log_gain is not None:
        root = (log_gain.clamp_(max=_MOST_GROWTH / len(grid)) / 2).exp_()
        r = r * root
        gain = gain * root.square()
    last = part.after.v[None, -len(start) :]
    decay = trace_decay * gain
    values = torch.cat([values, last])
    errors = torch.cat([accumulate_backward(r, decay.clone()), 0 * last])
    if out is not None:
        return Labels(out[: len(grid) + 1], values, errors, gain)
    x = torch.cat([*(each.segment.x[:-1] for each in segments), part.segment.x[-1:]])
    if interrupted:
        slopes = interrupted_gradient_errors(stepper, segments, key, decay, errors)
        return Labels(x, values, errors, gain, *slopes)
    return Labels(x, values, errors, gain, *gradient_errors(stepper, segments, key, decay, change))


def pull_back(cotangent: Tensor, gains: Tensor, trace_decay: float) -> Tensor:
    """The gradient of Σ cotangentₙ·eₙ in v̂(tₙ, Xₙ), for the errors e of all times but the last.

    A change of v̂ changes eₙ by δeₙ = −δv̂ₙ + γₙ·(δv̂ₙ₊₁ + λ·δeₙ₊₁), on average over the step's ξ.
    """
    arriving = torch.cat([gains[:-1].flip(0), gains[:1]])  # γₙ₋₁, latest first; the last is unused
    carried = accumulate_backward(cotangent.flip(0), trace_decay * arriving).flip(0)
    grad = -cotangent
    grad[1:] += (1 - trace_decay) * gains[:-1] * carried[:-1]
    return grad


def weigh_segments(
    segments: Iterable[Residuals], stopping: bool = True
) -> Iterator[tuple[Residuals, Tensor]]:
    """Each segment with r·√γ in r's place, and the (k + 1, n, 1) weights of the errors at its
    times.

    Without `stopping`, paths pass up every chance to exercise.
    """
    weight = None
    for part in segments:
        root = torch.ones_like(part.r) if part.log_gain is None else (part.log_gain / 2).exp()
        keep = None if stopping else part.segment.onward
        carry = part.carry if stopping else None if keep is None else keep.view(root.shape)
        onward = root.square() if carry is None else root.square() * carry
        first = torch.ones_like(root[:1]) if weight is None else weight[-1:]
        weight = torch.cat([first, onward]).cumprod(0)
        yield part._replace(r=root * part.r), weight


def _reduce_variance(
    segments: Iterable[Residuals], stepper: Stepper, key: ops.Key, draws: Draws | None, alike: int
) -> Iterator[Residuals]:
    """The segments, with the part of each residual that follows ξᵢ² − 1 taken out. That is most of
    its noise.

    Each half of the paths gets the coefficients that the other shows, so the mean stays as it is.
    """
    noise_dim = stepper.equation.dynamics.diffusion.noise_dim
    for part in segments:
        steps, paths, _ = part.r.shape
        half = part.r.shape[1] // (4 * alike) * 2 * alike
        if stepper.cubature or half < alike * max(_FEWEST_TO_REGRESS, 4 * noise_dim):
            yield part
            continue
        own = key._replace(paths=paths, first_step=key.first_step + part.segment.first)
        xi = ops.noise(part.before.x, noise_dim, own) if draws is None else draws(own, steps)
        excess = xi.square_().sub_(1).view(steps, paths, -1)
        halves = list(
            zip(*(c.split([half, paths - half], 1) for c in (part.r, excess)), strict=True)
        )
        calm = []
        for (r, terms), (other_r, other_terms) in zip(halves, halves[::-1], strict=True):
            each = other_terms.mT @ (other_r - other_r.mean(1, keepdim=True)) / (2 * half)
            # Few paths can tell only what all coordinates share.
            trusted = each.mean(1, keepdim=True).lerp(each, half / (half + 16 * noise_dim * alike))
            calm.append(r - terms @ trusted)
        yield part._replace(r=torch.cat(calm, 1))


def _infinite_horizon_errors(stepper: Stepper, grid: Grid, x: Tensor, key: ops.Key) -> Tensor:
    """`path_errors` for an infinite horizon, where paths cannot be followed to their end.

    They are followed for a few laps of the grid. The error that is still to come is measured by the
    weighted size of v̂, which may grow nearly as fast as the weights fall. Beyond the last lap,
    each is taken to repeat the one before, smaller by the same ratio.
    """
    total = x.new_zeros(len(x), 1)
    share = x.new_ones(len(x), 1)
    first = left = stepper.guide.value(total, x).abs().sum()
    for _ in range(INFINITE_HORIZON_LAPS):
        lap = 0 * total
        before = left
        earlier = share.sum()
        for part, weight in weigh_segments(
            _reduce_variance(residuals(stepper, grid, x, key, True), stepper, key, None, 1)
        ):
            lap += share * (weight[:-1] * part.r).sum(0)
        total = total + lap
        share = share * weight[-1]
        x = part.segment.x[-1]
        left = (share * part.after.v[-len(x) :]).abs().sum()
        if not (left > _LEFT_OUT * first or share.mean() > _LEFT_OUT):
            break
        key = key._replace(first_step=key.first_step + len(grid))
    fading = (share.sum() / earlier).nan_to_num(0)
    ratio = (left / before).nan_to_num(0).clamp(min=fading).minimum(fading ** (1 / _MOST_GROWING))
    return total + lap * ratio / (1 - ratio).clamp(min=_SLOWEST)


def path_errors(
    stepper: Stepper,
    grid: Grid,
    x: Tensor,
    key: ops.Key,
    alike: int = 1,
    in_step: bool = False,
    left_out: float = _LEFT_OUT,
) -> Tensor:
    """(n, 1): for each point, one path's sample of v − v̂ there.

    With a horizon, each run of `alike` rows may share one path's noise. Without one, paths that
    have ended are dropped, unless each row must stay `in_step` with that of another call. They
    are followed until the share `left_out` of their weight is left.
    """

    def shared(own: ops.Key, steps: int) -> Tensor:
        paths = len(x) // alike
        noise_dim = stepper.equation.dynamics.diffusion.noise_dim
        own = own._replace(paths=paths, first_path=own.first_path // alike)
        return ops.noise(x.new_empty(steps * paths, 1), noise_dim, own).repeat_interleave(alike, 0)

    if stepper.equation.infinite_horizon:
        return _infinite_horizon_errors(stepper, grid, x, key)
    draws = shared if alike > 1 else None
    stepper = replace(stepper, alike=alike)
    total = x.new_zeros(len(x), 1)
    share = x.new_ones(len(x), 1)
    rows = torch.arange(len(x), device=x.device)
    for _ in range(_MOST_LAPS):
        segments = residuals(stepper, grid, x, key, gains=True, draws=draws)
        for part, weight in weigh_segments(_reduce_variance(segments, stepper, key, draws, alike)):
            total[rows] += share * (weight[:-1] * part.r).sum(0)
            if grid.terminal and not weight[-1].max() > _SPENT / 10:
                break
        share = share * weight[-1]
        going = (share[:, 0] > _SPENT) | in_step
        if grid.terminal or not share.sum() > left_out * len(total):
            break
        rows = rows[going]
        share = share[going]
        x = part.segment.x[-1, going]
        key = key._replace(first_step=key.first_step + len(grid), mirror=False)
    return total


def plain(stepper: Stepper) -> Stepper:
    """The stepper as gradients along paths need it. It has the steps ±ξ in place of a cubature,
    and residuals for the steps that are really taken."""
    feedback = stepper.feedback or stepper.renewed
    return replace(stepper, cubature=False, antithetic=True, renewed=False, feedback=feedback)
