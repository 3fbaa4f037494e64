"""A few rough paths, drawn before training, from which scales and defaults are read.

It is also where each callback is first called, so a faulty one is reported before any training.
"""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .. import ops
from ..control.greedy import first_guide
from ..control.q_function import too_large
from ..errors import InputError
from ..paths.grid import time_grid
from ..paths.guide import StandIn, differentiate
from ..paths.residuals import accumulate_backward, evaluate_segments
from ..paths.stepper import Point, Stepper
from ..paths.walk import points_at, walk
from ..problems import logarithm
from ..problems.callbacks import NonFiniteError
from ..problems.equation import Equation
from ..problems.traits import FEW, HUGE, Traits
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
    """Paths under the terminal function in v's place, with no control or a first guess of one.

    Attributes:
        equation: with what the paths have shown of it, such as the mean lifetime as its horizon.
        starts: (paths, d), as the problem's start drew them.
        t, x: (times, paths, 1) and (times, paths, d).
        values: (steps + 1, paths, 1), rough values of v. With no horizon, f at the starts.
        gradients: (paths, d), of the terminal function at the ends of the paths.
        control_scale: the size of a good control.
        control_saving: of a good control over none, roughly. It is infinite if unknown.
        cancelling: as in `Traits`, for these paths.
    """

    equation: Equation
    starts: Tensor
    t: Tensor
    x: Tensor
    values: Tensor
    gradients: Tensor
    traits: Traits
    key: ops.Key
    control_scale: float = 1.0
    control_saving: float = 0.0
    cancelling: float = 0.0

    @property
    def guide(self) -> StandIn:
        return StandIn(self.equation)

    def with_facts(self, **facts: Any) -> "Pilot":
        """The same paths, with an equation that has these attributes."""
        return dataclasses.replace(self, equation=self.equation.replace(**facts))


@contextlib.contextmanager
def _checking(equation: Equation) -> Iterator[None]:
    try:
        with torch.no_grad(), equation.inspecting():
            yield
    except NonFiniteError as error:
        raise InputError(str(error)) from error


