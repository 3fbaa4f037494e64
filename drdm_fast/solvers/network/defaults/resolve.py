"""Fills in the settings that were not given, from what the problem is."""

import dataclasses
import math
from typing import Any

import torch

from ....config import GENERAL, Config, given
from ....control.q_function import too_large
from ....errors import InputError
from ....paths.cubature import MOST_NOISE_DIM
from ....problems.domains import BallRegion
from ....problems.equation import Equation
from ....problems.traits import MOST_DENSE, STIFF, Traits
from ...machine import Machine
from ..features import FAMILIES, family_names
from ..footprint import RANK_PATHS, batch_unit, fitting_paths
from .fast import fast_preset
from .paper import paper_preset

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
LATTICE_DIMENSIONS = 3  # Beyond them, a sweep fits features on paths.
_FITTED_STEPS = 3  # at least, since a fitted control is stored at two times or more
_GPU_STEP = 2**23  # coordinates in one step on one GPU, which should outlast launching its kernels


def _suits_a_sweep(equation: Equation, traits: Traits) -> bool:
    """Whether a sweep is likely to do better than a network.

    Least squares fits v where an earlier guess sent its paths, so it fails if v itself moves them.
    With starts along a curve, a narrow network is better at a steep v, and at a control that is
    mild or needs no minimiser.
    """
    mild = not traits.steering_matters or (
        traits.feedback is not None and not traits.steering_leads
    )
    narrow = mild if equation.control_dim else traits.stiffness > STIFF
    moved_by_value = equation.dynamics.reads_argument and not equation.control_dim
    suits_paths = not moved_by_value and not (traits.thin_starts and narrow)
    return equation.dim <= LATTICE_DIMENSIONS or suits_paths


def sweeps(config: Config, equation: Equation, traits: Traits, own_network: bool) -> bool:
    """Whether the run begins with a sweep."""
    theirs = [k for k, x in given(config).items() if k not in GENERAL and x != BASICS.get(k)]
    theirs = [] if config.sweep_first else theirs
    theirs += ["the paper preset"] * (config.preset == "paper") + ["network"] * own_network
    obstacle = too_large(equation) if equation.control_dim else ""
    if equation.dim > LATTICE_DIMENSIONS and not (equation.timed or equation.lasting):
        obstacle = f"an elliptic problem in more than {LATTICE_DIMENSIONS} dimensions"
    if config.method != "sweep":
        wanted = config.method == "auto" and config.sweep_first is not False
        suits = _suits_a_sweep(equation, traits)
        return wanted and (suits or bool(config.sweep_first)) and not theirs and not obstacle
    if obstacle:
        raise InputError(f"method 'sweep' cannot take {obstacle}: use 'auto' or 'tangent'")
    if theirs:
        raise InputError(f"{theirs[0]} is for a network, and method 'sweep' has none")
    return True


def choose_method(config: Config, equation: Equation, traits: Traits) -> str:
    """The method that a network is first trained with. The minimax loop goes by "weak"."""
    if config.method == "minimax":
        return "weak"
    if config.method not in ("auto", "sweep"):
        return config.method
    if config.preset == "paper" or config.sampling == "plain":
        return "weak"
    if equation.timed or _anchor_obstacle(equation):
        return "tangent"
    if config.time_steps is not None:  # The strong form takes one step from each point.
        return "strong" if config.time_steps == 1 else "tangent"
    asked = any(
        x is not None
        for x in (config.probes, config.shared_probes, config.pool_size, config.step_size)
    )
    cheap = _can_share_probes(equation) and equation.problem.start is None
    return "strong" if asked or cheap or traits.indefinite else "tangent"


def _anchor_obstacle(equation: Equation) -> str:
    """Why the weak and strong forms cannot take it. They need a v̂ whose form meets the data."""
    edge = equation.edge
    if equation.exercise is not None:
        return "early exercise"
    for name in (name for name in equation.extras if name != "discount"):
        return name
    if edge is None:
        return ""
    if equation.timed:
        return "a domain in a problem with a horizon"
    if not edge.stops:
        return "flux data, Robin, Periodic or Faces"
    return "" if edge.region.bounded else "this domain"


