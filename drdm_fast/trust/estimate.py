"""Estimates a candidate's error at the starting points, from the residuals along fresh paths."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .. import ops
from .bounds import gap_samples
from .branches import MOST_STARTS, Remainder
from .candidate import Allowance, Candidate
from .correction import Correction, fit_correction, rarity
from .remainder import front_steepness, remainder
from .report import FLAT, FLOOR, GOAL, VARIATION_GOAL, Cost, Report, Row
from .simulator import FINER, ErrorEstimate, Simulator, mean_and_stderr, size_and_variation

_CLEAR = 0.5  # Sampling ends once the noise is below this share of the error that was found,
_QUIET = 0.7  # or below this share of the error that is aimed at.
_POINTS = 16  # at which the error is sampled; four times as many with a cubature
_LEAST_PAIRS = 4  # at a point, for a standard error
_LEVEL = 2.5  # The correction's noise is brought so many times below the aim.
_REST = 4.0  # That aim is relaxed to the error which no correction removes, divided by this.
# Where v moves the paths, the correction is made only if the second-order error is below this share
# of v.
_LINEAR = 0.03
_MET = 10  # The paths of a check cannot miss what they should meet so many times.
_UNFOLLOWED = 0.3  # the share of a correction that counts as error, with an infinite horizon
_UNEXTRAPOLATED = 0.1  # share of the time-step error that may survive its extrapolation


class Sampled(NamedTuple):
    """The error at a few points, in the model's units. Those are of log v, if that is solved
    for."""

    error: Tensor
    stderr: Tensor
    pairs: int
    rarity: float
    time_step: float = 0.0  # the part that the time step causes, where it is well beyond the noise


def evenly_spaced(x: Tensor, count: int) -> Tensor:
    count = min(count, len(x))
    return x[((torch.arange(count) + 0.5) * len(x) / count).long()]


def size_beyond_noise(error: Tensor, stderr: Tensor) -> float:
    """The mean size of the errors at some points, less what their noise adds to it."""
    error = error.double()
    stderr = stderr.double()
    noise = float(stderr.square().sum() / error.square().sum().clamp(min=1e-300))
    # The mean over the points has less noise, so it can show an error that no single point does.
    shared = float(error.mean().abs() - 2 * stderr.norm() / len(error))
    return max(float(error.abs().mean()) * math.sqrt(max(1 - noise, 0)), shared)


def _sample(
    simulator: Simulator, x: Tensor, centred: bool, aim: float, allowed: Allowance, key: ops.Key
) -> Sampled:
    """Sample the error at the points x, until it is clear of the noise or plainly below `aim`.

    If it is `centred`, the mean over the points is left out, since the closing correction measures
    that.
    """

    def draw(pairs: int, done: int, rough: bool = False) -> Tensor:
        own = key._replace(iteration=key.iteration + done)
        if centred:
            return simulator.contrasts(x, pairs, own, rough)
        return simulator.samples(0.0, x, pairs, own, rough)

    limit, utmost = (max(_LEAST_PAIRS, n // len(x)) for n in allowed)
    samples = x[:, :0]
    # A round of less than a chunk would cost as many calls as a whole one.
    pairs = max(_LEAST_PAIRS, min(simulator.chunk() // (2 * len(x)), limit // 2))
    while pairs:
        samples = torch.cat([samples, draw(pairs, samples.shape[1])], 1)
        error, stderr = mean_and_stderr(samples)
        done = samples.shape[1]
        wanted = max(_QUIET * aim, _CLEAR * size_beyond_noise(error, stderr))
        needed = done * (float(stderr.mean()) / wanted) ** 2 if wanted else limit
        needed = needed if math.isfinite(needed) else 0  # More paths cannot mend a NaN.
        limit = max(limit, min(utmost, int(needed * _QUIET**2)))
        pairs = int(min(1.1 * needed, 4 * done, limit)) - done if needed > done else 0
        pairs = simulator.world.agreed(pairs * (pairs > done / 16))
    # v̂ was fitted with longer steps. If it agrees with these paths, their step does not matter.
    if not simulator.world.agreed(size_beyond_noise(error, stderr) > aim / 2):
        return Sampled(error, stderr, done, rarity(samples))
    rough, noise = mean_and_stderr(draw(done, 0, rough=True))
    bias = (error - rough) * (FINER / (FINER - 1))
    # Extrapolating adds noise, so it is done only as far as a bias shows.
    noise = noise.hypot(stderr) * (FINER / (FINER - 1)) * math.sqrt(1 + 3 * math.sqrt(2 / len(x)))
    shown = size_beyond_noise(bias, noise)
    error = error + bias * (shown / (float(bias.abs().mean()) or 1.0) / FINER)
    return Sampled(error, stderr, done, rarity(samples), shown)


def _in_users_terms(
    simulator: Simulator, x: Tensor, error: Tensor | float = 0.0, stderr: Tensor | float = 0.0
) -> tuple[Tensor, ErrorEstimate]:
    """v̂ at t = 0 in the user's terms, and what an error of the model's output does to it."""
    return simulator.outward(0.0, x, error + 0 * x[:, 0], stderr + 0 * x[:, 0])


def _aim(simulator: Simulator, values: Tensor, tolerance: float) -> tuple[float, float, float]:
    """The size of v̂, its variation, and the error to aim at in the model's units."""
    size, variation = size_and_variation(values)
    variation *= variation > FLAT * size
    size = simulator.size_of(size)
    logarithmic = simulator.model.blueprint.logarithmic
    aim = tolerance * size or min(GOAL * size, VARIATION_GOAL * variation or math.inf)
    return size, variation, aim / ((size or 1.0) if logarithmic else 1)


