"""Judges the rest of a solution: its gradient, its later values and its control.

Paths give samples of v − v̂ at any point. The same paths from two points on either side of it give
the error of ∇v̂ in one random direction. That differentiates nothing, so it serves payoffs that
jump, edges and exercise alike. Each coordinate is measured in units of the paths' spread in it.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..model.model import Model
from .candidate import Candidate
from .controls import compare_controls, relative_misses
from .estimate import size_beyond_noise
from .fresh import fresh_paths
from .report import QUANTITIES, Row
from .simulator import Simulator, mean_and_stderr

_TENTHS = 0, 3, 6, 9  # of the horizon: the times that are judged
_POINTS = 160  # at each of them
_COORDINATES = 2**14  # in the points of one time, at most
_STEPS = 40  # of the paths that lead to the points, at most
# From a point to either side, as a share of the spread that paths have yet to gain. A longer way
# would leave a narrow start. Where the data jump, so short a one would make differences too noisy.
_OFFSET, _OFFSET_WITH_JUMPS = 0.01, 0.15
_FIRST_PAIRS = 3  # of mirrored paths from each side of a point
_CLEAR = 5.0  # A mean square of so many standard errors needs no more paths,
_QUIET = 0.6  # nor does one whose standard error is this share of the aim, squared.
# Where ∇v̂ nearly vanishes, as it may by symmetry at a single start, its error is
# measured against this share of its size over all times.
_LEAST_SIZE = 0.25
_LEAST_VALUE = 0.01  # The same for v̂, as a share of its largest size.
_FLAT = 1e-3  # of v̂'s size: a change over the paths' spread that counts as none
_HIDDEN = 0.7  # No error is claimed to be below this share of what noise could hide.


class _Place(NamedTuple):
    """The (n, d) points of one time, and a random step to either side of each."""

    t: float
    x: Tensor
    above: Tensor
    below: Tensor
    length: float  # of each coordinate's step, in units of its spread

    def times(self) -> Tensor:
        return torch.full_like(self.x[:, :1], self.t)


def _places(simulator: Simulator, starts: Tensor, key: ops.Key) -> tuple[list[_Place], Tensor]:
    """Where fresh paths are at the judged times, and the (1, d) spread of all those points."""
    equation = simulator.equation
    count = min(_POINTS, _COORDINATES // equation.dim)
    times, points = fresh_paths(simulator.briefer(_STEPS), starts, count, parts=10)
    points = simulator.world.broadcast(torch.where(points.isfinite(), points, points[0]))
    spread = points.flatten(0, 1).std(0, keepdim=True)
    offset = _OFFSET if simulator.traits.differentiable else _OFFSET_WITH_JUMPS
    some = starts[torch.arange(count) * len(starts) // count]  # before any events at t = 0
    places = []
    for tenth in _TENTHS if equation.finite_horizon else _TENTHS[:1]:
        t = float(times[tenth, 0])
        x = equation.wrap(points[tenth]) if tenth else some
        length = offset * math.sqrt(1 - t / equation.horizon)
        signs = ops.noise(x, equation.dim, key._replace(first_step=tenth, paths=count, jump=1.0))
        step = length * spread * signs
        above = equation.confine(x + step)
        places.append(_Place(t, x, above, equation.confine(x - step), length))
    return places, spread


@dataclass
class _Errors:
    """What has been measured at one place, in the user's terms. All are (n,).

    Attributes:
        slope: the error of the derivative along the place's steps.
    """

    value: Tensor
    value_noise: Tensor
    slope: Tensor
    slope_noise: Tensor

    @property
    def least_shown(self) -> float:
        """The mean error of the value that its noise could just hide."""
        return float(self.value_noise.mean()) * (2 / len(self.value)) ** 0.25

    @property
    def square(self) -> float:
        """The mean square error of the derivative, less what noise adds to it."""
        return float((self.slope.double().square() - self.slope_noise.double().square()).mean())

    @property
    def square_noise(self) -> float:
        """The standard error that this would have if there were no error."""
        return math.sqrt(2 * float(self.slope_noise.double().pow(4).mean()) / len(self.slope))


def _shown(simulator: Simulator, t: float, x: Tensor) -> Tensor:
    zero = 0 * x[:, 0]
    return simulator.outward(t, x, zero, zero)[0]


def _gradient_size(simulator: Simulator, place: _Place, spread: Tensor) -> float:
    """The mean of |∇v̂|², in the user's terms."""
    value, gradient = simulator.model.value_and_gradient(place.times(), place.x)
    gradient = gradient * value.exp() if simulator.model.blueprint.logarithmic else gradient
    return float((gradient * spread).double().square().sum(1).nanmean())


