"""The part of the error that the linear estimate leaves out.

That estimate is exact to first order in the errors of v̂ and ∇v̂. What remains is of second order:
what a better control would save, or the curvature of the equation in v and ∇v. Two independent
samples of those errors, at points along fresh paths, give it without the bias that squaring one
noisy sample would have.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .. import ops
from ..distributed import World
from ..paths.stepper import Point, Stepper, add_step
from .branches import MOST_STARTS, Remainder, beyond_noise, branch_errors, stops
from .fresh import fresh_paths
from .regret import regret
from .simulator import Simulator

_TIMES = 4  # of each path, at which the remainder is measured
_QUIET = 0.7  # noise below this share of the error that is aimed at needs no more paths

Errors = tuple[Tensor, Tensor]  # of v̂ and of ∇v̂


def _curvature(stepper: Stepper, point: Point, samples: list[Errors], key: ops.Key) -> Tensor:
    """Half of the residual's second derivative in (v, ∇v), applied to both samples of their
    errors."""
    source = stepper.equation.source
    first, second = samples
    t, x, *_ = point

    def r(error: Tensor | float, gradient_error: Tensor | float) -> Tensor:
        v = point.v + error
        f = source(t, x, v, point.forcing)
        if point.gradient is not None:
            f = f + source.gradient_term(t, x, v, point.gradient + gradient_error)
        if not stepper.equation.dynamics.reads_argument:
            return -stepper.h * f
        ends = stepper.advance(point._replace(v=v, a=v), key)
        return add_step(stepper.values(t + stepper.h, ends, False).mean(0), f, -stepper.h)

    return (
        r(first[0] + second[0], first[1] + second[1]) - r(*first) - r(*second) + r(0.0, 0.0)
    ) / 2


def _of_members(simulator: Simulator, x: Tensor, key: ops.Key) -> Remainder:
    """A bound for members that step together, whose exchange bends at most over v's own size."""
    t, points = (each[1] for each in fresh_paths(simulator, x, MOST_STARTS, parts=2))
    time = float(t[0])
    first, second = replace(simulator, world=World()).samples(time, points, 2, key, rough=True).T
    size = float(simulator.held(time, points).abs().mean())
    return Remainder(0.0, abs(beyond_noise((first * second)[:, None])) / (size or math.inf))


@torch.no_grad()
def remainder(simulator: Simulator, x: Tensor, key: ops.Key, aim: float) -> Remainder:
    """The second-order error, as a mean over paths from the starting points x. It is in the model's
    units, and so is `aim`, the error that the run aims at."""
    equation = simulator.equation
    reads = equation.source.reads_argument or equation.dynamics.reads_argument
    if equation.joint:
        return _of_members(simulator, x, key)
    if not (reads or equation.source.needs_gradient):
        return Remainder()
    if equation.control_dim:
        return regret(simulator, x, key, aim * _QUIET)
    if not equation.finite_horizon:
        return Remainder()
    # A short Euler step, so that only the start of a step matters.
    local = Stepper(equation, simulator.model, 0.0, antithetic=True, edge=equation.edge)
    parts = []
    for point, weight, h, own in stops(simulator, x, _TIMES, key):
        samples = list(zip(*branch_errors(simulator, point, own), strict=True))
        step = _curvature(local.with_step(h / 4), point, samples, own._replace(first_path=2**30))
        parts.append(weight * step * (4 * equation.horizon / h))
    shown = beyond_noise(torch.stack(parts).mean(0))
    return Remainder(shown, abs(shown))


@torch.no_grad()
def front_steepness(simulator: Simulator, x: Tensor) -> float:
    """How much one step squeezes paths together through the drift's dependence on v, at most.

    Near 1, a front is no wider than a step. It is then nearly a solution wherever it lies, and
    residuals cannot tell whether it is in the right place.
    """
    equation = simulator.equation
    model = simulator.model
    if equation.control_dim or not equation.finite_horizon or not equation.dynamics.reads_argument:
        return 0.0
    t = equation.full(len(x), 0.0)
    v, gradient = model.value_and_gradient(t, x)
    bump = 0.01 * model.unit(t)
    here, there = (equation.dynamics.drift(t, x, a) for a in (v, v + bump))
    if here is None or there is None:
        return 0.0
    rate = ((there - here) * gradient).sum(1, keepdim=True) / bump
    return float(rate.abs().max()) * equation.horizon / simulator.scheme.time_steps