class _Findings(NamedTuple):
    """What the paths from the points x showed, in the model's units."""

    x: Tensor
    hidden: Remainder
    correction: Correction
    coefficients: list[float] | None  # of the correction, if there is one
    sampled: Sampled
    gaps: Tensor | None  # to the upper bound, with early exercise


def _shift(simulator: Simulator, x: Tensor, coefficients: list[float] | None) -> Tensor:
    """(n,): what a closing correction with these coefficients adds to the model at the points x."""
    model = simulator.model
    t = simulator.equation.full(len(x), 0.0)
    return (0 * t + model.shift(t, simulator.held(0.0, x), coefficients or (0.0, 0.0)))[:, 0]


def _measure(
    simulator: Simulator, starts: Tensor, size: float, aim: float, allowed: Allowance, key: ops.Key
) -> _Findings:
    equation = simulator.equation
    points = 4 * _POINTS if simulator.scheme.cubature else _POINTS
    x = evenly_spaced(starts, min(points, allowed.pairs // _LEAST_PAIRS))
    most = int(allowed.pairs / simulator.traits.active_share)
    utmost = max(most, allowed.utmost)
    some = evenly_spaced(starts, MOST_STARTS)
    own = key._replace(first_path=2**29)
    left_out = simulator.world.on_leader(lambda: remainder(simulator, some, own, aim))
    hidden = left_out.shown
    correction = Correction()
    coefficients = None
    gaps = None
    # Where v moves the paths, a large remainder means that the linear estimate is no guide.
    nonlinear = equation.dynamics.reads_argument and not equation.control_dim
    unreliable = nonlinear and abs(hidden) > _LINEAR * size
    corrects = simulator.model.blueprint.corrected and not unreliable
    centred = corrects and equation.finite_horizon
    sampled = Sampled(0 * x[:, 0], 0 * x[:, 0], 0, 0.0)
    if len(starts) > 1 or not corrects:
        sampled = _sample(simulator, x, centred, aim, Allowance(most, utmost // 2), key)
    if corrects:
        rest = max(size_beyond_noise(*sampled[:2]) * centred, abs(hidden) / 2)
        precision = simulator.world.agreed(max(aim, rest / _REST) / _LEVEL)
        own = key._replace(purpose=ops.Purpose.CORRECTION)
        correction = fit_correction(simulator, starts, precision, most, utmost, own)
        coefficients = [correction.constant + hidden, correction.slope]
    shift = _shift(simulator, x, coefficients)
    if not sampled.pairs:  # At a single point, the error is now the noise of the correction.
        noise = sampled.stderr + correction.stderr
        sampled = Sampled(sampled.error, noise, correction.pairs, correction.rarity)
    elif centred:
        sampled = sampled._replace(error=sampled.error - shift + shift.mean())
    else:
        sampled = sampled._replace(error=sampled.error - shift + hidden)
    if equation.exercise is not None:
        gaps = gap_samples(simulator, 0.0, x, max(4, min(most // 8, 1024) // len(x)), key).mean(1)
    return _Findings(x, left_out, correction, coefficients, sampled, gaps)


def estimate_errors(candidate: Candidate, starts: Tensor, tolerance: float, key: ops.Key) -> Report:
    """The error at t = 0, once the report's own correction is applied."""
    simulator = candidate.simulator
    logarithmic = candidate.model.blueprint.logarithmic
    size, variation, aim = simulator.world.agreed(
        _aim(simulator, candidate.value(starts)[:, 0], tolerance)
    )
    findings = _measure(simulator, starts, size, aim, candidate.allowance, key)
    x, second_order, correction, coefficients, sampled, gaps = findings
    shift = _shift(simulator, x, coefficients)
    moved = _in_users_terms(simulator, x, shift)[1].error
    value, (error, stderr) = _in_users_terms(simulator, x, shift + sampled.error, sampled.stderr)
    error = error - moved
    true_size = float((value + moved + error).abs().mean())
    size = simulator.size_of(true_size) or 1.0
    unit = size if logarithmic else 1.0
    noise = float(stderr.mean())
    time_step = _UNEXTRAPOLATED * abs(correction.time_step)
    absolute = max(
        size_beyond_noise(error, stderr),
        # The estimate is never far below the paths' noise, or below that of the correction.
        noise * (FLOOR if len(x) == 1 else _CLEAR),
        FLOOR * correction.stderr * unit,
        (second_order.size * candidate.second_order_share + time_step) * unit,
    )
    if simulator.equation.infinite_horizon:  # The far end of the paths is only extrapolated.
        absolute = max(absolute, _UNFOLLOWED * float(shift.abs().mean()))
    parts = {
        "second_order": second_order.size * unit / size,
        "time_step": max(sampled.time_step, time_step) * unit / size,
    }
    if gaps is not None:
        upper = _in_users_terms(simulator, x, shift + sampled.error + gaps)[1].error - moved
        parts["gap"] = float((upper - error).mean()) / size
        absolute = max(absolute, size_beyond_noise(upper, stderr))
    values, change = _in_users_terms(simulator, starts, _shift(simulator, starts, coefficients))
    values = values + change.error
    report = Report(
        [Row("value", absolute / size, noise / size, parts)],
        points=len(x),
        paths=2 * sampled.pairs,
        rarity=sampled.rarity,
        front=front_steepness(simulator, starts),
        blank=not true_size and not stderr.any(),
        relative_to=size if size != true_size and true_size else None,
        correction=coefficients,
        values=values.tolist(),
    )
    missed = [r.share for r in simulator.traits.rarities if r.chance * report.paths * len(x) < _MET]
    if max(missed, default=0.0) > GOAL:
        report.unseen = max(missed)
        report.beyond_paths = True
    if variation:
        report.rows.append(Row("variation", absolute / variation))
    if simulator.equation.control_dim:
        # v̂ + error is the simulated cost, with v̂ as a control variate.
        cost = float(values.mean() + error.mean())
        noise = math.hypot(float(stderr.norm()) / len(x), correction.stderr * unit)
        sampling = float(error.std()) / len(x) ** 0.5 if 1 < len(x) < len(starts) else 0.0
        report.control_cost = Cost(cost - second_order.shown, math.hypot(noise, sampling))
        report.beaten = simulator.equation.sense * cost > simulator.traits.known_cost
    return report
