"""Tells whether a stored run belongs to a problem, from a few results of each of its parts."""

import math
from typing import Any

import torch
from torch import Tensor

from .. import ops
from ..paths.guide import StandIn
from ..problems.equation import Equation
from ..tuning.pilot import Pilot
from ..tuning.steering import rms

_TOLERANCE = 1e-4  # of a part's size; back ends and processors differ by less
_ELEMENTS = 2**20
Moments = dict[str, list[float]]  # of each part of a problem


def moments(x: Tensor | float | None) -> list[float]:
    """The size, the mean, and a mean with irregular weights, which sees a permutation."""
    x = torch.as_tensor(0.0 if x is None else x).double().nan_to_num(0, 0, 0).flatten()
    weights = torch.arange(len(x), device=x.device, dtype=x.dtype).square().cos()
    return [rms(x), float(x.mean()), float(weights @ x) / math.sqrt(len(x))]


@torch.no_grad()
def fingerprint(equation: Equation, pilot: Pilot) -> dict[str, Any]:
    """Every callback is called on the pilot's paths, with arguments away from any special value."""
    every = 1 + pilot.x.numel() // _ELEMENTS
    t, x = (c.flatten(0, 1)[::every] for c in (pilot.t, pilot.x))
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
        "start": pilot.x[0],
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
    return {"device": equation.device.type, "parts": {k: moments(x) for k, x in parts.items()}}


def differences(stored: Any, equation: Equation, pilot: Pilot) -> list[str]:
    """The parts that differ. Starts are drawn by the device, so another kind cannot tell."""
    if isinstance(stored, list):
        return [] if _same_as_format_1(stored, equation, pilot) else ["functions or start"]
    if not stored or stored["device"] != equation.device.type:
        return []
    return differing_parts(stored["parts"], fingerprint(equation, pilot)["parts"])


def differing_parts(theirs: Moments, ours: Moments) -> list[str]:
    def same(name: str) -> bool:
        if name not in theirs or name not in ours:
            return False
        limit = _TOLERANCE * ours[name][0]
        return all(abs(a - b) <= limit for a, b in zip(theirs[name], ours[name], strict=True))

    return [name for name in ours | theirs if not same(name)]


def _same_as_format_1(stored: list[float], equation: Equation, pilot: Pilot) -> bool:
    """Format 1 holds the sizes, then the means, of the pilot's starts, ends and values.

    Its pilot pushed paths in another order and read `boundary` inside the domain. For such problems
    only the starts can be compared.
    """
    edge, parts = equation.edge, [pilot.x[0], pilot.x[-1], pilot.values]
    if equation.source.needs_slope or (edge is not None and callable(edge.data)):
        parts = parts[:1]
    floor = 1e-6 * max(map(abs, stored))
    return all(
        math.isclose(a, b, rel_tol=_TOLERANCE, abs_tol=floor)
        for k, part in enumerate(parts)
        for a, b in zip(stored[k:6:3], moments(part), strict=False)
    )
