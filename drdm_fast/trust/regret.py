"""What one more improvement of a control would save, along the control's own paths.

The minimiser finds the best control against v̂, which shows how well the stored control follows v̂.
Against the true cost of the stored control it would find another. Two independent samples of the
difference between the gradients of those two give that part, without the bias of a squared sample.
"""

import math

import torch
from torch import Tensor

from .. import ops
from ..control.fitting import instant
from ..control.minimiser import Minimiser
from ..control.preconditioner import cost_and_gradient
from ..control.q_function import QFunction
from ..paths.guide import differentiate
from ..paths.stepper import Point
from .branches import Remainder, Stop, beyond_noise, branch_errors, stops
from .simulator import Simulator

_TIMES = 4  # of each path at which the saving is measured, with further paths that branch off
_UNBRANCHED_TIMES = 8  # the same without those
_MOST_BATCHES = 4  # of paths
_WILD = 4.0  # times the largest of the usual controls, beyond which a better one is not believed
_CLEAR = 3.0  # A saving of so many standard errors needs no further batch.


def _gradient_errors(simulator: Simulator, stop: Stop) -> Tensor:
    """(2, n, m): two samples of the error of Q's gradient in u, which the error of ∇v̂ causes."""
    equation = simulator.equation
    t, x, _, u, *_ = stop.point
    dynamics = equation.dynamics
    key = stop.key

    def gradient_errors(y: Tensor) -> Tensor:
        return branch_errors(simulator, Point(t, y), key)[1]

    if equation.steers_noise:
        # The same paths from both ends of a mirrored step show the error of the curvature too.
        xi = ops.noise(x, 2 * dynamics.diffusion.noise_dim, key._replace(first_path=2**30))
        noises = xi.chunk(2, 1)
        root = stop.h**0.5
        shocks = [root * dynamics.diffusion.times(t, x, u, xi) for xi in noises]
        up, down = (
            torch.stack(
                [gradient_errors(equation.confine(x + sign * s))[k] for k, s in enumerate(shocks)]
            )
            for sign in (1, -1)
        )
        errors = (up + down) / 2
        bends = (up - down) / (2 * root)
    else:
        errors = gradient_errors(x)

    def effect(k: int, control: Tensor) -> Tensor:
        drift = dynamics.drift(t, x, control)
        total = 0 * errors[k] if drift is None else errors[k] * drift
        if equation.steers_noise:
            total = total + bends[k] * dynamics.diffusion.times(t, x, control, noises[k])
        return equation.sense * equation.horizon * total.sum(1, keepdim=True)

    return torch.stack([differentiate(lambda control: effect(k, control), u)[1] for k in (0, 1)])  # noqa: B023


def instant_q_function(
    simulator: Simulator, t: Tensor, x: Tensor, u: Tensor, h: float
) -> QFunction:
    """That of the model, at points where it takes the controls u and paths take steps of h."""
    equation = simulator.equation
    box = None
    if equation.steers_noise:  # as far as one of the paths' own steps goes
        reach = 2 * (h * equation.dynamics.diffusion.variances(t, x, u)).sqrt()
        box = torch.stack([(x - reach).amin(0), (x + reach).amax(0)])
    return instant(equation, simulator.model.value_and_gradient, t, x, h, box)


def excess_cost(q_function: QFunction, u: Tensor, best: Tensor) -> Tensor:
    """(n, 1): Q(u) − Q(best). Q itself is lost in rounding over so short a step, so its gradient is
    integrated, by Gauss's rule."""
    rates = [cost_and_gradient(q_function, best.lerp(u, share))[1] for share in (0.211, 0.789)]
    return ((u - best) * (rates[0] + rates[1]) / 2).sum(1, keepdim=True)


def _within_reason(best: Tensor, own: Tensor) -> Tensor:
    """Where a small slope of v̂ has the wrong sign, the best control against it is infinite. A few
    such points must not decide the mean saving."""
    limit = _WILD * torch.maximum(own.abs().amax(0), best.abs().nan_to_num(0).quantile(0.95, 0))
    return best.clamp(-limit, limit)


def _savings(simulator: Simulator, starts: Tensor, key: ops.Key, branched: bool) -> Tensor:
    """(paths, 1): what a better control would save along each path. If it is `branched`, further
    paths that branch off measure the error of ∇v̂, and the saving from that is included."""
    equation = simulator.equation
    visited = list(stops(simulator, starts, _TIMES if branched else _UNBRANCHED_TIMES, key))
    columns = zip(*((stop.point.t, stop.point.x, stop.point.a) for stop in visited), strict=True)
    t, x, own = map(torch.cat, columns)
    with ops.fixed_weights():
        q_function = instant_q_function(simulator, t, x, own, min(stop.h for stop in visited))
        minimiser = Minimiser()
        best = _within_reason(minimiser(q_function, own), own)
        saving = excess_cost(q_function, own, best).clamp(min=0)
        if branched:
            first, second = torch.cat([_gradient_errors(simulator, stop) for stop in visited], 1)
            better = _within_reason(minimiser(q_function.with_price(first), best), own)
            change = (own - best) * (first + second) + (best - better) * second
            saving = saving + change.sum(1, keepdim=True) / 2
    # Only the error of a step takes a path below a floor.
    if (floors := equation.singular.floors) is not None:
        saving = saving.masked_fill(floors.reached(x), 0)
    weights = torch.stack([stop.weight for stop in visited])
    weights = weights / weights.mean() if equation.infinite_horizon else weights
    return (weights * saving.nan_to_num(0, 0, 0).view_as(weights)).mean(0)


@torch.no_grad()
def regret(
    simulator: Simulator, starts: Tensor, key: ops.Key, enough: float = math.inf
) -> Remainder:
    """The mean saving over paths from the starts. A few batches of them are tried, until its noise
    is below `enough`.

    Without `enough`, v̂ is taken to be right, and only the stored control's own error counts.
    """
    branched = enough < math.inf and simulator.traits.differentiable
    paths = starts[:0, :1]
    for batch in range(_MOST_BATCHES):
        own = key._replace(iteration=key.iteration + (batch << 16))
        paths = torch.cat([paths, _savings(simulator, starts.roll(batch, 0), own, branched)])
        shown = max(beyond_noise(paths), 0.0)
        noise = float(paths.std()) / len(paths) ** 0.5
        if not noise > max(enough, shown / _CLEAR):
            break
    # It is never negative, so where noise hides it, it is likelier of the noise's size than 0.
    return Remainder(-simulator.equation.sense * shown, max(shown, noise))
