"""What the jumps of a terminal function add to the gradient of its mean over a path's last step.

Autograd gives such a function its slope between the jumps, which for a digital payoff is 0. The
rest is found without differentiating it. The step's noise is split into one direction θ and all
others. Along θ the mean is an integral against the normal density φ, so a jump of size Δ at r adds
Δ·φ(r)·N to the gradient. N is the normal of the jump's surface, scaled so that N·σθ√h = 1. It is
measured by finding the same jump on a few parallel lines.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .. import ops
from .guide import differentiate
from .residuals import Residuals
from .stepper import Point, Stepper

_REACH = 4.0  # standard deviations of the noise, to either side, within which jumps are looked for
_INTERVALS = 8  # of that line, in each of which one jump can be found
_SECTIONS, _ROUNDS = 8, 4  # Each round cuts an interval into so many parts, and keeps one.
_PARALLELS = 4  # lines that measure a normal
_OFFSET = 0.05  # their distance, in steps of the noise
_LASTING = 0.3  # A jump keeps this share of its size from round to round. A kink keeps less.


class _Jumps(NamedTuple):
    """Each is (k,): the line on which it lies, its place there, and the function's change."""

    lines: Tensor
    places: Tensor
    sizes: Tensor


def _locate(
    function: Callable[[Tensor], Tensor],
    origins: Tensor,
    directions: Tensor,
    signs: Tensor | None = None,
) -> _Jumps:
    """The largest jump on each of the lines origin + r·direction, for r from 0 to 1, if it has one.

    With the (n,) `signs`, only a jump of that sign counts.
    """
    lines = torch.arange(len(origins), device=origins.device)
    places = sizes = torch.zeros_like(origins[:, 0])
    marks = torch.arange(_SECTIONS + 1).to(origins)
    width = 1.0
    for _ in range(_ROUNDS):
        if not len(lines):
            break
        width /= _SECTIONS
        r = places[:, None] + width * marks
        points = torch.addcmul(origins[lines, None], r[..., None], directions[lines, None])
        changes = function(points.flatten(0, 1)).view(r.shape).diff().nan_to_num(0, 0, 0)
        changes = changes - changes.median(1, keepdim=True).values  # without the smooth part
        scores = changes.abs() if signs is None else signs[lines, None] * changes
        score, section = scores.max(1)
        kept = score > _LASTING * sizes.abs()
        lines = lines[kept]
        places = (places + width * section)[kept]
        sizes = changes.gather(1, section[:, None])[kept, 0]
    return _Jumps(lines, places + width / 2, sizes)


def _normals(
    function: Callable[[Tensor], Tensor],
    points: Tensor,
    along: Tensor,
    signs: Tensor,
    guesses: Tensor,
    offsets: Tensor,
) -> Tensor:
    """(k, d): unbiased samples of N at points on a jump, whose noise falls as the `guesses` of it
    improve. The (k, parallels, d) `offsets` have random signs."""
    expected = (guesses[:, None] * offsets).sum(2, keepdim=True)
    origins = points[:, None] + offsets - (expected + 0.5) * along[:, None]
    along, signs = (each.repeat_interleave(_PARALLELS, 0) for each in (along, signs))
    found = _locate(function, origins.flatten(0, 1), along, signs)
    surprises = torch.zeros_like(signs).index_put((found.lines,), 0.5 - found.places)
    return guesses + (surprises.view_as(expected) / offsets).mean(1)


def jump_gradients(stepper: Stepper, part: Residuals, key: ops.Key, spread: Tensor) -> Tensor:
    """(n, d): what to add to the derivative of the residual of a walk's last step.

    `key` is that of the walk, and `spread` the (1, d) unit of each coordinate.
    """
    segment = part.segment
    point = part.before.map(lambda column: column[-segment.x.shape[1] :])
    last = stepper.with_step(segment.lengths[-1])
    return differentiate(lambda x: jump_potential(last, point._replace(x=x), key, spread), point.x)[
        1
    ]


def jump_potential(stepper: Stepper, live: Point, key: ops.Key, spread: Tensor) -> Tensor:
    """(n, 1), of which only the derivatives count. They are what the jumps add to those of the mean
    over a step from the `live` points to the horizon."""
    with torch.no_grad():
        found = _weigh_jumps(stepper, live.map(Tensor.detach), key, spread)
    potential = torch.zeros_like(live.t)
    if found is None:
        return potential
    rows, xi, forces = found
    held = replace(stepper, feedback=False, antithetic=False)
    start = live.map(lambda column: column[rows])
    landing = held.land(start, held.advance(start, xi), key)
    terms = (landing.x[0] * forces).sum(1, keepdim=True) * landing.weights()[0][0].detach()
    return potential.index_add(0, rows, terms)


def _weigh_jumps(
    stepper: Stepper, point: Point, key: ops.Key, spread: Tensor
) -> tuple[Tensor, Tensor, Tensor] | None:
    """For each jump that is found: its point's row, the noise that leads to it, and Δ·φ(r)·N."""
    equation = stepper.equation
    diffusion = equation.dynamics.diffusion
    paths = len(point.x)
    h = float(stepper.h)
    held = replace(stepper, feedback=False, antithetic=False)
    key = key._replace(paths=paths, purpose=key.purpose + ops.Purpose.CUBATURE)
    # Any θ gives the same mean. The one along which v̂ changes most crosses the jumps best.
    slope = stepper.guide.value_and_gradient(point.t, point.x)[1]
    theta = diffusion.transposed(point.t, point.x, point.a, slope)
    theta = (theta / theta.norm(dim=1, keepdim=True)).nan_to_num(0, 0, 0)
    xi = ops.noise(point.x, diffusion.noise_dim, key)
    xi = xi - (xi * theta).sum(1, keepdim=True) * theta
    centres = held.advance(point, xi)[0]
    along = (held.advance(point, xi + theta)[0] - held.advance(point, xi - theta)[0]) / 2
    length = 2 * _REACH / _INTERVALS
    begins = length * torch.arange(_INTERVALS).to(xi) - _REACH
    origins = torch.addcmul(centres[:, None], begins[:, None], along[:, None]).flatten(0, 1)
    jumps = _locate(equation.terminal, origins, length * along.repeat_interleave(_INTERVALS, 0))
    if not len(jumps.lines):
        return None
    rows = jumps.lines // _INTERVALS
    r = (begins[jumps.lines % _INTERVALS] + length * jumps.places)[:, None]
    guesses = (slope / (slope * along).sum(1, keepdim=True)).nan_to_num(0, 0, 0)
    signs = ops.noise(point.x, _PARALLELS * equation.dim, key._replace(first_step=1, jump=1.0))
    offsets = _OFFSET * math.sqrt(h / equation.horizon) * spread * signs.view(paths, _PARALLELS, -1)
    normals = _normals(
        equation.terminal,
        torch.addcmul(centres[rows], r, along[rows]),
        along[rows],
        jumps.sizes.sign(),
        guesses[rows],
        offsets[rows],
    )
    weights = jumps.sizes[:, None] * (-r.square() / 2).exp() / math.sqrt(2 * math.pi)
    return rows, xi[rows] + r * theta[rows], weights * normals
