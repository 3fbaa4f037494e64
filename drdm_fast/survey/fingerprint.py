"""Tells whether a stored run belongs to a problem, from a few results of each of its parts."""

import math
from typing import Any

import torch
from torch import Tensor

from ..problems.equation import Equation
from .pilot import Pilot
from .samples import sampled_parts
from .steering import rms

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
    """Every callback is called on the pilot's paths."""
    every = 1 + pilot.x.numel() // _ELEMENTS
    t, x = (c.flatten(0, 1)[::every] for c in (pilot.t, pilot.x))
    parts = {"start": pilot.x[0], **sampled_parts(equation, t, x)}
    return {
        "device": equation.device.type,
        "seeded": True,  # the global generators, for a start that draws from them
        "parts": {name: moments(part) for name, part in parts.items()},
    }


def differences(stored: Any, equation: Equation, pilot: Pilot) -> list[str]:
    """The parts that differ. Starts are drawn by the device, so another kind cannot tell."""
    if stored and "seeded" not in stored and not equation.start.follows_generator():
        return []  # Formats 1 and 2 drew such a start from whatever state the generators had.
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