def _can_share_probes(equation: Equation) -> bool:
    edge, dynamics = equation.edge, equation.dynamics
    if equation.timed or edge is None or not edge.stops or callable(edge.data):
        return False
    on_ball = type(edge.region) is BallRegion and edge.region.centred
    return on_ball and dynamics.constant and dynamics.diffusion.diagonal and not dynamics.has_drift


def takes_logarithm(config: Config, equation: Equation, traits: Traits) -> bool:
    if config.logarithmic is not None:
        return config.logarithmic
    by_tangent = config.preset == "fast" and choose_method(config, equation, traits) == "tangent"
    return by_tangent and traits.spans_orders and equation.dim > LATTICE_DIMENSIONS


def _batch(paths: int, dim: int, device: torch.device, ranks: int) -> int:
    """The default batch if memory allows. A power of two divides over most numbers of ranks."""
    each = min(1024, 2 ** int(math.log2(_GPU_STEP / dim))) if device.type == "cuda" else 0
    return max(paths, ranks * max(int(each), min(paths, RANK_PATHS)))


def _picks_points(config: Config) -> bool:
    """Whether the settings ask for points that are not all those of the equation's fresh paths."""
    return bool(config.pool_size or config.time_subset or config.sampling == "plain")


def resolve(
    config: Config, equation: Equation, traits: Traits, machine: Machine, own_network: bool = False
) -> Config:
    """A Config in which every setting has a value."""
    method, chosen, ranks = choose_method(config, equation, traits), given(config), machine.ranks
    if not config.sweep_first and (obstacle := network_obstacle(config, equation, traits, method)):
        raise InputError(obstacle)
    if config.preset == "paper":
        settings = paper_preset(equation, method)
    else:
        settings = fast_preset(equation, traits, method)
        trapezoid = chosen.get("trapezoid", settings["trapezoid"])
        settings["shared_probes"] = _can_share_probes(equation) and not trapezoid
        settings["paths"] = _batch(settings["paths"], equation.dim, machine.device, ranks)
    if config.sweep_first:
        settings["effort"] = 1.0
    if own_network:
        settings["learning_rate"] = min(settings["learning_rate"], 3e-3)
        settings["features"] = "none"
    if any(name in chosen for name in ("control_every", "control_subset", "slope_feedback")):
        settings["fitted_control"] = False
    if config.fitted_control:
        settings["slope_feedback"] = False
    if "iterations" in chosen or (config.max_seconds and not config.tolerance):
        settings |= {"effort": 0.0, "correction": False}
    if config.max_seconds and not config.tolerance:
        settings["iterations"] *= 300  # a ceiling, so that the time decides
    if (
        chosen.get("noise", "gaussian") != "gaussian"
        or "antithetic" in chosen
        or config.gradient_weight
    ):
        settings["cubature"] = False
    if _picks_points(config):
        settings["along_paths"] = False
    if "test_functions" in chosen:
        settings["test_branches"] = math.gcd(settings["test_branches"], config.test_functions)
    if chosen.get("architecture") == "standard":
        settings["test_branches"] = 1
    if config.cubature:
        settings["gradient_weight"] = 0.0
    if "paths" in chosen:
        settings["minibatches"] = math.gcd(settings["minibatches"], max(1, config.paths // ranks))
    if chosen.get("time_steps", math.inf) < _FITTED_STEPS:
        settings["fitted_control"] = False
    resolved = Config(**settings | chosen)
    unit = batch_unit(resolved, method, ranks)
    if "paths" not in chosen:
        # The paper's batch is part of what its preset means, so it is only rounded.
        room = machine if config.preset == "fast" else dataclasses.replace(machine, memory=math.inf)
        paths = fitting_paths(equation, resolved, method, room)
        resolved = dataclasses.replace(resolved, paths=paths)
    elif resolved.paths % unit:
        raise InputError(
            f"paths = {resolved.paths} must be a multiple of {unit}, so that the half-batches"
            f" and minibatches divide evenly over {ranks} rank(s)"
        )
    _check(resolved, equation, traits, method)
    return resolved


def network_obstacle(config: Config, equation: Equation, traits: Traits, method: str) -> str:
    """Why a network cannot be trained by this method, or "" if it can."""
    if method != "tangent" and (obstacle := _anchor_obstacle(equation)):
        return (
            f"the {method} form cannot take {obstacle}: use method 'tangent' with the 'fast' preset"
        )
    if equation.lasting and equation.control_dim:
        return (
            "a network cannot take a control with an infinite horizon: leave its settings unset,"
            f" and use at most {MOST_DENSE} coordinates and controls"
        )
    if equation.timed:
        return ""
    if traits.exit_time == math.inf and (method == "tangent" or config.time_steps is None):
        return (
            "paths never leave this domain, so its edge does not determine a solution. Check the"
            " drift, the diffusion and the domain, or add a discount such as source = c·v − f"
        )
    if method == "tangent" and (traits.indefinite or config.preset == "paper"):
        cause = (
            "errors in it grow faster than paths leave" if traits.indefinite else "of the preset"
        )
        return (
            f"paths cannot solve this elliptic problem, because {cause}. Use method 'strong', which"
            " needs values on the edge of a finite Ball, Box or Shell"
        )
    return ""


def _check(config: Config, equation: Equation, traits: Traits, method: str) -> None:
    anchored = not equation.timed and method != "tangent"
    few = equation.dynamics.diffusion.noise_dim <= MOST_NOISE_DIM
    conflicts = {
        "method 'tangent' needs paths that follow the equation; use 'minimax' or 'strong' with"
        " sampling 'plain'": config.sampling == "plain" and method == "tangent",
        f"the {method} form of an elliptic problem has no paths: leave time_steps, sampling and"
        " features unset": anchored
        and (config.time_steps != 1 or config.sampling == "plain" or family_names(config.features)),
        f"correction does not go with the {method} form of an elliptic problem": config.correction
        and anchored,
        f"test_functions = {config.test_functions} must be a multiple of test_branches ="
        f" {config.test_branches}": config.test_functions % config.test_branches > 0,
        "along_paths needs method 'minimax' and a horizon, and no pool_size, time_subset or plain"
        " sampling": config.along_paths
        and (method != "weak" or not equation.timed or _picks_points(config)),
        f"probes must be even, not {config.probes}": config.probes % 2 == 1,
        f"time_subset = {config.time_subset} exceeds time_steps": config.time_subset
        > config.time_steps,
        "shared_probes needs a Ball, a constant boundary value, no drift, a constant diagonal"
        " diffusion and no trapezoid": config.shared_probes
        and (config.trapezoid or not _can_share_probes(equation)),
        "mixed_precision needs dtype float32": config.mixed_precision and config.dtype != "float32",
        f"cubature needs Gaussian noise in at most {MOST_NOISE_DIM} dimensions, and no"
        " gradient_weight or jumps": config.cubature
        and (not few or config.noise != "gaussian" or config.gradient_weight or equation.jumps),
        "gradient_weight needs paths that end at the horizon alone": config.gradient_weight
        and (equation.interrupted or equation.lasting),
        "second_order needs a diagonal diffusion whose entries each read their own coordinate"
        " alone": config.second_order and not traits.diffusion_separable,
        "slope_feedback needs a drift that is linear in u, a cost that is quadratic in u, and a"
        " diffusion without u": config.slope_feedback and traits.feedback is None,
        "fitted_control needs a control problem of a size that a sweep could take, at least three"
        " time_steps, and no slope_feedback": config.fitted_control
        and (
            not equation.control_dim
            or too_large(equation)
            or config.slope_feedback
            or config.time_steps < _FITTED_STEPS
        ),
    }
    for message, found in conflicts.items():
        if found:
            raise InputError(message)
    for name in family_names(config.features):
        if needed := FAMILIES[name].obstacle(equation, traits):
            raise InputError(f"the feature family {name!r} needs {needed}")
