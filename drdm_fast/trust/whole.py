"""Judges the rest of a solution: its gradient, its later values and its control.

Each is sampled where fresh paths are at a few times. Each coordinate is measured in units of the
paths' spread in it.
"""

import math
import statistics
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
from .slopes import Place, Samples, differences_from, sample_errors, sample_values, shown

_TENTHS = 0, 3, 6, 9  # of the horizon: the times that are judged
_POINTS = 160  # at each of them
_COORDINATES = 2**14  # in the points of one time, at most
_STEPS = 40  # of the paths that lead to the points, at most
# From a point to either side, as a share of the spread that paths have yet to gain. A longer way
# would leave a narrow start. Where the data jump, so short a one would make differences too noisy.
_OFFSET, _OFFSET_WITH_JUMPS = 0.01, 0.15
# The unit of a coordinate is its spread over all times, or so many times that at its own time.
_WIDEST = 4.0
_FIRST_PAIRS = 4  # of mirrored paths from a point
_CLEAR = 0.45  # Noise that could hide this share of the error that was found needs no more paths,
_QUIET = 0.6  # nor does noise that could hide this share of the aim.
_NEAR, _QUIET_NEAR = (0.8, 1.3), 0.45  # the same for an error between these multiples of the aim
# Where ∇v̂ nearly vanishes, as it may by symmetry at a single start, its error is
# measured against this share of its usual size.
_LEAST_SIZE = 0.25
_LEAST_VALUE = 0.01  # The same for v̂, as a share of its largest size.
_FLAT = 1e-3  # of v̂'s size: a change over the paths' spread that counts as none
_HIDDEN = 0.7  # No error is claimed to be below this share of what noise could hide.