def pilot_starts(equation: Equation, seed: int) -> Tensor:
    paths = max(32 if equation.dim <= HUGE else 8, min(512, 2**19 // equation.dim)) // 2 * 2
    paths += 2 * (paths in (equation.dim, equation.control_dim))  # n ≠ d exposes transposed results
    with _checking(equation):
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
        which = torch.ones_like(equation.neutral_control, dtype=torch.bool)
        if not too_large(equation) and (undefined := undefined_at_rest(equation, x)).any():
            which = undefined
        if (pilot := _off_the_bounds(equation, seed, x, which)) is None:
            raise
        return pilot


def _off_the_bounds(equation: Equation, seed: int, x: Tensor, which: Tensor) -> Pilot | None:
    """The pilot with the neutral control moved off its bounds, or None if that does not help.

    Only the controls in the (1, m) mask are moved, since much of another, such as a leverage, may
    ruin the state. So may too much of these, and their units are unknown. The move shrinks, or else
    grows, by powers of ten for as long as that lowers the cost.
    """
    inward = inward_of(equation) * which
    if not inward.any():
        return None

    def try_move(move: Tensor) -> tuple[Pilot, float]:
        moved = equation.replace(neutral_control=equation.neutral_control + move)
        pilot = _pilot(moved, seed, x)
        return pilot, _neutral_cost(pilot)

    best = None
    least = math.inf
    may_grow = False
    for power in range(_DECADES):
        with contextlib.suppress(InputError):
            pilot, cost = try_move(inward * 0.1**power)
            if not cost <= least:
                break
            best = pilot
            least = cost
            may_grow = power == 0
    half = (equation.bounds[1] - equation.bounds[0]) / 2
    with contextlib.suppress(InputError):
        for power in range(1, _DECADES if may_grow else 0):
            pilot, cost = try_move((inward * 10.0**power).clamp(-half, half))
            if not cost < least:
                break
            best = pilot
            least = cost
    return best


def _neutral_cost(pilot: Pilot) -> float:
    """The median cost of the pilot's paths. It is infinite if any is ruined, since a path that is
    taken through a pole of the cost may seem to gain by it."""
    equation = pilot.equation
    start = pilot.x[0]
    if not equation.finite_horizon:  # Two mean lifetimes stand for the infinite horizon.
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
    paths = len(x)
    guide = StandIn(equation)
    key = ops.Key(seed, ops.Purpose.PILOT, 1, paths=paths)
    with _checking(equation):
        equation.require_inside(x)
        with equation.surveying():
            point = _stepper(guide).point(equation.full(paths, 0.0), x)
            equation.dynamics.drift(point.t, x, point.a)
            equation.dynamics.diffusion.shock(point.t, x, point.a, key)
            if equation.discount is not None:
                equation.discount.rate(point.t, x)
            if equation.jumps is not None:
                equation.jumps.rate(point.t, x)
                equation.jumps.move(point.t, x, ops.noise(x, equation.jumps.noise_dim, key))
        traits = Traits(stiffness=float(drift_rates(equation, point, key).max()))
        pilot = Pilot(equation, x, point.t[None], x[None], point.f, 0 * x, traits, key)
        if equation.finite_horizon:
            pilot = _walk_paths(pilot, guide, x)
        if equation.exercise is not None:
            payoffs = equation.exercise.payoff(pilot.t.flatten(0, 1), pilot.x.flatten(0, 1))
            counts = bool(_can_lose(pilot) or (payoffs < 0).any())
            exercise = dataclasses.replace(equation.exercise, worthless_counts=counts)
            pilot = pilot.with_facts(exercise=exercise)
    return pilot


@torch.no_grad()
def study(pilot: Pilot) -> Pilot:
    """Fill in the traits. The pilot that is returned may have better paths to take scales from."""
    if pilot.equation.control_dim:
        pilot = _study_singularities(pilot)
    equation = pilot.equation
    traits = pilot.traits
    point = _stepper(pilot.guide).point(pilot.t[-2:][0], pilot.x[-2:][0])
    compare_coefficients(traits, equation, point, pilot.key)
    if equation.jumps is not None:
        traits.jumps = equation.horizon * float(equation.jumps.rate(point.t, point.x).mean())
    noise_dim = equation.dynamics.diffusion.noise_dim
    traits.few_dimensions = max(equation.dim, noise_dim) <= FEW
    if not equation.finite_horizon:
        return _study_lifetime(pilot, point)
    g = equation.terminal(pilot.x[-1])
    spread = rms(pilot.values - pilot.values.mean(1, keepdim=True))
    traits.roughness = float((pilot.gradients * pilot.x[-1].std(0)).square().sum(1).mean())
    traits.roughness /= float(g.var()) or math.inf
    _read_decay(traits, equation, point, pilot.x, spread)
    if equation.control_dim:
        pilot = _study_control(pilot, spread)
    elif point.gradient is not None:
        # The second difference of the gradient source: the part that is not linear in ∇v.
        terms = [
            equation.source.gradient_term(point.t, point.x, point.v, k * point.gradient)
            for k in range(3)
        ]
        saving = equation.horizon * rms(terms[0] - 2 * terms[1] + terms[2]) / 2
        traits.steering_matters = saving > _WORTHWHILE_SAVING * spread
    else:
        traits.spans_orders = _spans_orders(pilot, point, g)
    traits.cancelling = pilot.cancelling
    read_structure(traits, equation, pilot.x, point)
    return pilot


def study_logarithm(pilot: Pilot) -> Pilot:
    """The studied pilot of the equation for log v."""
    equation = pilot.equation
    if needed := logarithm.obstacle(equation):
        raise InputError(f"logarithmic needs {needed}")
    if equation.dynamics.reads_argument or (equation.terminal(pilot.x[-1]) < 0).any():
        raise InputError("logarithmic needs a positive terminal function, and dynamics without v")
    return study(run_pilot(logarithm.logarithm(equation), pilot.key.seed, pilot.starts))


def _study_singularities(pilot: Pilot) -> Pilot:
    """The pilot of a control problem, whose equation knows its poles and kinks."""
    x = pilot.starts
    if not too_large(pilot.equation):
        steep = steep_at_rest(pilot.equation, x)
        pilot = _off_the_bounds(pilot.equation, pilot.key.seed, x, steep) or pilot
        pilot = pilot.with_facts(singular=singularities_of(pilot.equation, x))
    kinked = has_kinks(pilot.equation, pilot.t.flatten(0, 1), pilot.x.flatten(0, 1))
    return pilot.with_facts(kinked=kinked)


def _study_lifetime(pilot: Pilot, point: Point) -> Pilot:
    """Without a finite horizon: the pilot with paths that are followed until most have ended."""
    equation = pilot.equation
    traits = pilot.traits
    with _checking(equation):
        x = equation.start.with_boundary_layer(pilot.starts, pilot.key)
        stepper = _stepper(pilot.guide)
        if equation.infinite_horizon:  # A long step could otherwise turn a price negative.
            stepper.second_order = traits.diffusion_separable
            noise_stiffness = _NOISE_STEPS * noise_rate(equation, point, pilot.key)
            traits.stiffness = max(traits.stiffness, noise_stiffness)
        life = measure_lifetime(stepper, x, traits.stiffness, pilot.key)
    traits.exit_time = life.mean
    traits.indefinite = life.indefinite
    traits.stiffness *= life.mean if life.mean < math.inf else 0
    if equation.infinite_horizon:
        traits.jumps *= require_lifetime(life) / equation.horizon
        pilot = pilot.with_facts(horizon=life.mean)
    return dataclasses.replace(pilot, t=0 * life.x[..., :1], x=life.x, values=life.values[None])


def with_gradients(pilot: Pilot) -> Pilot:
    """The pilot with the traits of its data's gradients filled in, also where a narrow network
    would have no use for them."""
    if pilot.traits.differentiable:
        return pilot
    traits = dataclasses.replace(pilot.traits)
    point = _stepper(pilot.guide).point(pilot.t[-2], pilot.x[-2])
    read_gradients(traits, pilot.equation, pilot.x[-1], point)
    return dataclasses.replace(pilot, traits=traits)


def _read_decay(traits: Traits, equation: Equation, point: Point, x: Tensor, spread: float) -> None:
    """How fast the edge and the source's dependence on v act."""
    traits.crowding = _crowding(equation, point, x)
    discount = 0.0
    if equation.source.reads_argument and not equation.control_dim:
        bump = _BUMP * (spread or 1.0)
        here, there = (
            equation.source(point.t, point.x, v, None) for v in (point.v, point.v + bump)
        )
        rates = equation.horizon * ((there - here) / bump).nan_to_num(0, 0, 0)
        traits.stiffness = max(traits.stiffness, float(rates.abs().median()))
        discount = float(rates.min())
    if equation.discount is not None:
        discount += equation.horizon * float(equation.discount.rate(point.t, point.x).min())
    leaving = traits.crowding * (equation.edge is not None and equation.edge.stops)
    traits.active_share = _E_FOLDS / max(_E_FOLDS, leaving + discount)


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
    equation = pilot.equation
    t = pilot.t.flatten(0, 1)
    x = pilot.x.flatten(0, 1)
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


def _walk_paths(pilot: Pilot, guide: StandIn, x: Tensor) -> Pilot:
    equation = guide.equation
    stepper = _stepper(guide)
    grid = time_grid(equation, _steps(pilot))
    marks = [len(grid) * quarter // 4 for quarter in range(5)]
    kept = [x]
    gains = []
    keeps = []
    for segment, before, _ in evaluate_segments(stepper, walk(stepper, grid, x, pilot.key)):
        gain = segment.gain(before.f)
        keep = segment.onward
        gains.append(gain.view(len(segment), -1, 1))
        keeps.append(torch.ones_like(gains[-1]) if keep is None else keep.view(len(segment), -1, 1))
        kept += [point.x.clone() for point in points_at(segment, marks)]
    g, gradients = differentiate(equation.terminal, kept[-1])
    gained = torch.cat([*gains, g[None]])
    weights = torch.cat([*keeps, 0 * g[None]])
    gross = accumulate_backward(gained.abs(), weights.clone())[0].mean()
    values = accumulate_backward(gained, weights)
    cancelling = float(((gross - values[0].mean().abs()) / 2).nan_to_num(0, 0, 0))
    t = grid.times[marks].repeat(1, len(x), 1)
    return dataclasses.replace(
        pilot, t=t, x=torch.stack(kept), values=values, gradients=gradients, cancelling=cancelling
    )


def _study_control(pilot: Pilot, spread: float) -> Pilot:
    """The pilot, with paths under the best control against the terminal function if those cost less
    than uncontrolled ones."""
    equation = pilot.equation
    traits = pilot.traits
    # Coordinates in very different units, as a wealth and a rate are, make a drift seem stiff.
    unit = pilot.x.std((0, 1))
    point = _stepper(pilot.guide).point(pilot.t[0], pilot.x[0])
    rates = drift_rates(equation, point, pilot.key, unit.where(unit > 0, torch.inf))
    traits.stiffness = min(traits.stiffness, _UNITS * float(rates.max()))
    scale, saving = reach_of_control(equation, pilot.x[-1])
    traits.steering_matters = saving > _WORTHWHILE_SAVING * spread
    traits.steering_leads = saving > spread
    if traits.steering_matters:
        points = (c[1:].flatten(0, 1)[:: len(c) - 1] for c in (pilot.t, pilot.x))
        traits.feedback = linear_feedback(equation, *points, pilot.gradients, scale)  # type: ignore[call-arg, arg-type]
    if traits.steering_matters and not too_large(equation):
        guide = first_guide(equation, pilot.x[-1], traits.stiffness)
        steered = _walk_paths(pilot, guide, pilot.x[0])
        change = equation.sense * (steered.values[0] - pilot.values[0]).mean()
        if -math.inf < change < 0 and steered.x.square().sum().isfinite():
            pilot = steered
    costs = equation.sense * pilot.values[0]
    # With room for the pilot's noise and for its rough steps.
    traits.known_cost = float(
        costs.mean() + 0.05 * costs.mean().abs() + 6 * costs.std() / len(costs) ** 0.5
    )
    return dataclasses.replace(pilot, control_scale=scale, control_saving=saving)


def _spans_orders(pilot: Pilot, point: Point, g: Tensor) -> bool:
    equation = pilot.equation
    x = pilot.x[-1]
    if logarithm.obstacle(equation) or equation.dynamics.reads_argument or (g < 0).any():
        return False
    source = equation.source
    if source(point.t, point.x, torch.zeros_like(g), source.forcing(point.t, point.x)).any():
        return False
    logs = logarithm.log_terminal(equation, x)
    floors = [math.log(torch.finfo(kind).tiny) for kind in (torch.float64, x.dtype)]
    positive = logs[(logs > floors[0] + 1) & ((logs - floors[1]).abs() > 1e-3)]
    if len(positive) < _POSITIVE * len(logs) or not float(positive.std()) > _WIDE_LOGARITHM:
        return False
    if len(positive) < len(logs) and positive.min() > floors[1] / 2:  # true zeros, not underflow
        return False
    weights = logs.double().softmax(0)
    return bool(len(logs) * weights.square().sum() >= 1 / _FEW_CARRY)  # Few paths carry g's mean.
