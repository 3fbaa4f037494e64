"""Chooses how a network is trained, and fills in the settings that were not given."""

import dataclasses
import math
from typing import Any

import torch

from ....config import Config, given
from ....control.q_function import too_large
from ....errors import InputError
from ....paths.cubature import MOST_NOISE_DIM
from ....problems.domains import BallRegion
from ....problems.equation import Equation
from ....problems.traits import MOST_DENSE, Traits
from ....survey.lifetime import NO_EXIT
from ...machine import Machine
from ...own import OwnParts
from ..architecture.encoder import FULL_RANK
from ..features import FAMILIES, family_names
from ..footprint import RANK_PATHS, batch_unit, fitting_paths
from ..settings import Settings
from .fast import fast_preset, wide_preset
from .paper import paper_preset

_FITTED_STEPS = 3  # at least, since a fitted control is stored at two times or more
_OWN_NETWORK_RATE = 3e-3  # at most, since a user's network may have no normalisation
_GPU_STEP = 2**23  # coordinates in one step on one GPU, which should outlast launching its kernels


def settings_of(config: Config) -> Settings:
    """What was given, together with whatever a stored config fixes."""
    fixed = {name: value for name, value in config._internal.items() if name != "logarithmic"}
    return Settings(**fixed | given(config))


def has_hard_boundary(equation: Equation, method: str) -> bool:
    """Whether the model's form must meet the edge's data, since the method follows no paths."""
    return not equation.finite_horizon and method != "tangent"


def choose_method(config: Settings, equation: Equation, traits: Traits) -> str:
    """The method that a network is first trained with. The minimax loop goes by "weak"."""
    if config.method == "minimax":
        return "weak"
    if config.method in ("tangent", "strong", "weak"):
        return config.method
    if config.preset == "paper" or config.sampling == "plain":
        return "weak"
    if equation.finite_horizon or _ansatz_obstacle(equation):
        return "tangent"
    if config.time_steps is not None:  # The strong form takes one step from each point.
        return "strong" if config.time_steps == 1 else "tangent"
    asked = any(
        x is not None
        for x in (config.probes, config.shared_probes, config.pool_size, config.step_size)
    )
    cheap = _can_share_probes(equation) and equation.problem.start is None
    return "strong" if asked or cheap or traits.indefinite else "tangent"


def _ansatz_obstacle(equation: Equation) -> str:
    """Why the weak and strong forms cannot take it. They need a v̂ whose form meets the data."""
    edge = equation.edge
    if equation.exercise is not None:
        return "early exercise"
    for name in (name for name in equation.extras if name != "discount"):
        return name
    if edge is None:
        return ""
    if equation.finite_horizon:
        return "a domain in a problem with a horizon"
    if not edge.stops:
        return "flux data, Robin, Periodic or Faces"
    return "" if edge.region.bounded else "this domain"


def _can_share_probes(equation: Equation) -> bool:
    edge = equation.edge
    dynamics = equation.dynamics
    if equation.finite_horizon or edge is None or not edge.stops or callable(edge.data):
        return False
    on_ball = type(edge.region) is BallRegion and edge.region.centred
    return on_ball and dynamics.constant and dynamics.diffusion.diagonal and not dynamics.has_drift


def _batch(paths: int, dim: int, device: torch.device, ranks: int) -> int:
    """The default batch if memory allows. A power of two divides over most numbers of ranks."""
    each = min(1024, 2 ** int(math.log2(_GPU_STEP / dim))) if device.type == "cuda" else 0
    return max(paths, ranks * max(int(each), min(paths, RANK_PATHS)))


def allows_wide(config: Settings, equation: Equation, traits: Traits, own: OwnParts) -> bool:
    """Whether the general network can be trained, and nothing that was given speaks of another."""
    if config.wide is not None:
        return config.wide
    others = [config.depth, config.activation, config.architecture, config.layer_norm, config.rank]
    method = choose_method(config, equation, traits)
    if method == "weak":  # These have their meaning only in the paper's own loop.
        others += [config.descent_steps, config.ascent_steps, own.test_network]
    plain = all(each is None for each in (*others, own.network)) and config.preset == "fast"
    plain &= not (config.mixed_precision or _picks_points(config))
    walks = method != "strong" and not has_hard_boundary(equation, method)
    return plain and walks and equation.dim <= MOST_DENSE and not equation.infinite_horizon


