"""A run's own judgement of its error at the starting points."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..paths.starts import HEAT, scattered
from ..tuning.effort import GOAL, VARIATION_GOAL
from .bounds import gap_samples
from .correction import Correction, fit_correction, rarity
from .remainder import front_steepness, remainder
from .residual import relative_residual
from .simulator import FINER, ErrorEstimate, Simulator, mean_and_stderr

_CLEAR = 0.1  # the noise's share of the squared error at which more paths would tell nothing new
_LEAST_PAIRS = 4  # at a point, for a standard error
_PATIENCE = 2  # times the usual paths, for a check that is nearly decided
_LINEAR = 0.03  # the remainder, as a share of v, up to which a nonlinear equation is corrected
_UNEXTRAPOLATED = 0.1  # share of the time-step error that may survive its extrapolation


class Sampled(NamedTuple):
    """The error at a few points, as the network holds it."""

    error: Tensor
    stderr: Tensor
    pairs: int
    rarity: float
    time_step: float = 0.0  # the part that the time step causes, where it is well beyond the noise


def _spaced(x: Tensor, count: int) -> Tensor:
    count = min(count, len(x))
    return x[((torch.arange(count) + 0.5) * len(x) / count).long()]


def _size_beyond_noise(error: Tensor, stderr: Tensor) -> float:
    """Noise inflates the mean of |error|, so its share is taken out."""
    error, stderr = error.double(), stderr.double()
    noise = float(stderr.square().sum() / error.square().sum().clamp(min=1e-300))
    # What all points share shows through noise that hides each point's own error.
    shared = float(error.mean().abs() - 2 * stderr.norm() / len(error))
    return max(float(error.abs().mean()) * math.sqrt(max(1 - noise, 0)), shared)


def _sample(
    simulator: Simulator, x: Tensor, shift: Tensor, aim: float, most: int, key: ops.Key
) -> Sampled:
    """Until the error beyond `shift` is clear of the noise, or plainly below `aim`."""
    rounds: list[Tensor] = []
    done, limit = 0, max(_LEAST_PAIRS, most // len(x))
    # A round of less than a chunk would cost as many calls as a whole one.
    pairs = max(_LEAST_PAIRS, min(simulator.chunk() // (4 * len(x)), limit // 2), limit // 8)
    while True:
        own = key._replace(iteration=key.iteration + done)
        rounds.append(torch.stack(simulator.extrapolated(0.0, x, pairs, own)))
        (samples, biases), done = torch.cat(rounds, 2), done + pairs
        bias, noise = mean_and_stderr(biases)
        noise = noise * math.sqrt(1 + 3 * math.sqrt(2 / len(x)))
        # Extrapolating adds noise, so it is done only as far as a bias shows.
        shown = _size_beyond_noise(bias, noise) / (float(bias.abs().mean()) or 1.0)
        samples = samples - biases * ((1 - shown) / FINER) - shift[:, None]
        error, stderr = mean_and_stderr(samples)
        small = max(_size_beyond_noise(error, stderr), float(stderr.mean())) < 0.7 * aim
        clear = not stderr.square().sum() > _CLEAR * error.square().sum()
        # Where noise alone stands between the run and its goal, checking is cheaper than training.
        undecided = simulator.config.effort and float(error.abs().mean()) < 3 * aim
        pairs = min(done, limit * (_PATIENCE if undecided else 1) - done)
        pairs, enough = simulator.world.agreed((pairs, small or clear or pairs < done / 4))
        if enough:
            break
    bias = bias - bias.mean() * simulator.config.correction  # The correction takes that part.
    return Sampled(error, stderr, done, rarity(samples), _size_beyond_noise(bias, noise))


def _seen(
    simulator: Simulator, x: Tensor, error: Tensor | float = 0.0, stderr: Tensor | float = 0.0
) -> tuple[Tensor, ErrorEstimate]:
    """As a user sees them: v̂ at t = 0, and what an error of the network's output does to it."""
    return simulator.outward(0.0, x, error + 0 * x[:, 0], stderr + 0 * x[:, 0])


def _aim(simulator: Simulator, values: Tensor) -> tuple[float, float, float]:
    """The size of v̂, its variation, and the error to aim at in the network's units."""
    config = simulator.config
    size, variation = float(values.abs().mean()), float((values - values.median()).abs().mean())
    variation *= variation > 1e-5 * size
    aim = config.tolerance * size or min(GOAL * size, VARIATION_GOAL * variation or math.inf)
    return size, variation, aim / (size if config.logarithmic else 1)


