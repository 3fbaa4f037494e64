"""How long paths last in a domain without a horizon, which sets their step."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..errors import InputError
from ..paths.grid import timeless_grid
from ..paths.guide import StandIn
from ..paths.residuals import residuals
from ..paths.stepper import Stepper
from ..paths.walk import points_at
from ..problems.equation import Equation

_STEPS, _TRIES = 32, 16  # steps of a trial walk, and the most walks with different steps
_LEFT = 0.3  # the share of the paths' weight that may remain after those steps
_NONE_LEFT = 0.005  # share that must have left after the longest steps that the drift allows
_NONE_DISCOUNTED = 1e-5  # the same, where it is lost to a discount and so has no noise
_FEWEST = 4.0  # steps that a path should last on average
# Growth of errors over a mean lifetime, as a logarithm. From ½ on their variance is infinite.
_INDEFINITE = 0.4
NO_EXIT = (
    "paths never leave this domain, so its edge does not determine a solution. Check the drift, the"
    " diffusion and the domain, or add a discount such as source = c·v − f"
)
_ENDLESS = (
    "with horizon=math.inf, nothing ends the paths or lowers their weight fast enough, so the value"
    " may not be finite. Give a positive discount, or an edge that paths reach"
)


class Lifetime(NamedTuple):
    mean: float
    indefinite: bool
    x: Tensor  # (times, paths, d)
    values: Tensor  # (paths, 1): what each path collected


def _first_step(equation: Equation, t: Tensor, x: Tensor) -> float:
    """A fraction of the time to reach the edge, or of the discount's own time."""
    h = math.inf
    region = equation.region
    if region is not None:
        a = StandIn(equation).argument(t, x)
        speed = equation.dynamics.diffusion.variances(t, x, a).expand_as(x).sum(1).mean()
        size = min(float(region.distance(x).mean()), region.period)
        h = (size or float(x.abs().mean()) or 1.0) ** 2 / (float(speed) or 1.0) / 4
    if equation.discount is not None and (rate := float(equation.discount.rate(t, x).mean())) > 0:
        h = min(h, 1 / (8 * rate))
    return h if h < math.inf else 1.0


def require_lifetime(life: Lifetime) -> float:
    """The mean lifetime of paths with an infinite horizon. It raises InputError if nothing ends
    them."""
    if life.indefinite:
        raise InputError(_ENDLESS)
    return life.mean


def measure_lifetime(stepper: Stepper, x: Tensor, lipschitz: float, key: ops.Key) -> Lifetime:
    """Walk with longer or shorter steps until paths end after a fair number of them.

    `lipschitz` is the drift's constant, which limits the step.
    """
    equation = stepper.equation
    t = stepper.equation.full(len(x), 0.0)
    edge = equation.edge
    reads_value = equation.source.reads_argument and not equation.control_dim
    decays = reads_value or equation.discount is not None
    if not decays and not (edge is not None and edge.absorbs):
        if equation.infinite_horizon:
            raise InputError(_ENDLESS)
        raise InputError(
            "with flux data alone and a source that does not depend on v, any constant can be added"
            " to a solution. Give values on the edge, or a source such as c·v − f with c > 0"
        )
    h = _first_step(equation, t, x)
    longest = 1 / lipschitz if lipschitz else math.inf
    h = min(h, longest)
    for _ in range(_TRIES):
        weight = torch.ones_like(t)[None]
        kept = [x]
        time = growth = values = 0 * t
        for part in residuals(stepper, timeless_grid(equation, _STEPS, h), x, key, gains=True):
            gain = 0 * part.r if part.log_gain is None else part.log_gain
            onward, ones = part.segment.onward, torch.ones_like(gain)  # The payoff is not taken.
            carry = ones if onward is None else onward.view_as(gain)
            weight = torch.cat([weight[-1:], carry * gain.clamp(max=0).exp()]).cumprod(0)
            length = (part.segment.h * ones.flatten(0, 1)).view_as(gain)
            mean = (weight[:-1] + weight[1:]) / 2
            time = time + (mean * length).sum(0)
            growth = growth + (mean * gain.clamp(min=0)).sum(0)
            cost = part.before.f.view_as(gain) * length
            paid = part.segment.gain(0 * part.before.f)
            values = values + (weight[:-1] * paid.view_as(gain) - mean * cost).sum(0)
            kept += [
                point.x.clone()
                for point in points_at(part.segment, range(0, _STEPS + 1, _STEPS // 4))
            ]
        lifetime = float(time.mean())
        unfinished = float(weight[-1].mean()) > _LEFT
        if not unfinished and lifetime >= _FEWEST * h / 8:
            return Lifetime(lifetime, float(growth.mean()) > _INDEFINITE, torch.stack(kept), values)
        if unfinished and float(growth.mean()) > 10 * _INDEFINITE:
            return Lifetime(lifetime, True, torch.stack(kept), values)
        if unfinished and h == longest:
            lost = -math.log(float(weight[-1].mean()))
            if lost < (_NONE_DISCOUNTED if equation.infinite_horizon and decays else _NONE_LEFT):
                break
            return Lifetime(
                lifetime / -math.expm1(-lost),
                float(growth.mean()) / lost > _INDEFINITE,
                torch.stack(kept),
                values,
            )
        h = min(4 * h, longest) if unfinished else h / 5
    if not unfinished:  # They start on the edge.
        return Lifetime(max(lifetime, h), False, torch.stack(kept), values)
    return Lifetime(math.inf, True, x[None], 0 * t)
