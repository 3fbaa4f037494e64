"""Tells whether a stored run belongs to a problem, from a few results of each of its parts."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .pilot import Pilot
from .samples import sample_parts
from .steering import rms

_TOLERANCE = 1e-4  # of a part's size; back ends and processors differ by less
_ELEMENTS = 2**20
Moments = dict[str, list[float]]  # of each part of a problem


def _irregular(count: int, device: torch.device) -> Tensor:
    return torch.arange(count, device=device, dtype=torch.float64).square().cos()


def moments(x: Tensor | float | None, weights: Callable[..., Tensor] = _irregular) -> list[float]:
    """The size, the mean, and a mean with irregular weights, which sees a permutation."""
    x = torch.as_tensor(0.0 if x is None else x).double().nan_to_num(0, 0, 0).flatten()
    return [rms(x), float(x.mean()), float(weights(len(x), x.device) @ x) / math.sqrt(len(x))]


@torch.no_grad()
def fingerprint(pilot: Pilot) -> dict[str, Any]:
    """Every callback is called on the pilot's paths."""
    every = 1 + pilot.x.numel() // _ELEMENTS
    t, x = (c.flatten(0, 1)[::every] for c in (pilot.t, pilot.x))
    parts = {"start": pilot.x[0], **sample_parts(pilot.equation, t, x)}
    weights = functools.cache(_irregular)  # Most parts are of one size.
    return {
        "device": pilot.equation.device.type,
        "seeded": True,  # the global generators, for a start that draws from them
        "parts": {name: moments(part, weights) for name, part in parts.items()},
    }


def differing_parts(theirs: Moments, ours: Moments) -> list[str]:
    def same(name: str) -> bool:
        if name not in theirs or name not in ours:
            return False
        limit = _TOLERANCE * ours[name][0]
        return all(abs(a - b) <= limit for a, b in zip(theirs[name], ours[name], strict=True))

    return [name for name in ours | theirs if not same(name)]
