"""Looks at the terminal function where random paths all but never go.

A path that a steady noise pulls by z standard deviations stands for a chance of about exp(−z²/2).
"""

import math

import torch
from torch import Tensor

from .. import clock
from ..errors import InputError
from ..paths.guide import StandIn
from ..paths.stepper import Stepper
from ..problems.equation import Equation
from .pilot import Pilot

_LINES = 16  # noises that are pulled along one by one, beside all of them together
_REACH = 9  # the largest z
_COORDINATES = 2**20  # in all points along the lines
_OUTLYING = 3.0  # times the range of the pilot's values, beyond which a value is unlike them
_RARE = 2e-5  # the chance below which no check's paths can be counted on to meet something
_TIMES = 16  # intervals between the times at which points are kept
_MOST_SUBSTEPS = 16  # in one of them


def pulled_paths(equation: Equation, x: Tensor, xi: Tensor, stiffness: float) -> Tensor:
    """(times, n, d): from x, under the steady noise xi. They stop before they overflow. One whose
    steps turn unstable says nothing, and stays at its start."""
    every = min(_MOST_SUBSTEPS, 1 + int(stiffness / _TIMES))
    steps = every * _TIMES
    h = equation.horizon / steps
    stepper = Stepper(equation, StandIn(equation), h)
    points = [x]
    move = 0 * x
    unstable = move != 0
    for step in range(steps):
        clock.check()
        t = equation.full(len(x), (step + 0.5) * h)
        y = equation.confine(stepper.advance(stepper.steer(t, x), xi / math.sqrt(steps))[0])
        y = torch.where(y.isfinite().all(1, keepdim=True), y, x)
        unstable |= (
            ((y - x) * move < 0)
            & ((y - x).abs() > move.abs())
            & ((y - x).abs() > (x - points[0]).abs())
        )
        move = y - x
        x = y
        points += [x] * ((step + 1) % every == 0)
    return torch.where(unstable.any(1, keepdim=True), points[0], torch.stack(points))


def _unseen_share(pilot: Pilot) -> float:
    equation = pilot.equation
    q = equation.dynamics.diffusion.noise_dim
    like = pilot.starts
    directions = torch.cat(
        [torch.eye(q).to(like)[:: -(-q // _LINES)], like.new_full((1, q), q**-0.5)]
    )
    pulls = torch.arange(-_REACH, _REACH + 1).to(like)
    xi = (directions[:, None] * pulls[:, None]).flatten(0, 1)
    x = equation.confine(like.mean(0, keepdim=True)).repeat(len(xi), 1)
    ends = pulled_paths(equation, x, xi, pilot.traits.stiffness)[-1].unflatten(
        0, (len(directions), -1)
    )
    parts = max(1, _COORDINATES // ends.numel())
    shares = (torch.arange(parts).to(like)[:, None] + 0.5) / parts
    points = equation.confine(ends[:, :-1, None].lerp(ends[:, 1:, None], shares).flatten(0, 2))
    chances = (-(pulls[:-1, None] + shares.T).double().square().flatten() / 2).softmax(0)
    values = equation.terminal(points).double().nan_to_num(0).view(len(directions), -1)
    seen = equation.terminal(pilot.x[-1]).double()
    unlike = (values - seen.median()).abs() > _OUTLYING * (seen.max() - seen.min())
    # On each line, the values that are furthest off, as far as they are rare together.
    sizes, order = ((values - seen.median()).abs() * unlike).sort(descending=True)
    chances = chances[order]
    unseen = (sizes * chances * (chances.cumsum(1) < _RARE)).sum(1).max()
    size = max(float(seen.abs().mean()), float(pilot.values[0].abs().mean()))
    size = max(size, float((sizes * chances).sum(1).max()))
    return float(unseen) / size if size else 0.0


def unseen_share(pilot: Pilot) -> float:
    """About the share of the value that comes from a tail or a spike which paths would miss."""
    try:
        return _unseen_share(pilot)
    except InputError:  # A function may refuse points that no path reaches.
        return 0.0
