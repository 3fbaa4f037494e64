"""The part of the error that the linear estimate leaves out.

That estimate is exact to first order in the errors of v̂ and ∇v̂. What remains is of second order:
what a better control would save, or the curvature of the equation in v and ∇v. Two independent
samples of those errors, at points along fresh paths, give it without the bias that squaring one
noisy sample would have.
"""

import math

import torch
from torch import Tensor

from .. import ops
from ..paths.guide import slope_of
from ..paths.labels import label_paths, path_errors, plain, weighted
from ..paths.residuals import residuals
from ..paths.stepper import Point, Stepper, moved
from ..tuning.steering import hamiltonian
from .simulator import Simulator

_ELEMENTS = 2**15  # coordinates in one step of the branching paths
MOST_STARTS = 64  # from which paths set out
_BRANCHES = 8  # paths behind each sample of a point's errors
_TIMES = 4
_PROBES = 32  # steps from a point, where the control scales their noise
_DESCENTS, _LADDER = 3, (2, 0.5, 2**-3, 2**-5, 2**-7)  # on the Hamiltonian; in the control's size

Errors = tuple[Tensor, Tensor]  # of v̂ and of ∇v̂


def _two_samples(simulator: Simulator, point: Point, branches: int, key: ops.Key) -> list[Errors]:
    equation, x = simulator.equation, point.x.repeat_interleave(2 * branches, 0)
    grid, key = simulator.grid(float(point.t[0]), 1), key._replace(mirror=True)
    steered = equation.control_dim or equation.source.needs_slope
    if steered and simulator.traits.differentiable:
        labels = label_paths(plain(simulator.stepper), grid, x, key, gains=True)
        assert labels.slope_errors is not None
        errors = labels.errors[0], labels.slope_errors[0]
    else:
        errors = path_errors(simulator.stepper, grid, x, key), torch.zeros_like(x)
    values, slopes = (e.view(len(point.x), 2, branches, -1).mean(2).unbind(1) for e in errors)
    return list(zip(values, slopes, strict=True))


def _curvature(stepper: Stepper, point: Point, samples: list[Errors], key: ops.Key) -> Tensor:
    """Half of r's second derivative in (v, ∇v), applied to both samples."""
    source, (first, second), (t, x, *_) = stepper.equation.source, samples, point

    def r(error: Tensor | float, slope_error: Tensor | float) -> Tensor:
        v = point.v + error
        f = source(t, x, v, point.forcing)
        if point.slope is not None:
            f = f + source.of_slope(t, x, v, point.slope + slope_error)
        if not stepper.equation.dynamics.reads_argument:
            return -stepper.h * f
        ends = stepper.advance(point._replace(v=v, a=v), key)
        return moved(stepper.values(t + stepper.h, ends, False).mean(0), f, -stepper.h)

    return (
        r(first[0] + second[0], first[1] + second[1]) - r(*first) - r(*second) + r(0.0, 0.0)
    ) / 2


def _saving(stepper: Stepper, point: Point, samples: list[Errors], key: ops.Key) -> Tensor:
    """Minus what one step could save. One sample finds a better control, the other judges it."""
    equation, zero = stepper.equation, torch.zeros_like(point.t)

    slope = stepper.guide.value_and_slope(point.t, point.x)[1]
    probes = _PROBES if equation.dynamics.diffusion.reads_argument else 1

    def cost(u: Tensor, sample: int) -> Tensor:
        if probes == 1:
            return stepper.h * hamiltonian(equation, point.t, point.x, slope + samples[sample][1])(
                u
            )
        trial = stepper.point(point.t, point.x, zero, u, zero).map(lambda c: c.repeat(probes, 1))
        ends = stepper.advance(trial, key._replace(first_step=sample))
        shift = ((ends.mean(0) - trial.x) * samples[sample][1].repeat(probes, 1)).sum(1, True)
        costs = stepper.arrive(trial, stepper.land(trial, ends), False) + shift
        return costs.view(probes, -1, 1).mean(0)

    u, size = point.a, point.a.norm(dim=1, keepdim=True).mean().clamp(min=1e-3)
    with ops.fixed_weights():
        for _ in range(_DESCENTS):
            least, rate = slope_of(lambda control: cost(control, 0), u)
            origin, direction = u, torch.nn.functional.normalize(rate, eps=1e-30)
            for length in _LADDER:
                trial = (origin - length * size * direction).clamp(*equation.bounds)
                found = cost(trial, 0)
                u, least = torch.where(found < least, trial, u), found.fmin(least)
        rate = slope_of(lambda control: cost(control, 1), point.a)[1]
    return ((u - point.a) * rate).sum(1, keepdim=True) / 2


@torch.no_grad()
def remainder(simulator: Simulator, x: Tensor, key: ops.Key) -> float:
    """Its mean over paths from the starting points x, in the units of the network's output."""
    equation = simulator.equation
    reads = equation.source.reads_argument or equation.dynamics.reads_argument
    if not equation.timed or not (reads or equation.source.needs_slope):
        return 0.0
    branches = _BRANCHES if equation.dim <= 512 else 2
    rows = max(2, min(MOST_STARTS, _ELEMENTS // (branches * equation.dim)))
    starts = x[(torch.arange(rows, device=x.device) * len(x)) // rows]
    grid, total = simulator.grid(0.0, 1), torch.zeros_like(starts[:, :1])
    marks = [int((k + 0.5) * len(grid) / _TIMES) for k in range(_TIMES)]
    # A short Euler step, so that only the start of a step matters.
    local = Stepper(equation, simulator.model, 0.0, antithetic=True, edge=equation.edge)
    for leg, weight in weighted(residuals(simulator.stepper, grid, starts, key, gains=True)):
        for n in (mark for mark in marks if 0 <= mark - leg.leg.first < len(leg.leg)):
            j = n - leg.leg.first
            point = leg.before.map(lambda column: column[j * rows :][:rows])  # noqa: B023
            own = key._replace(purpose=ops.Purpose.REMAINDER, iteration=key.iteration + n)
            h = grid.lengths[n] / 4
            samples = _two_samples(simulator, point, branches, own)
            step = (_saving if equation.control_dim else _curvature)(
                local.with_step(h), point, samples, own._replace(first_path=2**30)
            )
            total += weight[j] * step * (equation.horizon / h / _TIMES)
    mean, noise = float(total.mean()), float(total.std()) / rows**0.5
    return math.copysign(math.sqrt(max(mean**2 - noise**2, 0)), mean)


@torch.no_grad()
def front_steepness(simulator: Simulator, x: Tensor) -> float:
    """How much one step squeezes paths together through the drift's dependence on v, at most.

    Near 1, a front is no wider than a step. It is then nearly a solution wherever it lies, and
    residuals cannot tell whether it is in the right place.
    """
    equation, model = simulator.equation, simulator.model
    if equation.control_dim or not equation.timed or not equation.dynamics.reads_argument:
        return 0.0
    t = equation.full(len(x), 0.0)
    (v, slope), bump = model.value_and_slope(t, x), 0.01 * model.unit(t)
    here, there = (equation.dynamics.drift(t, x, a) for a in (v, v + bump))
    if here is None or there is None:
        return 0.0
    rate = ((there - here) * slope).sum(1, keepdim=True) / bump
    return float(rate.abs().max()) * equation.horizon / simulator.config.time_steps