def _by_paths(
    candidate: Candidate, place: _Place, aims: tuple[float, float], key: ops.Key
) -> _Errors:
    """Add paths until the errors are clear of the noise, or plainly below the `aims` for the value
    and for the derivative, or the candidate's allowance is spent."""
    simulator = candidate.simulator
    sides = place.above, place.below
    most = max(candidate.allowance) // (2 * len(place.x))
    samples = place.x.new_zeros(2, len(place.x), 0)
    pairs = _FIRST_PAIRS
    while True:
        own = key._replace(iteration=key.iteration + samples.shape[2])
        more = torch.stack([simulator.samples(place.t, x, pairs, own) for x in sides])
        samples = torch.cat([samples, more], 2)
        means = samples.mean(2)
        one = torch.ones_like(means[0]) * (aims[0] or 1.0)
        (above, gain), (below, other) = (
            simulator.outward(place.t, x, mean, one)[1]
            for x, mean in zip(sides, means, strict=True)
        )
        scaled = samples * (torch.stack([gain, other]) / one)[..., None]
        errors = _Errors(
            (above + below) / 2,
            mean_and_stderr(scaled.mean(0))[1],
            (above - below) / (2 * place.length),
            mean_and_stderr(scaled[0] - scaled[1])[1] / (2 * place.length),
        )
        wanted = max((_QUIET * aims[1]) ** 2, errors.square / _CLEAR)
        factor = errors.square_noise / wanted if wanted else 0.0
        if place.t and aims[0]:
            clear = _QUIET * max(aims[0], size_beyond_noise(errors.value, errors.value_noise))
            factor = max(factor, (errors.least_shown / clear) ** 2)
        done = samples.shape[2]
        pairs = int(min(1.2 * factor * done, 8 * done, most)) - done if factor > 1 else 0
        if (pairs := simulator.world.agreed(pairs)) < done / 4:
            return errors


def _by_comparison(candidate: Candidate, coarser: Model, place: _Place) -> _Errors:
    simulator = candidate.simulator
    other = simulator.of_model(coarser)
    above, here, below = (
        _shown(simulator, place.t, x) - _shown(other, place.t, x)
        for x in (place.above, place.x, place.below)
    )
    return _Errors(here, 0 * here, (above - below) / (2 * place.length), 0 * here)


@torch.no_grad()
def whole_rows(candidate: Candidate, starts: Tensor, key: ops.Key) -> list[Row]:
    """Its model must hold any closing correction already."""
    simulator = candidate.simulator
    equation = simulator.equation
    coarser = candidate.coarser and candidate.coarser()
    # All candidates get the same directions, so that chance does not decide between them.
    places, spread = _places(simulator, starts, key._replace(iteration=0))
    sizes = [float(_shown(simulator, p.t, p.x).abs().mean()) for p in places]
    sizes = [max(size, _LEAST_VALUE * max(sizes)) for size in sizes]
    slopes = [_gradient_size(simulator, place, spread) for place in places]
    least = max(_LEAST_SIZE**2 * sum(slopes) / len(slopes), (_FLAT * max(sizes)) ** 2)
    rows = []
    controls = []
    for number, (place, size, slope) in enumerate(zip(places, sizes, slopes, strict=True)):
        name = "later_gradient" if number else "gradient"
        slope = math.sqrt(max(slope, least)) or 1.0
        if coarser is None:
            aims = QUANTITIES["later"].aim * size, QUANTITIES[name].aim * slope
            own = key._replace(iteration=key.iteration + (number << 20))
            errors = _by_paths(candidate, place, aims, own)
        else:
            errors = _by_comparison(candidate, coarser, place)
        noise = math.sqrt(errors.square_noise)
        error = math.sqrt(max(errors.square, _HIDDEN**2 * errors.square_noise))
        rows.append(Row(name, error / slope, noise / slope, time=place.t))
        if number:
            noise = errors.least_shown
            off = max(size_beyond_noise(errors.value, errors.value_noise), _HIDDEN * noise)
            rows.append(Row("later", off / (size or 1.0), noise / (size or 1.0), time=place.t))
        if equation.control_dim:
            direction = (place.above - place.below).sign() / spread * equation.dim**-0.5
            miss = (error * direction).nan_to_num(0, 0, 0)
            controls.append(compare_controls(simulator, place.times(), place.x, miss, coarser))
    misses = relative_misses(controls)
    rows += [Row("control", miss, time=p.t) for miss, p in zip(misses, places, strict=False)]
    for row in rows if coarser is not None else ():
        row.own_error = row.error
    return rows