def _places(simulator: Simulator, starts: Tensor, key: ops.Key) -> list[Place]:
    """Where fresh paths are at the judged times."""
    equation = simulator.equation
    count = min(_POINTS, _COORDINATES // equation.dim)
    times, points = fresh_paths(simulator.briefer(_STEPS), starts, count, parts=10)
    points = simulator.world.broadcast(torch.where(points.isfinite(), points, points[0]))
    overall = points.flatten(0, 1).std(0, keepdim=True)
    smooth = (
        simulator.traits.differentiable and not equation.interrupted and equation.finite_horizon
    )
    offset = _OFFSET if smooth else _OFFSET_WITH_JUMPS
    some = starts[torch.arange(count) * len(starts) // count]  # before any events at t = 0
    places = []
    judged = {tenth: float(times[tenth, 0]) for tenth in _TENTHS}
    # A model that keeps times very near the horizon is also judged at the third last of them.
    late = [t for t in simulator.model.approximation.kinks_in_time() if t > judged[_TENTHS[-1]]]
    judged |= {10: late[-3]} if len(late) > 2 else {}
    for tenth, t in judged.items() if equation.finite_horizon else [(0, 0.0)]:
        x = equation.wrap(points[tenth]) if tenth else some
        own = points[max(tenth, 1)].std(0, keepdim=True)
        spread = torch.where(own > 0, overall.minimum(_WIDEST * own), overall)
        length = offset * math.sqrt(1 - t / equation.horizon)
        signs = ops.noise(x, equation.dim, key._replace(first_step=tenth, paths=count, jump=1.0))
        step = length * spread * signs
        above = equation.confine(x + step)
        below = equation.confine(x - step)
        places.append(Place(t, x, step, above, below, spread, length, tenth >= _TENTHS[-1]))
    return places


class _Errors(NamedTuple):
    """What has been measured at one place, in the user's terms.

    Attributes:
        value, value_noise: (n,).
        square: the mean square error of the gradient, less what noise adds to it.
        square_noise: the standard error that this would have if there were no error.
        shares: (d,) or (1,), how that error is shared among the coordinates, with a mean of 1.
    """

    value: Tensor
    value_noise: Tensor
    square: float
    square_noise: float
    shares: Tensor

    @staticmethod
    def of(samples: Samples) -> "_Errors":
        slopes = samples.slopes.double()
        points, count, _ = slopes.shape
        mean = slopes.mean(1, keepdim=True)
        centred = slopes - mean
        squares = centred.square().sum(2)
        square = mean.square().sum((1, 2)) - squares.sum(1) / (count * (count - 1))
        gram = centred.mT @ centred if count > slopes.shape[2] else centred @ centred.mT
        # The products of different samples show in how many directions the noise lies.
        products = gram.square().sum((1, 2)) - squares.square().sum(1)
        variance = 2 * float(products.mean().clamp(min=0)) / (count * (count - 1)) ** 2
        noise = math.sqrt(variance / points)
        shares = mean.square().mean((0, 1))
        shares = (shares / shares.mean()).nan_to_num(1).to(samples.slopes)
        return _Errors(*mean_and_stderr(samples.values), float(square.mean()), noise, shares)

    @property
    def least_shown(self) -> float:
        """The mean error of the value that its noise could just hide."""
        return float(self.value_noise.mean()) * (2 / len(self.value)) ** 0.25


def _gradient_size(simulator: Simulator, place: Place) -> float:
    """The mean of |∇v̂|², in the user's terms."""
    value, gradient = simulator.model.value_and_gradient(place.times(), place.x)
    gradient = gradient * value.exp() if simulator.model.blueprint.logarithmic else gradient
    return float((gradient * place.spread).double().square().sum(1).nanmean())


def _noise_wanted(error: float, aim: float) -> float:
    """The noise with which an error is clear of it, or plainly below its aim. Near the aim it must
    be less, since the error decides whether a run goes on."""
    near = _NEAR[0] * aim < error < _NEAR[1] * aim
    return max((_QUIET_NEAR if near else _QUIET) * aim, _CLEAR * error * (not near))


def _by_paths(
    simulator: Simulator, place: Place, aims: tuple[float, float], allowed: int, key: ops.Key
) -> _Errors:
    """Add paths until the errors are clear of the noise, or plainly below the `aims` for the value
    and for the gradient, or the `allowed` pairs are spent."""
    most = allowed // (2 * len(place.x))

    def further(done: int, noise_squared: float, wanted: float) -> tuple[int, ops.Key]:
        factor = noise_squared / wanted**2 if wanted else 0.0
        pairs = int(min(1.2 * factor * done, 8 * done, most)) - done if factor > 1 else 0
        pairs = simulator.world.agreed(pairs * (pairs >= max(2, done / 4)))
        return pairs, key._replace(iteration=key.iteration + done)

    values, slopes = sample_errors(simulator, place, _FIRST_PAIRS, key)
    while True:
        errors = _Errors.of(Samples(values, slopes))
        wanted = _noise_wanted(math.sqrt(max(errors.square, 0)), aims[1])
        pairs, own = further(slopes.shape[1], errors.square_noise, wanted)
        if not pairs:
            break
        more = sample_errors(simulator, place, pairs, own)
        values, slopes = torch.cat([values, more.values], 1), torch.cat([slopes, more.slopes], 1)
    while place.t and aims[0]:
        wanted = _noise_wanted(size_beyond_noise(errors.value, errors.value_noise), aims[0])
        pairs, own = further(values.shape[1], errors.least_shown**2, wanted)
        if not pairs:
            break
        values = torch.cat([values, sample_values(simulator, place.t, place.x, pairs, own)], 1)
        value, noise = mean_and_stderr(values)
        errors = errors._replace(value=value, value_noise=noise)
    return errors


def _control_misses(
    simulator: Simulator, judged: list[tuple[Place, float, Tensor]], coarser: Model | None
) -> list[float]:
    """The control's error at each place, given the gradient's error there and its shares. Where
    differences gave no shares, those of the nearest other place serve."""
    dim = simulator.equation.dim
    known = [shares for _, _, shares in judged if len(shares) == dim]
    comparisons = []
    for place, error, own in judged:
        shares = own if len(own) == dim or not known else known[0]
        direction = (place.above - place.below).sign() / place.spread * (shares / dim).sqrt()
        miss = (error * direction).nan_to_num(0, 0, 0)
        comparisons.append(compare_controls(simulator, place.times(), place.x, miss, coarser))
    return relative_misses(comparisons)


@torch.no_grad()
def whole_rows(candidate: Candidate, starts: Tensor, key: ops.Key, last: bool = False) -> list[Row]:
    """Its model must hold any closing correction already. If only the `last` time is asked for, the
    paths are short, and the gradient's aim is the error with which it would stand."""
    simulator = candidate.simulator
    equation = simulator.equation
    coarser = candidate.coarser and candidate.coarser()
    # All candidates get the same directions, so that chance does not decide between them.
    places = _places(simulator, starts, key._replace(iteration=0))
    sizes = [float(shown(simulator, p.t, p.x).abs().mean()) for p in places]
    sizes = [max(simulator.size_of(size), _LEAST_VALUE * max(sizes)) for size in sizes]
    slopes = [_gradient_size(simulator, place) for place in places]
    least = max(_LEAST_SIZE**2 * statistics.median(slopes), (_FLAT * max(sizes)) ** 2)
    rows: list[Row] = []
    judged = []
    # Later times come first. Their paths are short, and their errors usually the largest.
    for number in reversed(range(len(places) - 1 if last else 0, len(places))):
        place, size, slope = places[number], sizes[number], slopes[number]
        name = "later_gradient" if number else "gradient"
        slope = math.sqrt(max(slope, least)) or 1.0
        if coarser is None:
            aims = (
                QUANTITIES["later"].aim * size,
                (candidate.standing(name) if last else QUANTITIES[name].aim) * slope,
            )
            own = key._replace(iteration=key.iteration + (number << 20))
            missed = any(row.error > QUANTITIES[row.quantity].aim for row in rows)
            pairs = candidate.allowance.pairs if missed else max(candidate.allowance)
            errors = _by_paths(simulator, place, aims, pairs, own)
        else:
            errors = _Errors.of(differences_from(simulator, coarser, place))
        noise = math.sqrt(errors.square_noise)
        error = math.sqrt(max(errors.square, _HIDDEN**2 * errors.square_noise))
        rows.append(Row(name, error / slope, noise / slope, time=place.t))
        if number:
            noise = errors.least_shown
            off = max(size_beyond_noise(errors.value, errors.value_noise), _HIDDEN * noise)
            rows.append(Row("later", off / (size or 1.0), noise / (size or 1.0), time=place.t))
        judged.append((place, error, errors.shares))
    misses = (
        _control_misses(simulator, judged, coarser) if equation.control_dim and not last else []
    )
    rows += [
        Row("control", miss, time=p.t) for miss, p in zip(misses, reversed(places), strict=False)
    ]
    for row in rows:
        row.time = simulator.model.blueprint.users_time(row.time)
        row.own_error = None if coarser is None else row.error
    return rows
