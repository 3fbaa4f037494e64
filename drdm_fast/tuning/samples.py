"""Calls every part of a problem at some of the pilot's points."""

import torch
from torch import Tensor

from .. import ops
from ..paths.guide import StandIn
from ..problems.equation import Equation
from ..spreading import GOLDEN
from .pilot import Pilot

_PROBED_ROWS = 23


def sampled_parts(equation: Equation, t: Tensor, x: Tensor) -> dict[str, Tensor | None]:
    """What each part gives at (t, x), with its other arguments away from any special value."""
    key, guide = ops.Key(purpose=ops.Purpose.PILOT, iteration=3), StandIn(equation)
    dynamics, source = equation.dynamics, equation.source
    if equation.control_dim:
        a = guide.control(t, x)
        a = (a + ops.noise(x, a.shape[1], key)).clamp(*equation.bounds)
    else:
        a = guide.value(t, x) + ops.noise(x, 1, key)
    xi = ops.noise(x, dynamics.diffusion.noise_dim, key._replace(first_step=1))
    drift = dynamics.drift(t, x, a)
    parts = {
        "drift": torch.zeros_like(x) + (0 if drift is None else drift),
        "diffusion": dynamics.diffusion.times(t, x, a, xi),
        "source or running cost": source(t, x, a, source.forcing(t, x)),
        "gradient_source": source.of_slope(t, x, a, x.cos()) if source.needs_slope else None,
        "terminal": equation.terminal(x) if equation.timed else None,
    }
    if equation.control_dim:
        parts["control_bounds"] = equation.bounds.atan()
    if equation.sense < 0:
        parts["maximize"] = torch.ones(1)
    if equation.edge is not None:
        parts["domain"] = equation.edge.region.distance(x)
        name = "boundary" if equation.edge.stops else "flux"
        parts[name] = torch.zeros_like(t) + equation.edge.at(t, x[None])
    if equation.exercise is not None:
        parts["exercise"] = equation.exercise.payoff(t, x)
        parts["exercise_times"] = equation.exercise.dates
    return parts


@torch.no_grad()
def require_independent_rows(equation: Equation, pilot: Pilot) -> None:
    """Refuse a callback that mixes the rows of a call, which holds many paths and times."""
    rows = _PROBED_ROWS + (equation.dim == _PROBED_ROWS)
    order = torch.arange(rows, device=equation.device)
    points = pilot.x[len(pilot.x) > 1 :].flatten(0, 1)  # A start may lie right on a threshold.
    x = points[(order * GOLDEN % 1 * len(points)).long()]
    t = (order[:, None] * (equation.timed * equation.horizon / (rows - 1))).to(x)
    with equation.probed():
        sampled_parts(equation, t.clamp(max=equation.horizon), x)
