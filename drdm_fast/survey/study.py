"""Reads a problem's `Traits` from the pilot's paths."""

import dataclasses
import math

import torch
from torch import Tensor

from ..control.greedy import first_guide
from ..control.q_function import too_large
from ..errors import InputError
from ..paths.stepper import Point
from ..problems import logarithm
from ..problems.equation import Equation
from ..problems.traits import FEW, LOW, MOST_DENSE, Traits
from .coefficients import compare_coefficients, drift_rates, noise_rate
from .kinks import has_kinks
from .layers import is_layered
from .lifetime import measure_lifetime, require_lifetime
from .pilot import Pilot, checking, off_the_bounds, relax, run_pilot, stepper_of, walk_paths
from .rare import rarities
from .routes import by_a_far_route
from .singularities import singularities_of, steep_at_rest
from .spikes import spikes
from .steering import linear_feedback, reach_of_control, rms
from .structure import read_gradients, read_structure

# Steering that saves less than this share of the cost's spread gets a cheaper, rougher scheme.
_WORTHWHILE_SAVING = 0.02
_UNITS = 4.0  # the most by which the choice of units may raise the stiffness of a control problem
_BUMP = 0.01  # of v's spread: the difference that gives the source's derivative in v
_NOISE_STEPS = 16  # for the time in which the noise changes the diffusion by its own size
_E_FOLDS = 10  # of decay, after which a path counts as ended
_POSITIVE = 0.9  # the share of the paths on which g must not underflow, for log v
_FEW_CARRY = 0.1  # the share of the paths that in effect carry g's mean, at most, for log v
_WIDE_LOGARITHM = 3.0  # the spread of log g from which a few rare paths decide v


@torch.no_grad()
def study(pilot: Pilot) -> Pilot:
    """Fill in the traits. The pilot that is returned may have better paths to take scales from."""
    pilot = _study(pilot)
    pilot.traits.rarities += spikes(pilot)
    return pilot.with_facts(layered=True) if is_layered(pilot) else pilot


def _study(pilot: Pilot) -> Pilot:
    pilot = _study_singularities(pilot) if pilot.equation.control_dim else relax(pilot)
    equation = pilot.equation
    traits = pilot.traits
    point = stepper_of(pilot.guide).point(pilot.t[-2:][0], pilot.x[-2:][0])
    compare_coefficients(traits, equation, point, pilot.key)
    if equation.jumps is not None:
        traits.jumps = equation.horizon * float(equation.jumps.rate(point.t, point.x).mean())
    noise_dim = equation.dynamics.diffusion.noise_dim
    traits.few_dimensions = max(equation.dim, noise_dim) <= FEW
    if not equation.finite_horizon:
        return _study_lifetime(pilot, point)
    g = equation.terminal(pilot.x[-1])
    if equation.joint:  # One member's source alone says nothing of v.
        pilot = dataclasses.replace(pilot, values=g.expand_as(pilot.values), cancelling=0.0)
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
    free = not (equation.steered or equation.edge or equation.event_times)
    if LOW < equation.dim <= MOST_DENSE and free:
        traits.rarities = rarities(pilot)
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
        pilot = off_the_bounds(pilot.equation, pilot.key.seed, x, steep) or pilot
        pilot = pilot.with_facts(singular=singularities_of(pilot.equation, x))
    kinked = has_kinks(pilot.equation, pilot.t.flatten(0, 1), pilot.x.flatten(0, 1))
    return pilot.with_facts(kinked=kinked)


def _study_lifetime(pilot: Pilot, point: Point) -> Pilot:
    """Without a finite horizon: the pilot with paths that are followed until most have ended."""
    equation = pilot.equation
    traits = pilot.traits
    with checking(equation):
        x = equation.start.with_boundary_layer(pilot.starts, pilot.key)
        stepper = stepper_of(pilot.guide)
        if equation.infinite_horizon:  # A long step could otherwise turn a price negative.
            stepper.second_order = traits.diffusion_separable
            noise_stiffness = _NOISE_STEPS * noise_rate(equation, point, pilot.key)
            traits.stiffness = max(traits.stiffness, noise_stiffness)
            # The jumps of a step are followed one by one, and all after its drift.
            traits.stiffness = max(
                traits.stiffness, traits.jumps / equation.horizon * bool(equation.edge)
            )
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
    point = stepper_of(pilot.guide).point(pilot.t[-2], pilot.x[-2])
    read_gradients(traits, pilot.equation, pilot.x[-1], point)
    return dataclasses.replace(pilot, traits=traits)


def _read_decay(traits: Traits, equation: Equation, point: Point, x: Tensor, spread: float) -> None:
    """How fast the edge and the source's dependence on v act."""
    traits.crowding = _crowding(equation, point, x)
    discount = 0.0
    if equation.source.reads_argument and not (equation.control_dim or equation.joint):
        bump = _BUMP * (spread or 1.0)
        here, there = (
            equation.source(point.t, point.x, v, None) for v in (point.v, point.v + bump)
        )
        rates = equation.horizon * ((there - here) / bump).nan_to_num(0, 0, 0)
        traits.drift_stiffness = traits.stiffness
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


def _study_control(pilot: Pilot, spread: float) -> Pilot:
    """The pilot, with paths under the best control against the terminal function if those cost less
    than uncontrolled ones."""
    equation = pilot.equation
    traits = pilot.traits
    # Coordinates in very different units, as a wealth and a rate are, make a drift seem stiff.
    unit = pilot.x.std((0, 1))
    point = stepper_of(pilot.guide).point(pilot.t[0], pilot.x[0])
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
        steered = walk_paths(pilot, guide, pilot.x[0])
        change = equation.sense * (steered.values[0] - pilot.values[0]).mean()
        if -math.inf < change < 0 and steered.x.square().sum().isfinite():
            pilot = steered
    if not (too_large(equation) or equation.steers_noise or equation.singular.poles):
        pilot = by_a_far_route(pilot, scale) or pilot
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
