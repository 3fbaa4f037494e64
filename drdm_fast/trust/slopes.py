"""Samples of the errors of v̂ and of ∇v̂ at some points of one time, in the user's terms.

Paths carry the error of the whole gradient where autograd can follow them. Elsewhere, the same
paths from two points on either side give it in one random direction. That differentiates nothing,
so it serves edges, exercise and data without gradients alike.
"""

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..model.model import Model
from ..paths.labels import label_paths, plain
from .simulator import Simulator

_ELEMENTS = 2**21  # coordinates of the paths whose gradients are carried back at a time, on a CPU
# Of the way to either side of a point: where v̂'s slope at the point is taken. Rounding would show
# in a shorter one.
_CLOSE = 1 / 32


class Place(NamedTuple):
    """The (n, d) points of one time, and a random step to either side of each.

    Attributes:
        above, below: where the step leads, forward and back, within the domain.
        spread: (1, d), the unit in which each coordinate is measured.
        length: of each coordinate's step, in that unit.
        late: it is so near the horizon that differences cost little. They then also show any jump
            of the data that the survey missed.
    """

    t: float
    x: Tensor
    step: Tensor
    above: Tensor
    below: Tensor
    spread: Tensor
    length: float
    late: bool

    def times(self) -> Tensor:
        return torch.full_like(self.x[:, :1], self.t)


class Samples(NamedTuple):
    """(n, k) of the value's error, and (n, k, d or 1) whose mean's square is that of the
    gradient's."""

    values: Tensor
    slopes: Tensor


def shown(simulator: Simulator, t: float, x: Tensor) -> Tensor:
    """(n,): v̂ as the user gets it."""
    zero = 0 * x[:, 0]
    return simulator.outward(t, x, zero, zero)[0]


def carries_gradients(simulator: Simulator) -> bool:
    equation = simulator.equation
    moved_by_v = equation.dynamics.reads_argument and not equation.control_dim
    plain_paths = equation.finite_horizon and not (
        equation.interrupted or equation.events or equation.joint
    )
    sloped = simulator.traits.differentiable or simulator.traits.terminal_jumps
    return plain_paths and sloped and not moved_by_v


def sample_errors(simulator: Simulator, place: Place, pairs: int, key: ops.Key) -> Samples:
    """From so many pairs of mirrored paths at each point. All ranks must call it."""
    for_jumps = place.late and not simulator.traits.terminal_jumps
    draw = _by_adjoint if carries_gradients(simulator) and not for_jumps else _by_differences
    return draw(simulator, place, pairs, key)


def _by_adjoint(simulator: Simulator, place: Place, pairs: int, key: ops.Key) -> Samples:
    model = simulator.model
    stepper = plain(simulator.stepper)
    if simulator.traits.terminal_jumps:
        stepper = dataclasses.replace(stepper, jump_spread=place.spread)
    grid = simulator.grid(place.t, simulator.fine)
    x = place.x.repeat_interleave(2 * pairs, 0)
    size = 2 * max(1, ops.chunk_size(_ELEMENTS, x.device) // (2 * len(grid) * x.shape[1]))
    simulator.steps_taken += 2 * len(grid) * len(x)

    def errors(first: int) -> Tensor:
        own = key._replace(mirror=True, first_path=first)
        labels = label_paths(stepper, grid, x[first : first + size], own, gains=True)
        assert labels.gradient_errors is not None
        return torch.cat([labels.errors[0], labels.gradient_errors[0]], 1)

    both = simulator.world.shared("estimating the error", range(0, len(x), size), errors)
    both = both.to(x.device).view(len(place.x), pairs, 2, -1).mean(2)
    t = place.times()
    value, gradient = model.value_and_gradient(t, place.x)
    shift = 0 * t + model.shift(t, value)
    tilt = model.shift(t, value + 1) - shift  # The closing correction is linear in v̂.
    values = both[..., :1] - shift[:, None]
    slopes = both[..., 1:] - (tilt * gradient)[:, None]
    if model.blueprint.logarithmic:
        factor = (value + shift).exp()[:, None]
        slopes = factor * (slopes + values * gradient[:, None])
        values = factor * values
    return Samples(values[..., 0], slopes * place.spread)


def sample_values(simulator: Simulator, t: float, x: Tensor, pairs: int, key: ops.Key) -> Tensor:
    """`Samples.values` alone, which cost less."""
    samples = simulator.samples(t, x, pairs, key)
    mean = samples.mean(1)
    # A change of this size tells by how much the user's terms scale the noise.
    unit = samples.std(1).clamp(min=1e-30)
    error, noise = simulator.outward(t, x, mean, unit)[1]
    return error[:, None] + (samples - mean[:, None]) * (noise / unit)[:, None]


def _by_differences(simulator: Simulator, place: Place, pairs: int, key: ops.Key) -> Samples:
    simulator = dataclasses.replace(simulator, in_step=True)
    sides = place.above, place.below
    above, below = (sample_values(simulator, place.t, x, pairs, key) for x in sides)
    change = above - below
    if simulator.equation.edge is not None:
        change = change + _roughness(simulator, place)[:, None]
    return Samples((above + below) / 2, change[..., None] / (2 * place.length))


def _roughness(simulator: Simulator, place: Place) -> Tensor:
    """(n,): the slope that v̂'s changes from side to side point to, less that at the point itself.

    The noise leaves v smooth over so short a way. But beside an edge v̂ can bend in a thinner layer,
    and that is an error of its gradient which the two sides do not show.
    """
    wrap = simulator.equation.wrap
    # The steps as an edge cuts them short, without the leap across a period.
    up = place.step + (place.above - wrap(place.x + place.step))
    down = -place.step + (place.below - wrap(place.x - place.step))

    def change(share: float) -> Tensor:
        above, below = (shown(simulator, place.t, wrap(place.x + share * to)) for to in (up, down))
        return (above - below) / share

    # A step that is cut short is lopsided, so that v's own curvature shows in it.
    return change(1.0).lerp(change(0.5), 2 * (1 - _CLOSE)) - change(_CLOSE)


def differences_from(simulator: Simulator, other: Model, place: Place) -> Samples:
    """Those between two models, as two samples without noise."""
    theirs = simulator.of_model(other)
    above, here, below = (
        (shown(simulator, place.t, x) - shown(theirs, place.t, x))[:, None].expand(-1, 2)
        for x in (place.above, place.x, place.below)
    )
    return Samples(here, (above - below)[..., None] / (2 * place.length))
