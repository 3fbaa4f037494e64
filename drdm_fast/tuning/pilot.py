"""A few rough paths, drawn before training, from which scales and defaults are read.

It is also where each callback is first called, so a faulty one is reported before any training.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .. import ops
from ..errors import InputError
from ..paths.grid import time_grid
from ..paths.guide import StandIn, slope_of
from ..paths.stepper import Point, Stepper
from ..paths.walk import evaluated, walk
from ..problems.callbacks import NonFiniteError
from ..problems.equation import Equation
from ..problems.traits import Traits

_STEPS = 32
# A control that saves less than this share of the cost's spread is learned at a lower rate.
_WORTHWHILE_SAVING = 0.02


@dataclass
class Pilot:
    t: Tensor  # (times, paths, 1)
    x: Tensor  # (times, paths, d)
    values: Tensor  # (steps + 1, paths, 1): rough values of v, last time first; with no horizon, f
    slopes: Tensor  # (paths, d): ∇g at the ends of the paths
    traits: Traits
    control_scale: float = 1.0
    control_saving: float = 0.0  # of a good control over none, roughly; infinite if unknown


def rms(x: Tensor) -> float:
    return float(x.double().square().mean().sqrt())


@torch.no_grad()
def run_pilot(equation: Equation, seed: int) -> Pilot:
    paths = max(32 if equation.dim <= 2**18 else 8, min(512, 2**19 // equation.dim)) // 2 * 2
    paths += 2 * (paths in (equation.dim, equation.control_dim))  # n ≠ d exposes transposed results
    key = ops.Key(seed, ops.Purpose.PILOT, paths=paths)
    try:
        with equation.inspected():
            x = equation.start.draw(paths, paths, key)
            pilot = _run(equation, x, key._replace(iteration=1))
    except NonFiniteError as error:
        raise InputError(str(error)) from error
    if equation.control_dim:
        pilot.control_scale, saving = _search_control(equation, pilot.x[-1], pilot.slopes)
        pilot.control_saving = saving * equation.horizon
        spread = rms(pilot.values - pilot.values.mean(1, keepdim=True))
        pilot.traits.control_matters = pilot.control_saving > _WORTHWHILE_SAVING * spread
    return pilot


def _run(equation: Equation, x: Tensor, key: ops.Key) -> Pilot:
    stepper = Stepper(equation, StandIn(equation), 0.0, edge=equation.edge)
    with equation.surveyed():
        point = stepper.point(equation.full(len(x), 0.0), x)
        equation.dynamics.drift(point.t, x, point.a)
        equation.dynamics.diffusion.shock(point.t, x, point.a, key)
    pilot = Pilot(point.t[None], x[None], point.f, torch.zeros_like(x), Traits())
    if equation.timed:
        pilot.traits.stiffness = _stiffness(equation, point, key)
        point = _walk_to_horizon(pilot, stepper, key)
    _compare_coefficients(pilot.traits, equation, point, key)
    return pilot


def _walk_to_horizon(pilot: Pilot, stepper: Stepper, key: ops.Key) -> Point:
    """Fill in the pilot's paths, and return the points of their last step."""
    equation, x = stepper.equation, pilot.x[0]
    steps = _STEPS * min(32, 1 + int(pilot.traits.stiffness / 1.5 / _STEPS))
    grid = time_grid(equation, steps)
    marks = [len(grid) * quarter // 4 for quarter in range(5)]
    kept, costs = [x], []
    for leg, before, _ in evaluated(stepper, walk(stepper, grid, x, key)):
        costs.append((before.f * leg.h).view(len(leg), -1, 1))
        kept += [leg.x[n - leg.first].clone() for n in marks if 0 < n - leg.first <= len(leg)]
    pilot.t, pilot.x = grid.times[marks].repeat(1, len(x), 1), torch.stack(kept)
    g, pilot.slopes = slope_of(equation.terminal, kept[-1])
    pilot.values = g - torch.cat([*costs, 0 * g[None]]).flip(0).cumsum(0)
    change = float((pilot.slopes * kept[-1].std(0)).square().sum(1).mean())
    pilot.traits.roughness = change / (float(g.var()) or math.inf)
    return before.map(lambda column: column[-len(x) :])


def _stiffness(equation: Equation, point: Point, key: ops.Key) -> float:
    dynamics, (t, x, _, a, *_) = equation.dynamics, point
    diffusion, noise_key = dynamics.diffusion.shock(t, x, a, key)
    nearby = equation.confine(
        ops.perturb(x, None, diffusion, 1e-3 * equation.horizon, noise_key)[0]
    )
    here, there = dynamics.drift(t, x, a), dynamics.drift(t, nearby, a)
    if here is None or there is None:
        return 0.0
    ratios = (there - here).expand_as(x).norm(dim=1) / (nearby - x).norm(dim=1)
    return equation.horizon * float(ratios.nan_to_num(0, 0, 0).max())


def _compare_coefficients(traits: Traits, equation: Equation, point: Point, key: ops.Key) -> None:
    """Whether the coefficients depend on x. This chooses defaults and never affects correctness."""
    dynamics, pair = equation.dynamics, (point.x, point.x.roll(1, 0))
    here, there = (dynamics.drift(point.t, y, point.a) for y in pair)
    shocks = [dynamics.diffusion.shock(point.t, y, point.a, key)[0] for y in pair]
    traits.drift_varies = here is not None and there is not None and not here.equal(there)
    traits.diffusion_varies = not shocks[0].equal(shocks[1])
    traits.diffusion_size = rms(shocks[0])


def _search_control(equation: Equation, x: Tensor, slope: Tensor) -> tuple[float, float]:
    """A good control's size and its saving per unit time, by a line search with a rough ∇v."""
    t, source = equation.full(len(x), equation.horizon / 2), equation.source
    u = StandIn(equation).control(t, x)
    slope = slope - equation.horizon / 2 * slope_of(lambda y: source(t, y, u, None), x)[1]

    def hamiltonian(control: Tensor) -> Tensor:
        drift, f = equation.dynamics.drift(t, x, control), source(t, x, control, None)
        return -f if drift is None else (drift * slope).sum(1, keepdim=True) - f

    base, direction = slope_of(hamiltonian, u)
    width, unit = float((equation.bounds[1] - equation.bounds[0]).mean()), rms(direction)
    rounding = 4 * torch.finfo(x.dtype).eps * rms(base)
    scales, costs = [2.0**k for k in range(-20, 13)] if unit else [], []
    for scale in scales:
        control = (u - direction * (scale / unit)).clamp(*equation.bounds)
        costs.append(float((hamiltonian(control) - base).double().mean()))
        if costs[-1] > 0.99 * min(costs) + rounding:
            return min(scales[costs.index(min(costs))], width / 2), max(0.0, -min(costs))
    return width / 2 if width < math.inf else 1.0, math.inf
