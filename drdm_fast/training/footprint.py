"""Estimates a run's memory before any of it is allocated."""

import math
import os

from ..memory import require_memory
from ..problems.equation import Equation
from ..settings.config import Config


def _parameters(equation: Equation, config: Config) -> float:
    inputs, width = config.rank or equation.dim, config.width
    hidden = (config.depth - 1) * width**2 / (6 if config.architecture == "mscale" else 1)
    one = config.rank * equation.dim + inputs * width + hidden
    return one + (one + equation.control_dim * (config.rank or width)) * bool(equation.control_dim)


def footprint(equation: Equation, config: Config, method: str, ranks: int) -> dict[str, float]:
    """Bytes on one rank, by the settings that govern them. Callbacks' own temporaries vary."""
    d, steps, paths = equation.dim, config.time_steps, config.paths / ranks
    branches, layers = 2 + config.antithetic, 3 * config.width * config.depth
    weights = 6 * _parameters(equation, config)  # with the gradient, moments and a saved copy
    sizes = {"width, depth or rank": weights}
    if method == "tangent":
        rows = (steps + 1) * paths / config.minibatches
        batch = (steps + 20) * paths * d + rows * (
            layers + 3 * d * (config.rank not in range(1, 45))
        )
    else:
        rows = (config.time_subset or steps) * paths
        probes = config.probes if config.shared_probes else min(config.probes, 4)
        copies = branches * (probes if method == "strong" else 1)
        shared = config.shared_probes and method == "strong"
        batch = (
            rows * ((4 if shared else 3 * copies + 4) * d + copies * layers) + 2 * steps * paths * d
        )
        sizes["pool_size"] = config.pool_size / ranks * steps * d
        if config.pool_size and (equation.gradient_source or not equation.constant_dynamics):
            sizes["width, depth or rank"] += weights / 6 * (math.ceil(1 / config.refresh) + 1)
    if equation.control_dim:
        batch += (config.control_subset or steps) * paths * (16 * d + branches * layers)
    sizes["paths or time_steps"] = batch
    if method == "weak":
        sizes["test_functions"] = 8 * config.test_functions * d
    return {name: size * equation.dtype.itemsize for name, size in sizes.items()}


def _ranks_sharing(equation: Equation) -> int:
    return int(os.environ.get("LOCAL_WORLD_SIZE", 1)) if equation.device.type == "cpu" else 1


def require_room_for_pilot(equation: Equation) -> None:
    needed = 1200 * equation.dim * equation.dtype.itemsize * _ranks_sharing(equation)
    require_memory(needed, equation.device, f"a run at dim = {equation.dim}", "Lower dim.")


def require_room(equation: Equation, config: Config, method: str, ranks: int) -> None:
    sizes = footprint(equation, config, method, ranks)
    largest = sorted(sizes, key=lambda name: -sizes[name])
    advice = "; ".join(f"{name} ({sizes[name] / 1e9:,.1f} GB)" for name in largest)
    needed = sum(sizes.values()) * _ranks_sharing(equation)
    require_memory(needed, equation.device, "this run", f"Settings to lower: {advice}.")