def _saving_elsewhere(simulator: Simulator, x: Tensor, key: ops.Key) -> float:
    """Only a control that is optimal everywhere is the best."""
    grid, many = simulator.grid(0.0, 1), x.repeat(-(-256 // len(x)), 1)
    others = scattered(simulator.stepper, grid.head(len(grid)), many, key, HEAT)
    others = others[(others != many).any(1)]
    return abs(remainder(simulator, others, key)) if len(others) else 0.0


class _Findings(NamedTuple):
    """What the paths from the points x showed, in the network's units."""

    x: Tensor
    hidden: float  # the remainder
    correction: Correction
    coefficients: list[float] | None  # of the correction, if there is one
    sampled: Sampled
    gaps: Tensor | None  # to the upper bound, with early exercise


def _shift(simulator: Simulator, x: Tensor, coefficients: list[float] | None) -> Tensor:
    model, t = simulator.model, simulator.equation.full(len(x), 0.0)
    return (0 * t + model.shift(t, model.value(t, x), coefficients or (0.0, 0.0)))[:, 0]


def _measure(
    simulator: Simulator, starts: Tensor, size: float, aim: float, most: int, key: ops.Key
) -> _Findings:
    equation, config, traits = simulator.equation, simulator.config, simulator.traits
    # The noise of a mean over points grows with their number, so noisy paths get few.
    x = _spaced(starts, 64 if traits.few_dimensions else min(16, most // _LEAST_PAIRS))
    most = int(most / traits.lasting)
    hidden = simulator.world.on_leader(
        lambda: remainder(simulator, x, key._replace(first_path=2**29))
    )
    correction, coefficients, gaps = Correction(0.0, 0.0, 0.0, 0.0, 0.0, 0), None, None
    # Where v moves the paths, a large remainder means that the linear estimate is no guide.
    nonlinear = equation.dynamics.reads_argument and not equation.control_dim
    if config.correction and not (nonlinear and abs(hidden) > _LINEAR * size):
        own = key._replace(purpose=ops.Purpose.CORRECTION)
        correction = fit_correction(simulator, starts, aim / 2.5, most, own)
        coefficients = [correction.constant + hidden, correction.slope]
    if coefficients and len(starts) == 1:  # Its error is now the noise of the correction.
        zero = 0 * x[0, :1]
        sampled = Sampled(zero, correction.stderr + zero, correction.pairs, correction.rarity)
    else:
        shift = _shift(simulator, x, coefficients)
        sampled = _sample(simulator, x, shift - hidden, aim, most, key)
    if equation.exercise is not None:
        gaps = gap_samples(simulator, 0.0, x, max(4, min(most // 8, 1024) // len(x)), key).mean(1)
    return _Findings(x, hidden, correction, coefficients, sampled, gaps)


def _entries(
    simulator: Simulator, starts: Tensor, found: _Findings, variation: float, key: ops.Key
) -> dict[str, Any]:
    x, hidden, correction, coefficients, sampled, gaps = found
    shift = _shift(simulator, x, coefficients)
    moved = _seen(simulator, x, shift)[1].error
    value, (error, stderr) = _seen(simulator, x, shift + sampled.error, sampled.stderr)
    value, error = value + moved, error - moved
    size = float((value + error).abs().mean())
    blank, size = not size and not stderr.any(), size or 1.0
    unit = size if simulator.config.logarithmic else 1.0
    # Nothing far below the noise is claimed, and what was added to v̂ is not taken as exact.
    floor = float(stderr.mean()) * (1.5 if len(x) == 1 else 0.5)
    surviving = _UNEXTRAPOLATED * correction.time_step
    absolute = max(_size_beyond_noise(error, stderr), floor, (abs(hidden) / 2 + surviving) * unit)
    estimate: dict[str, Any] = {
        "stderr": float(stderr.mean()) / size,
        "points": len(x),
        "paths": 2 * sampled.pairs,
    }
    if gaps is not None:
        upper = _seen(simulator, x, shift + sampled.error + gaps)[1].error - moved
        estimate["gap"] = float((upper - error).mean()) / size
        absolute = max(absolute, _size_beyond_noise(upper, stderr))
    estimate |= {"re1": absolute / size, "second_order": abs(hidden) * unit / size}
    if variation:
        estimate["of_variation"] = absolute / variation
    estimate |= {
        "time_step": max(sampled.time_step, surviving) * unit / size,
        "rarity": sampled.rarity,
        "front": front_steepness(simulator, starts),
        "blank": blank,
    }
    values, (change, _) = _seen(simulator, starts, _shift(simulator, starts, coefficients))
    values = values + change
    result: dict[str, Any] = {"correction": coefficients} if coefficients else {}
    if simulator.equation.control_dim:
        # v̂ + error is the simulated cost, with v̂ as a control variate.
        cost = float((value + error).mean()) - hidden
        result["control_cost"] = {"mean": cost, "stderr": float(stderr.norm()) / len(x)}
        if simulator.traits.metastable:
            estimate["elsewhere"] = _saving_elsewhere(simulator, x, key) / size
        estimate["beaten"] = float(values.mean() + error.mean()) > simulator.traits.known_cost
    return result | {"estimated_error": estimate, "values": values.tolist()}


@torch.no_grad()
def assess(simulator: Simulator, starts: Tensor, stage: int, pairs: int) -> dict[str, Any]:
    """The summary's entries on the error at t = 0, once the `correction` among them is applied.

    Each check takes about so many `pairs` of paths, which the simulator's ranks share.
    """
    config, model, result = simulator.config, simulator.model, {}
    if model.anchored:
        result["relative_residual"] = relative_residual(model, simulator.equation, config)
        if simulator.traits.indefinite:
            return result
    key = ops.Key(config.seed, ops.Purpose.ESTIMATE, stage << 24)
    size, variation, aim = simulator.world.agreed(_aim(simulator, _seen(simulator, starts)[0]))
    found = _measure(simulator, starts, size, aim, pairs, key)
    return result | _entries(simulator, starts, found, variation, key)
