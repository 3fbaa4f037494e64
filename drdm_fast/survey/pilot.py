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
from ..control.q_function import too_large
from ..errors import InputError
from ..limits import MOST_JUMPS, require_at_most
from ..paths.grid import time_grid
from ..paths.guide import StandIn, differentiate
from ..paths.residuals import accumulate_backward, evaluate_segments
from ..paths.stepper import Point, Stepper
from ..paths.walk import points_at, walk
from ..problems.callbacks import NonFiniteError
from ..problems.equation import Equation
from ..problems.traits import HUGE, Traits
from .coefficients import drift_rates
from .lifetime import measure_lifetime, require_lifetime
from .singularities import inward_of, singularities_of, undefined_at_rest
from .stiffness import find_relaxation

_STEPS = 32
_MOST_STEPS = 1024
_STABLE = 1.5  # the step times the drift's rate, up to which Euler's steps are
_DECADES = 12  # over which a control is moved to or from a bound on which its cost is undefined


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
def checking(equation: Equation) -> Iterator[None]:
    try:
        with torch.no_grad(), equation.inspecting():
            yield
    except NonFiniteError as error:
        raise InputError(str(error)) from error


def pilot_starts(equation: Equation, seed: int) -> Tensor:
    paths = max(32 if equation.dim <= HUGE else 8, min(512, 2**19 // equation.dim)) // 2 * 2
    paths += 2 * (paths in (equation.dim, equation.control_dim))  # n ≠ d exposes transposed results
    with checking(equation):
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
        if (pilot := off_the_bounds(equation, seed, x, which)) is None:
            raise
        return pilot


def off_the_bounds(equation: Equation, seed: int, x: Tensor, which: Tensor) -> Pilot | None:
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
        life = measure_lifetime(stepper_of(pilot.guide), start, pilot.traits.stiffness, pilot.key)
        equation = equation.window(2 * require_lifetime(life))
        pilot = _pilot(equation, pilot.key.seed, start)
    drift = equation.dynamics.drift(pilot.t[0], start, pilot.guide.control(pilot.t[0], start))
    stepped = start if drift is None else start + drift * (equation.horizon / _steps(pilot))
    poles = singularities_of(equation, start).poles
    if poles is not None and poles.reached(torch.cat([stepped, *pilot.x])).any():
        return math.inf
    return float((equation.sense * pilot.values[0]).nan_to_num(math.inf, math.inf).median())


def survey_calls(equation: Equation, x: Tensor, key: ops.Key) -> Point:
    """Call the coefficients at t = 0 and these points, so that they learn what they read."""
    with equation.surveying():
        point = stepper_of(StandIn(equation)).point(equation.full(len(x), 0.0), x)
        equation.dynamics.drift(point.t, x, point.a)
        equation.dynamics.diffusion.shock(point.t, x, point.a, key)
        if equation.discount is not None:
            equation.discount.rate(point.t, x)
        if equation.jumps is not None:
            count = equation.horizon * float(equation.jumps.rate(point.t, x).detach().mean())
            advice = "Give so many small ones as a diffusion."
            require_at_most(
                "the mean number of jumps", count * equation.finite_horizon, MOST_JUMPS, advice
            )
            equation.jumps.move(point.t, x, ops.noise(x, equation.jumps.noise_dim, key))
    return point


def _pilot(equation: Equation, seed: int, x: Tensor) -> Pilot:
    paths = len(x)
    key = ops.Key(seed, ops.Purpose.PILOT, 1, paths=paths)
    with checking(equation):
        equation.require_inside(x)
        point = survey_calls(equation, x, key)
        traits = Traits(stiffness=float(drift_rates(equation, point, key).max()))
        pilot = Pilot(equation, x, point.t[None], x[None], point.f, 0 * x, traits, key)
        if equation.finite_horizon:
            if traits.stiffness > _STABLE * _MOST_STEPS:
                pilot = relax(pilot)
            pilot = walk_paths(pilot, pilot.guide, x)
            _require_stable(pilot)
        if equation.exercise is not None:
            payoffs = equation.exercise.payoff(pilot.t.flatten(0, 1), pilot.x.flatten(0, 1))
            counts = bool(_can_lose(pilot) or (payoffs < 0).any())
            exercise = dataclasses.replace(equation.exercise, worthless_counts=counts)
            pilot = pilot.with_facts(exercise=exercise)
    return pilot


def _require_stable(pilot: Pilot) -> None:
    """Name the stiffness, if that is why the paths did not stay finite."""
    stiffness = pilot.traits.stiffness
    if stiffness > _STABLE * _MOST_STEPS and not pilot.x[-1].square().sum().isfinite():
        raise InputError(
            f"the drift changes {stiffness:.3g} times as fast as the horizon passes, and the limit"
            f" is {_STABLE * _MOST_STEPS:.0f} unless its fast part is linear, with a constant noise"
            " and no edge or control. Put the fast coordinates' equilibrium in their place"
        )


def relax(pilot: Pilot) -> Pilot:
    """The pilot, whose steps integrate any fast linear part of the drift exactly."""
    point = stepper_of(pilot.guide).point(pilot.t[0], pilot.starts)
    relaxed = find_relaxation(pilot.equation, point, pilot.traits.stiffness, pilot.key)
    if relaxed is None or pilot.equation.easing is not None:
        return pilot
    traits = dataclasses.replace(pilot.traits, stiffness=relaxed[1])
    return dataclasses.replace(pilot.with_facts(easing=relaxed[0]), traits=traits)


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


def stepper_of(guide: StandIn) -> Stepper:
    return Stepper(guide.equation, guide, 0.0, edge=guide.equation.edge)


def _steps(pilot: Pilot) -> int:
    return min(_MOST_STEPS, _STEPS * (1 + int(pilot.traits.stiffness / _STABLE / _STEPS)))


def walk_paths(pilot: Pilot, guide: StandIn, x: Tensor) -> Pilot:
    equation = guide.equation
    stepper = stepper_of(guide)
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
