"""Calls every part of a problem at some of the pilot's points."""

import dataclasses
import warnings

import torch
from torch import Tensor

from .. import clock, ops
from ..errors import InputError
from ..paths.guide import StandIn
from ..problems.conditions import Edge, Mixed
from ..problems.domains.box import FAR
from ..problems.equation import Equation
from ..problems.events import Action, Calendar
from ..spreading import GOLDEN
from .pilot import Pilot

_PROBED_ROWS = 23
_LISTED = 64  # entries of a list that are looked at for a gradient


def _edge_parts(edge: Edge, t: Tensor, x: Tensor) -> dict[str, Tensor | None]:
    if not isinstance(edge, Mixed):
        return {"boundary" if edge.stops else "flux": torch.zeros_like(t) + edge.at(t, x[None])}
    # Each row tries one of the faces that each function serves.
    rows = torch.arange(len(x), device=x.device)
    faces = len(edge.fixed)
    near = torch.zeros(len(x), faces, dtype=torch.bool, device=x.device)
    for function in edge.functions:
        (own,) = (function.faces & (edge.region.gaps(x[:1])[0] < FAR)).nonzero().T
        if len(own):
            near[rows, own[rows % len(own)]] = True
    rates, data = edge.on_faces(t, x, near)
    wraps = getattr(edge.region, "wraps", None)
    return {"boundary": data, "rates on the edge": rates.atan(), "periodic faces": wraps}


def _event_parts(events: Calendar, x: Tensor) -> dict[str, Tensor | None]:
    """Every event at each of its times, at some of the points."""
    pairs = [pair for date in events.dates for pair in date.actions]
    changes: dict[str, list[Tensor]] = {name: [x.new_zeros(1)] for name in Action._fields}
    for number, (action, own) in enumerate(events.times_by_action()):
        clock.check()
        times = x.new_tensor(own)
        rows = torch.arange(max(len(times), len(x)), device=x.device)
        t = times[rows % len(times), None]
        y = x[rows % len(x)]
        for name, part in zip(Action._fields, action, strict=True):
            if part is not None:
                change = part(t, y) - (y if name == "move" else 0)
                changes[name].append((1 + number) * change.flatten())
    parts = {f"events' {name}": torch.cat(each) for name, each in changes.items()}
    return {"times of events": x.new_tensor([time for time, _ in pairs]), **parts}


def sample_parts(equation: Equation, t: Tensor, x: Tensor) -> dict[str, Tensor | None]:
    """What each part gives at (t, x), with its other arguments away from any special value."""
    key = ops.Key(purpose=ops.Purpose.PILOT, iteration=3)
    guide = StandIn(equation)
    dynamics = equation.dynamics
    source = equation.source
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
        "gradient_source": source.gradient_term(t, x, a, x.cos())
        if source.needs_gradient
        else None,
        "terminal": equation.terminal(x) if equation.finite_horizon else None,
    }
    if equation.control_dim:
        parts["control_bounds"] = equation.bounds.atan()
    if equation.sense < 0:
        parts["maximize"] = torch.ones(1)
    if equation.edge is not None:
        parts["domain"] = equation.edge.region.distance(x)
        parts |= _edge_parts(equation.edge, t, x)
    if equation.discount is not None:
        parts["discount"] = equation.discount.rate(t, x)
    if (jumps := equation.jumps) is not None:
        z = ops.noise(x, jumps.noise_dim, key._replace(first_step=2))
        parts |= {"rate of jumps": jumps.rate(t, x), "move of jumps": jumps.move(t, x, z) - x}
    if equation.events is not None:
        parts |= _event_parts(equation.events, x)
    if equation.exercise is not None:
        parts["exercise"] = equation.exercise.payoff(t, x)
        parts["exercise_times"] = equation.exercise.dates
    return parts


@torch.no_grad()
def require_independent_rows(pilot: Pilot) -> None:
    """Refuse a callback that mixes the rows of a call, which holds many paths and times.

    With an infinite horizon, refuse one that depends on t, too.
    """
    equation = pilot.equation
    rows = _PROBED_ROWS + (equation.dim == _PROBED_ROWS)
    order = torch.arange(rows, device=equation.device)
    points = pilot.x[len(pilot.x) > 1 :].flatten(0, 1)  # A start may lie right on a threshold.
    x = points[(order * GOLDEN % 1 * len(points)).long()]
    t = (order[:, None] * (equation.finite_horizon * equation.horizon / (rows - 1))).to(x)
    with equation.probing():
        parts = sample_parts(equation, t.clamp(max=equation.horizon), x)
    if equation.infinite_horizon:
        t = (order[:, None] * (equation.horizon * GOLDEN / 4)).to(x)
        for name, part in sample_parts(equation, t, x).items():
            if part is not None and not torch.allclose(part, parts[name], 1e-4, 0, equal_nan=True):  # type: ignore[arg-type]
                raise InputError(
                    f"with horizon=math.inf nothing may depend on t, but the {name} does. For a"
                    " factor exp(−r·t), give discount=r"
                )


def _holds_gradient(value: object) -> bool:
    """Whether a problem, or any part of it, was given a constant that requires a gradient."""
    if dataclasses.is_dataclass(value):
        value = [getattr(value, each.name) for each in dataclasses.fields(value) if each.repr]
    if isinstance(value, list | tuple):
        return any(map(_holds_gradient, value[:_LISTED]))
    return isinstance(value, Tensor) and value.requires_grad


def warn_of_gradients(pilot: Pilot) -> None:
    """Say so, if the problem was made from a tensor whose gradient a solution cannot give."""
    with torch.enable_grad():
        parts = sample_parts(pilot.equation, pilot.t[-1, :2], pilot.x[-1, :2])
    if _holds_gradient([pilot.equation.problem, *parts.values()]):
        warnings.warn(
            "the problem was made from a tensor that requires a gradient, but its solution will not"
            " be differentiable in that. drdm.Family gives derivatives in parameters; detach the"
            " tensor if they are not wanted",
            UserWarning,
            stacklevel=2,
        )
