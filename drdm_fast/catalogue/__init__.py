"""The paper's problems and two dense ones, by name."""

import functools
import inspect
import re
from collections.abc import Callable
from typing import Any

import torch

from ..devices import cpu_by_default
from ..errors import unknown
from ..memory import available_bytes, require_memory
from ..problems.definitions import Problem
from ..problems.validation import require_count
from . import cde, elliptic, hjb, qlp, waves

_BUILDERS: dict[str, tuple[Callable[..., Problem], str]] = {
    "cde": (cde.build, "linear convection-diffusion with a steep solution"),
    "qlp1": (functools.partial(qlp.build, "qlp1"), "diffusion v, Allen-Cahn reaction"),
    "qlp2a": (functools.partial(qlp.build, "qlp2a"), "drift, diffusion and source depend on v"),
    "qlp2b": (functools.partial(qlp.build, "qlp2b"), "as qlp2a, with a dense diffusion matrix"),
    "hjb1a": (functools.partial(hjb.build, "hjb1a"), "control of a coupled drift, diffusion 0.5"),
    "hjb1b": (functools.partial(hjb.build, "hjb1b"), "as hjb1a, with diffusion 0.025"),
    "hjb2": (functools.partial(hjb.build, "hjb2"), "control with a state-dependent diffusion"),
    "allen-cahn": (functools.partial(elliptic.build, "allen-cahn"), "elliptic, on the unit ball"),
    "sine-gordon": (functools.partial(elliptic.build, "sine-gordon"), "elliptic, on the unit ball"),
    "three-body": (waves.neighbours, "heat equation whose terms each couple three neighbours"),
    "random-network": (waves.dense, "heat equation from waves in random directions"),
}


def names() -> list[str]:
    """The names of the built-in problems."""
    return list(_BUILDERS)


def canonical_name(name: str) -> str:
    """The built-in name, ignoring case and punctuation: "QLP-2b" is "qlp2b"."""
    for known in _BUILDERS:
        if re.sub(r"[\W_]", "", str(name).lower()) == known.replace("-", ""):
            return known
    raise unknown("problem", name, _BUILDERS)


def builder(name: str) -> Callable[..., Problem]:
    return _BUILDERS[canonical_name(name)][0]


def describe(name: str) -> tuple[str, dict[str, Any]]:
    """A line about the problem, and its parameters with their defaults."""
    build, description = _BUILDERS[name]
    parameters = inspect.signature(build).parameters.values()
    return description, {p.name: p.default for p in parameters if p.name != "dim"}


@cpu_by_default()
def get(name: str, /, dim: int = 100, **parameters: Any) -> Problem:
    """A built-in problem.

    Args:
        name: one of `names()`. Case and punctuation do not matter.
        dim: its dimension.
        **parameters: the problem's own, which `python -m drdm_fast.train --help` lists.
    """
    name = canonical_name(name)
    require_count("dim", dim)
    cpu = torch.device("cpu")
    require_memory(100 * dim, available_bytes(cpu), cpu, f"{name} at dim = {dim}", "Lower dim.")
    known = describe(name)[1]
    for parameter in parameters.keys() - known.keys():
        raise unknown(f"parameter of {name}", parameter, known)
    return builder(name)(dim=int(dim), **parameters)
