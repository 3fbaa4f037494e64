"""A few rough paths, drawn before training, from which scales and defaults are read.

It is also where each callback is first called, so a faulty one is reported before any training.
"""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from .. import ops
from ..control.greedy import first_guide
from ..control.q_function import too_large
from ..errors import InputError
from ..paths.cubature import MOST_NOISE_DIM
from ..paths.grid import time_grid
from ..paths.guide import StandIn, slope_of
from ..paths.residuals import accumulated, evaluated
from ..paths.stepper import Point, Stepper
from ..paths.walk import marked, walk
from ..problems import logarithm
from ..problems.callbacks import NonFiniteError
from ..problems.equation import Equation
from ..problems.traits import Traits
from ..solvers.network.methods.base import HUGE
from .coefficients import compare_coefficients, drift_rates, noise_rate
from .kinks import has_kinks
from .lifetime import measure_lifetime, require_lifetime
from .singularities import inward_of, singularities_of, steep_at_rest, undefined_at_rest
from .steering import linear_feedback, reach_of_control, rms
from .structure import read_gradients, read_structure

_STEPS = 32
_DECADES = 12  # over which a control is moved to or from a bound on which its cost is undefined
# Steering that saves less than this share of the cost's spread gets a cheaper, rougher scheme.
_WORTHWHILE_SAVING = 0.02
_UNITS = 4.0  # the most by which the choice of units may raise the stiffness of a control problem
_BUMP = 0.01  # of v's spread: the difference that gives the source's derivative in v
_NOISE_STEPS = 16  # for the time in which the noise changes the diffusion by its own size
_E_FOLDS = 10  # of decay, after which a path counts as ended
_POSITIVE = 0.9  # the share of the paths on which g must not underflow, for log v
_FEW_CARRY = 0.1  # the share of the paths that in effect carry g's mean, at most, for log v
_WIDE_LOGARITHM = 3.0  # the spread of log g from which a few rare paths decide v


@dataclass
class Pilot:
    t: Tensor  # (times, paths, 1)
    x: Tensor  # (times, paths, d)
    values: Tensor  # (steps + 1, paths, 1): rough values of v; with no horizon, f at the starts
    slopes: Tensor  # (paths, d): ∇g at the ends of the paths
    traits: Traits
    guide: StandIn
    key: ops.Key
    control_scale: float = 1.0
    control_saving: float = 0.0  # of a good control over the guide's, roughly; infinite if unknown


@contextlib.contextmanager
def _checked(equation: Equation) -> Iterator[None]:
    try:
        with torch.no_grad(), equation.inspected():
            yield
    except NonFiniteError as error:
        raise InputError(str(error)) from error


