"""Fills in the settings that were not given, from what the problem is."""

import math
from typing import Any

from ..config import Config, given
from ..errors import InputError
from ..problems.domains import BallRegion
from ..problems.equation import Equation
from .fast import fast_preset
from .paper import paper_preset
from .pilot import Pilot

# Needed before the problem has been looked at.
BASICS: dict[str, Any] = {
    "preset": "fast",
    "method": "auto",
    "seed": 0,
    "backend": "auto",
    "device": "auto",
    "dtype": "float32",
    "tolerance": 0.0,
    "max_seconds": 0.0,
    "sampling": "dynamics",
    "log_every": 0,
    "checkpoint_seconds": 60.0,
    "timeout_seconds": 600.0,
    "progress": True,
}


def choose_method(config: Config, equation: Equation) -> str:
    """The method that runs first."""
    if config.method != "auto":
        return config.method
    if config.preset == "paper" or config.sampling == "plain":
        return "weak"
    return "tangent" if equation.timed else "strong"


def _can_share_probes(equation: Equation) -> bool:
    edge, dynamics = equation.edge, equation.dynamics
    if equation.timed or edge is None or not edge.stops or callable(edge.data):
        return False
    on_ball = type(edge.region) is BallRegion and edge.region.centred
    return on_ball and dynamics.constant and dynamics.diffusion.diagonal and not dynamics.has_drift


def resolve(
    config: Config, equation: Equation, pilot: Pilot, ranks: int, own_network: bool = False
) -> Config:
    """A Config in which every setting has a value."""
    method, chosen = choose_method(config, equation), given(config)
    if config.preset == "paper":
        settings = paper_preset(equation, method)
    else:
        settings = fast_preset(equation, pilot.traits, method)
        settings["shared_probes"] = _can_share_probes(equation) and not config.trapezoid
    if own_network:
        settings["learning_rate"] = min(settings["learning_rate"], 3e-3)
    if config.max_seconds and not config.tolerance:
        settings["iterations"] *= 100  # a ceiling, so that the time decides
    settings |= chosen
    unit = ranks * math.lcm(2, settings["minibatches"] if method == "tangent" else 1)
    if "paths" not in chosen:
        settings["paths"] = -(-settings["paths"] // unit) * unit
    elif settings["paths"] % unit:
        raise InputError(
            f"paths = {settings['paths']} must be a multiple of {unit}, so that the half-batches"
            f" and minibatches divide evenly over {ranks} rank(s)"
        )
    resolved = Config(**settings)
    _check(resolved, equation, method)
    return resolved


def _check(config: Config, equation: Equation, method: str) -> None:
    elliptic = not equation.timed
    conflicts = {
        "method 'tangent' follows paths in time, which an elliptic problem does not have; use"
        " 'strong' or 'weak'": elliptic and method == "tangent",
        "method 'tangent' needs paths that follow the equation; use 'weak' or 'strong' with"
        " sampling 'plain'": config.sampling == "plain" and method == "tangent",
        "an elliptic problem has no paths in time: leave time_steps and sampling unset": elliptic
        and (config.time_steps != 1 or config.sampling == "plain"),
        f"probes must be even, not {config.probes}": config.probes % 2 == 1,
        f"time_subset = {config.time_subset} exceeds time_steps": config.time_subset
        > config.time_steps,
        "shared_probes needs a Ball, a constant boundary value, no drift, a constant diagonal"
        " diffusion and no trapezoid": config.shared_probes
        and (config.trapezoid or not _can_share_probes(equation)),
        "mixed_precision needs dtype float32": config.mixed_precision and config.dtype != "float32",
    }
    for message, found in conflicts.items():
        if found:
            raise InputError(message)