def _is_exit_problem(equation: Equation) -> bool:
    """Whether it is elliptic, and nothing but the distances to its faces tells points apart."""
    edge = equation.edge
    reads_point = equation.dynamics.reads_point or equation.source.reads_point
    return not (equation.finite_horizon or reads_point or edge is None or callable(edge.data))


def takes_wide(config: Settings, equation: Equation, traits: Traits, own: OwnParts) -> bool:
    """Whether to begin with the general network. A narrow one is faster for starts along a curve,
    and for fronts that v itself moves. For the value alone, it is so for all but plain problems and
    elliptic ones."""
    moved_by_v = equation.dynamics.reads_argument and not equation.control_dim
    moved_by_v |= equation.source.gradient_reads_argument
    plain = equation.finite_horizon and traits.differentiable and not equation.interrupted
    plain &= not equation.control_dim or traits.feedback is not None
    exits = _is_exit_problem(equation)
    plain |= not (equation.finite_horizon or equation.control_dim or exits)
    narrow = traits.thin_starts or moved_by_v or (config.aim == "value" and not plain)
    narrow |= exits and equation.dim > FULL_RANK
    return allows_wide(config, equation, traits, own) and not (narrow and config.wide is None)


def _picks_points(config: Settings) -> bool:
    """Whether the settings ask for points that are not all those of the equation's fresh paths."""
    return bool(config.pool_size or config.time_subset or config.sampling == "plain")


def takes_even_steps(config: Settings, method: str) -> bool:
    """Whether training passes over the equation's marks. The judge's steps still land on them."""
    return config.preset == "paper" or method == "strong" or _picks_points(config)