def pilot_starts(equation: Equation, seed: int) -> Tensor:
    paths = max(32 if equation.dim <= HUGE else 8, min(512, 2**19 // equation.dim)) // 2 * 2
    paths += 2 * (paths in (equation.dim, equation.control_dim))  # n ≠ d exposes transposed results
    with _checked(equation):
        return equation.start.draw(paths, paths, ops.Key(seed, ops.Purpose.PILOT, paths=paths))


def run_pilot(equation: Equation, seed: int, starts: Tensor | None = None) -> Pilot:
    """Simulate the pilot's paths, with the terminal function in v's place and no control.

    They alone go into a problem's fingerprint. `starts` may give what `pilot_starts` drew earlier,
    or on another rank.
    """
    x = pilot_starts(equation, seed) if starts is None else starts
    try:
        return _pilot(equation, seed, x)
    except InputError as error:
        if not equation.control_dim or not isinstance(error.__cause__, NonFiniteError):
            raise
        which = torch.ones_like(equation.resting, dtype=torch.bool)
        if not too_large(equation) and (undefined := undefined_at_rest(equation, x)).any():
            which = undefined
        if (pilot := _off_the_bounds(equation, seed, x, which)) is None:
            raise
        return pilot


def _off_the_bounds(equation: Equation, seed: int, x: Tensor, which: Tensor) -> Pilot | None:
    """The pilot with `equation.resting` moved off its bounds, or None if that does not help.

    Only the controls in the (1, m) mask are moved, since much of another, such as a leverage, may
    ruin the state. So may too much of these, and their units are unknown. The move shrinks, or else
    grows, by powers of ten for as long as that lowers the cost.
    """
    resting, inward = equation.resting, inward_of(equation) * which
    best, least, chosen = None, math.inf, resting
    if not inward.any():
        return None
    for power in range(_DECADES):
        equation.resting = resting + inward * 0.1**power
        with contextlib.suppress(InputError):
            pilot = _pilot(equation, seed, x)
            if not (cost := _resting_cost(pilot)) <= least:
                break
            best, least, chosen = pilot, cost, equation.resting
    half = (equation.bounds[1] - equation.bounds[0]) / 2
    with contextlib.suppress(InputError):
        for power in range(1, _DECADES * chosen.equal(resting + inward)):
            equation.resting = resting + (inward * 10.0**power).clamp(-half, half)
            pilot = _pilot(equation, seed, x)
            if not (cost := _resting_cost(pilot)) < least:
                break
            best, least, chosen = pilot, cost, equation.resting
    equation.resting = chosen
    return best


def _resting_cost(pilot: Pilot) -> float:
    """The median cost of the pilot's paths. It is infinite if any is ruined, since a path that is
    taken through a pole of the cost may seem to gain by it."""
    equation, start = pilot.guide.equation, pilot.x[0]
    if not equation.timed:  # Two mean lifetimes stand for the infinite horizon.
        life = measure_lifetime(_stepper(pilot.guide), start, pilot.traits.stiffness, pilot.key)
        equation = equation.window(2 * require_lifetime(life))
        pilot = _pilot(equation, pilot.key.seed, start)
    drift = equation.dynamics.drift(pilot.t[0], start, pilot.guide.control(pilot.t[0], start))
    stepped = start if drift is None else start + drift * (equation.horizon / _steps(pilot))
    poles = singularities_of(equation, start).poles
    if poles is not None and poles.reached(torch.cat([stepped, *pilot.x])).any():
        return math.inf
    return float((equation.sense * pilot.values[0]).nan_to_num(math.inf, math.inf).median())


def _pilot(equation: Equation, seed: int, x: Tensor) -> Pilot:
    paths, guide = len(x), StandIn(equation)
    key = ops.Key(seed, ops.Purpose.PILOT, 1, paths=paths)
    with _checked(equation):
        equation.require_inside(x)
        with equation.surveyed():
            point = _stepper(guide).point(equation.full(paths, 0.0), x)
            equation.dynamics.drift(point.t, x, point.a)
            equation.dynamics.diffusion.shock(point.t, x, point.a, key)
            if equation.discount is not None:
                equation.discount.rate(point.t, x)
            if equation.jumps is not None:
                equation.jumps.rate(point.t, x)
                equation.jumps.move(point.t, x, ops.noise(x, equation.jumps.noise_dim, key))
        pilot = Pilot(point.t[None], x[None], point.f, torch.zeros_like(x), Traits(), guide, key)
        pilot.traits.stiffness = float(drift_rates(equation, point, key).max())
        if equation.timed:
            pilot = _walked(pilot, guide, x)
        if equation.exercise is not None:
            payoffs = equation.exercise.payoff(pilot.t.flatten(0, 1), pilot.x.flatten(0, 1))
            equation.exercise.worthless_counts = bool(_can_lose(pilot) or (payoffs < 0).any())
    return pilot


@torch.no_grad()
def study(pilot: Pilot) -> Pilot:
    """Fill in the traits. The pilot that is returned may have better paths to take scales from."""
    equation = pilot.guide.equation
    if equation.control_dim and not too_large(equation):
        which = steep_at_rest(equation, pilot.x[0])
        pilot = _off_the_bounds(equation, pilot.key.seed, pilot.x[0], which) or pilot
        equation.singular = singularities_of(equation, pilot.x[0])
    if equation.control_dim:
        equation.kinked = has_kinks(equation, pilot.t.flatten(0, 1), pilot.x.flatten(0, 1))
    traits = pilot.traits
    point = _stepper(pilot.guide).point(pilot.t[-2:][0], pilot.x[-2:][0])
    compare_coefficients(traits, equation, point, pilot.key)
    if equation.jumps is not None:
        traits.jumps = equation.horizon * float(equation.jumps.rate(point.t, point.x).mean())
    traits.few_dimensions = (
        max(equation.dim, equation.dynamics.diffusion.noise_dim) <= MOST_NOISE_DIM
    )
    if not equation.timed:
        with _checked(equation):
            x = equation.start.layered(pilot.x[0], pilot.key)
            stepper = _stepper(pilot.guide)
            if (
                equation.lasting
            ):  # Its steps could otherwise be long enough to turn a price negative.
                stepper.second_order = traits.diffusion_separable
                traits.stiffness = max(
                    traits.stiffness, _NOISE_STEPS * noise_rate(equation, point, pilot.key)
                )
            life = measure_lifetime(stepper, x, traits.stiffness, pilot.key)
        traits.exit_time, traits.indefinite = life.mean, life.indefinite
        traits.stiffness *= life.mean if life.mean < math.inf else 0
        if equation.lasting:
            traits.jumps *= require_lifetime(life) / equation.horizon
            equation.horizon = life.mean
        return dataclasses.replace(pilot, t=0 * life.x[..., :1], x=life.x, values=life.values[None])
    g, spread = (
        equation.terminal(pilot.x[-1]),
        rms(pilot.values - pilot.values.mean(1, keepdim=True)),
    )
    traits.roughness = float((pilot.slopes * pilot.x[-1].std(0)).square().sum(1).mean())
    traits.roughness /= float(g.var()) or math.inf
    _read_decay(traits, equation, point, pilot.x, spread)
    if equation.control_dim:
        pilot = _study_control(pilot, spread)
    elif point.push is not None and point.slope is not None:
        # The part of the gradient source that is not linear, which the pushes have to find.
        source, (t, x, v, *_) = equation.source, point
        bend = sum(
            source.of_slope(t, x, v, k * point.slope) * w for k, w in ((0, 1), (1, -2), (2, 1))
        )
        traits.steering_matters = equation.horizon * rms(bend) / 2 > _WORTHWHILE_SAVING * spread  # type: ignore[arg-type]
    else:
        traits.spans_orders = _spans_orders(equation, point, pilot.x[-1], g)
    read_structure(traits, equation, pilot.x, pilot.slopes, point)
    return pilot


def with_gradients(pilot: Pilot) -> Pilot:
    """The pilot with the traits of its data's gradients filled in, also where a network would have
    no use for them."""
    if pilot.traits.differentiable:
        return pilot
    traits, point = (
        dataclasses.replace(pilot.traits),
        _stepper(pilot.guide).point(pilot.t[-2], pilot.x[-2]),
    )
    read_gradients(traits, pilot.guide.equation, pilot.x[-1], point)
    return dataclasses.replace(pilot, traits=traits)


def _read_decay(traits: Traits, equation: Equation, point: Point, x: Tensor, spread: float) -> None:
    """How fast the edge and the source's dependence on v act."""
    traits.crowding, discount = _crowding(equation, point, x), 0.0
    if equation.source.reads_argument and not equation.control_dim:
        bump = _BUMP * (spread or 1.0)
        here, there = (
            equation.source(point.t, point.x, v, None) for v in (point.v, point.v + bump)
        )
        rates = equation.horizon * ((there - here) / bump).nan_to_num(0, 0, 0)
        traits.stiffness, discount = (
            max(traits.stiffness, float(rates.abs().median())),
            float(rates.min()),
        )
    if equation.discount is not None:
        discount += equation.horizon * float(equation.discount.rate(point.t, point.x).min())
    leaving = traits.crowding * (equation.edge is not None and equation.edge.stops)
    traits.lasting = _E_FOLDS / max(_E_FOLDS, leaving + discount)


def _crowding(equation: Equation, point: Point, x: Tensor) -> float:
    region = equation.region
    if region is None:
        return 0.0
    variances = equation.dynamics.diffusion.variances(point.t, point.x, point.a).expand_as(point.x)
    speed = float(variances.mean()) * (1 if region.flat else equation.dim)
    depth = min(float(region.distance(x).max()), region.period)
    return equation.horizon * speed / depth**2 if depth > 0 else 0.0


def _can_lose(pilot: Pilot) -> bool:
    """Whether the terminal function, the edge or the source can make v negative."""
    equation, t, x = pilot.guide.equation, pilot.t.flatten(0, 1), pilot.x.flatten(0, 1)
    gains = [equation.terminal(x), -equation.source(t, x, 0 * t, equation.source.forcing(t, x))]
    if equation.edge is not None:
        gains.append(0 * t + equation.edge.at(t, x[None]))
    for time, action in equation.events.samples() if equation.events else ():
        gains += [] if action.pays is None else [action.pays(0 * t + time, x)]
    return any(bool((gain < 0).any()) for gain in gains)


def _stepper(guide: StandIn) -> Stepper:
    return Stepper(guide.equation, guide, 0.0, edge=guide.equation.edge)


def _steps(pilot: Pilot) -> int:
    return _STEPS * min(32, 1 + int(pilot.traits.stiffness / 1.5 / _STEPS))


def _walked(pilot: Pilot, guide: StandIn, x: Tensor) -> Pilot:
    equation, stepper = guide.equation, _stepper(guide)
    grid = time_grid(equation, _steps(pilot))
    marks = [len(grid) * quarter // 4 for quarter in range(5)]
    kept, gains, keeps = [x], [], []
    for leg, before, _ in evaluated(stepper, walk(stepper, grid, x, pilot.key)):
        gain, keep = leg.gain(before.f), leg.onward
        gains.append(gain.view(len(leg), -1, 1))
        keeps.append(torch.ones_like(gains[-1]) if keep is None else keep.view(len(leg), -1, 1))
        kept += [point.x.clone() for point in marked(leg, marks)]
    g, slopes = slope_of(equation.terminal, kept[-1])
    values = accumulated(torch.cat([*gains, g[None]]), torch.cat([*keeps, 0 * g[None]]))
    t = grid.times[marks].repeat(1, len(x), 1)
    return dataclasses.replace(
        pilot, t=t, x=torch.stack(kept), values=values, slopes=slopes, guide=guide
    )


def _study_control(pilot: Pilot, spread: float) -> Pilot:
    """The pilot, with paths under the best control against the terminal function if those cost less
    than uncontrolled ones."""
    equation, traits = pilot.guide.equation, pilot.traits
    # Coordinates in very different units, as a wealth and a rate are, make a drift seem stiff.
    unit, point = pilot.x.std((0, 1)), _stepper(pilot.guide).point(pilot.t[0], pilot.x[0])
    rates = drift_rates(equation, point, pilot.key, unit.where(unit > 0, torch.inf))
    traits.stiffness = min(traits.stiffness, _UNITS * float(rates.max()))
    scale, saving = reach_of_control(equation, pilot.x[-1])
    traits.steering_matters = saving > _WORTHWHILE_SAVING * spread
    traits.steering_leads = saving > spread
    if traits.steering_matters:
        points = (c[1:].flatten(0, 1)[:: len(c) - 1] for c in (pilot.t, pilot.x))
        traits.feedback = linear_feedback(equation, *points, pilot.slopes, scale)  # type: ignore[call-arg, arg-type]
    if traits.steering_matters and not too_large(equation):
        guide = first_guide(equation, pilot.x[-1], traits.stiffness)
        steered = dataclasses.replace(_walked(pilot, guide, pilot.x[0]), guide=pilot.guide)
        change = equation.sense * (steered.values[0] - pilot.values[0]).mean()
        if -math.inf < change < 0 and steered.x.square().sum().isfinite():
            pilot = steered
    costs = equation.sense * pilot.values[0]
    # With room for the pilot's noise and for its rough steps.
    traits.known_cost = float(
        costs.mean() + 0.05 * costs.mean().abs() + 6 * costs.std() / len(costs) ** 0.5
    )
    return dataclasses.replace(pilot, control_scale=scale, control_saving=saving)


def _spans_orders(equation: Equation, point: Point, x: Tensor, g: Tensor) -> bool:
    if logarithm.obstacle(equation) or equation.dynamics.reads_argument or (g < 0).any():
        return False
    logs = logarithm.log_terminal(equation, x)
    floors = [math.log(torch.finfo(kind).tiny) for kind in (torch.float64, x.dtype)]
    positive = logs[(logs > floors[0] + 1) & ((logs - floors[1]).abs() > 1e-3)]
    if len(positive) < _POSITIVE * len(logs) or not float(positive.std()) > _WIDE_LOGARITHM:
        return False
    if len(positive) < len(logs) and positive.min() > floors[1] / 2:  # true zeros, not underflow
        return False
    weights = logs.double().softmax(0)
    if len(logs) * weights.square().sum() < 1 / _FEW_CARRY:  # Many paths share in g's mean.
        return False
    source, zero = equation.source, torch.zeros_like(g)
    return not source(point.t, point.x, zero, source.forcing(point.t, point.x)).any()
