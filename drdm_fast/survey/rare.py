"""Looks at the terminal function where random paths all but never go.

A path that a steady noise pulls by z standard deviations stands for a chance of about exp(−z²/2).
That shows the tails. Chords between the ends of random paths, sampled finely, show thin spikes.
"""

import math

import torch
from torch import Tensor

from .. import clock
from ..errors import InputError
from ..paths.guide import StandIn
from ..paths.stepper import Stepper
from ..problems.equation import Equation
from ..problems.traits import Rarity
from .pilot import Pilot

_LINES = 16  # noises that are pulled along one by one, beside all of them together
_REACH = 9  # the largest z
_COORDINATES = 2**20  # in all points along the lines
_CHORD_COORDINATES = 2**22  # the same along the chords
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


def _along_tails(pilot: Pilot) -> tuple[Tensor, Tensor]:
    """(lines, n): the terminal function at the ends of pulled paths, and the chance of each."""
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
    values = equation.terminal(points).view(len(directions), -1)
    return values, chances.expand_as(values)


def _along_chords(pilot: Pilot) -> tuple[Tensor, Tensor]:
    """The same for one line, which joins the ends of the pilot's paths. It crosses any thin layer
    among them many times."""
    ends = pilot.x[-1]
    parts = max(1, _CHORD_COORDINATES // ends.numel())
    shares = (torch.arange(parts).to(ends)[:, None, None] + 0.5) / parts
    chunks = shares.split(max(1, _COORDINATES // ends.numel()))
    terminal = pilot.equation.terminal
    values = torch.cat([terminal(ends.lerp(ends.roll(1, 0), s).flatten(0, 1)) for s in chunks]).T
    return values, values.new_tensor(1 / values.numel()).double().expand_as(values)


def _rarity(pilot: Pilot, values: Tensor, chances: Tensor, rarest: float) -> Rarity:
    """Of the values on any one line that are unlike the pilot's. The furthest off count, as far as
    their chances together stay below `rarest`."""
    seen = pilot.equation.terminal(pilot.x[-1])
    sizes = (values.nan_to_num(0) - seen.median()).abs()
    unlike = sizes > _OUTLYING * (seen.max() - seen.min())
    (columns,) = unlike.any(0).nonzero().T
    sizes, order = (sizes[:, columns].double() * unlike[:, columns]).sort(descending=True)
    chances = chances[:, columns].gather(1, order) * (sizes > 0)
    counted = chances * (chances.cumsum(1) < rarest)
    unseen, line = (sizes * counted).sum(1).max(0)
    size = max(float(seen.abs().mean()), float(pilot.values[0].abs().mean()))
    size = max(size, float((sizes * chances).sum(1).max()))
    return Rarity(float(unseen) / size if size else 0.0, float(counted[line].sum()))


def rarities(pilot: Pilot) -> tuple[Rarity, ...]:
    """The parts of the value that come from a tail and from a spike, which paths could miss."""
    try:
        tail = _rarity(pilot, *_along_tails(pilot), _RARE)
        return tail._replace(chance=0.0), _rarity(pilot, *_along_chords(pilot), math.inf)
    except InputError:  # A function may refuse points that no path reaches.
        return ()