def resolve(
    config: Settings, equation: Equation, traits: Traits, machine: Machine, own: OwnParts
) -> Settings:
    """Settings that all have a value."""
    method = choose_method(config, equation, traits)
    chosen = given(config)
    if config.preset == "paper":
        settings = paper_preset(equation, method)
    else:
        settings = fast_preset(equation, traits, method)
        if takes_wide(config, equation, traits, own):
            settings |= wide_preset(equation, traits, method)
        sized = chosen.keys() & {"width", "paths", "time_steps", "learning_rate"}
        settings["may_widen"] = allows_wide(config, equation, traits, own) and not sized
        settings["shared_probes"] = True
        settings["paths"] = _batch(settings["paths"], equation.dim, machine.device, machine.ranks)
    if own.network is not None:
        settings["learning_rate"] = min(settings["learning_rate"], _OWN_NETWORK_RATE)
        settings["features"] = "none"
    by_the_clock = config.max_seconds and not config.tolerance
    if config.iterations or by_the_clock:
        settings |= {"effort": 0.0, "correction": False}
    if by_the_clock:
        settings["iterations"] *= 300  # a ceiling, so that the time decides
    if config.architecture == "standard":
        settings["test_branches"] = 1
    resolved = _switch_off_the_impossible(Settings(**settings | chosen), equation, traits, own)
    if config.paths is None:
        # The paper's batch is part of what its preset means, so it is only rounded.
        room = machine if config.preset == "fast" else dataclasses.replace(machine, memory=math.inf)
        paths = fitting_paths(equation, resolved, method, room)
        resolved = dataclasses.replace(resolved, paths=paths)
    else:
        minibatches = math.gcd(resolved.minibatches, max(1, config.paths // machine.ranks))
        resolved = dataclasses.replace(resolved, minibatches=minibatches)
    _check(resolved, equation, method, machine.ranks)
    return resolved


def _switch_off_the_impossible(
    config: Settings, equation: Equation, traits: Traits, own: OwnParts
) -> Settings:
    """Without the mechanisms that the problem or the given settings do not allow. A preset or a
    stored config may have asked for them."""
    method = choose_method(config, equation, traits)
    few_noises = equation.dynamics.diffusion.noise_dim <= MOST_NOISE_DIM and not equation.jumps
    controlled = equation.control_dim > 0 and own.control_network is None
    possible = {
        "correction": not has_hard_boundary(equation, method),
        "along_paths": method == "weak" and equation.finite_horizon and not _picks_points(config),
        "shared_probes": _can_share_probes(equation) and not config.trapezoid,
        "cubature": few_noises and config.noise == "gaussian" and config.antithetic,
        "gradient_weight": config.wide or not (equation.interrupted or equation.infinite_horizon),
        "second_order": traits.diffusion_separable,
        "wide": own.network is None,
        "slope_feedback": controlled and traits.feedback is not None,
        "fitted_control": controlled
        and not too_large(equation)
        and config.time_steps >= _FITTED_STEPS,
    }
    changes: dict[str, Any] = {
        name: type(getattr(config, name))() for name in possible if not possible[name]
    }
    if config.gradient_weight:  # Gradients are carried through the steps ±ξ.
        changes["cubature"] = False
    families = family_names(config.features) * (not has_hard_boundary(equation, method))
    usable = [name for name in families if not FAMILIES[name].obstacle(equation, traits)]
    changes["features"] = ",".join(usable) or "none"
    changes["test_branches"] = math.gcd(config.test_branches, config.test_functions)
    return dataclasses.replace(config, **changes)


def network_obstacle(config: Settings, equation: Equation, traits: Traits, method: str) -> str:
    """Why a network cannot be trained by this method, or "" if it can."""
    if method != "tangent" and (obstacle := _ansatz_obstacle(equation)):
        return (
            f"the {method} form cannot take {obstacle}: use method 'tangent' with the 'fast' preset"
        )
    if equation.infinite_horizon and equation.control_dim:
        return (
            "a network cannot take a control with an infinite horizon: leave its settings unset,"
            f" and use at most {MOST_DENSE} coordinates and controls"
        )
    if equation.finite_horizon:
        return ""
    if traits.exit_time == math.inf and (method == "tangent" or config.time_steps is None):
        return NO_EXIT
    if method == "tangent" and (traits.indefinite or config.preset == "paper"):
        cause = (
            "errors in it grow faster than paths leave" if traits.indefinite else "of the preset"
        )
        return (
            f"paths cannot solve this elliptic problem, because {cause}. Use method 'strong', which"
            " needs values on the edge of a finite Ball, Box or Shell"
        )
    return ""


def _check(config: Settings, equation: Equation, method: str, ranks: int) -> None:
    unit = batch_unit(config, method, ranks)
    plain = config.sampling == "plain"
    conflicts = {
        f"paths = {config.paths} must be a multiple of {unit}, so that the half-batches and"
        f" minibatches divide evenly over {ranks} rank(s)": config.paths % unit > 0,
        "method 'tangent' needs paths that follow the equation; use 'minimax' or 'strong' with"
        " sampling 'plain'": plain and method == "tangent",
        f"the {method} form of an elliptic problem has no paths: leave time_steps and sampling"
        " unset": has_hard_boundary(equation, method) and (config.time_steps != 1 or plain),
        f"probes must be even, not {config.probes}": config.probes % 2 == 1,
        f"time_subset = {config.time_subset} exceeds time_steps": config.time_subset
        > config.time_steps,
        "mixed_precision needs dtype float32": config.mixed_precision and config.dtype != "float32",
    }
    for message in filter(conflicts.get, conflicts):
        raise InputError(message)


def widened(config: Settings, equation: Equation, traits: Traits, machine: Machine) -> Settings:
    """The settings of a narrow network, changed into those that the general one would begin
    with."""
    method = choose_method(config, equation, traits)
    wide = dataclasses.replace(config, **wide_preset(equation, traits, method))
    wide = dataclasses.replace(
        wide, paths=_batch(wide.paths, equation.dim, machine.device, machine.ranks)
    )
    return dataclasses.replace(wide, paths=fitting_paths(equation, wide, method, machine))
