"""A network's memory, estimated before any is allocated."""

import dataclasses
import math

from ...memory import require_memory
from ...problems.equation import Equation
from ..machine import COMFORTABLE, Machine
from .features import family_names
from .methods import METHODS
from .methods.pool import snapshots
from .settings import Settings

_FUSED_RANK = 44  # With the quadratic features, the most that the encoder's kernel takes.
RANK_PATHS = 16  # on each rank, below which a batch is too noisy to be worth making smaller


def _parameters(equation: Equation, config: Settings) -> float:
    inputs = config.rank or equation.dim
    width = config.width
    hidden = (config.depth - 1) * width**2 / (6 if config.architecture == "mscale" else 1)
    tables = {"curves": 48, "pairs": 512, "dense": 4 * equation.dim}
    columns = config.rank + sum(tables.get(name, 0) for name in family_names(config.features))
    one = columns * equation.dim + inputs * width + hidden
    return one + (one + equation.control_dim * (config.rank or width)) * bool(equation.control_dim)


def footprint(
    equation: Equation, config: Settings, method: str, machine: Machine
) -> dict[str, float]:
    """Bytes on one rank, by the settings that govern them. Callbacks' own temporaries vary."""
    paths = config.paths / machine.ranks
    weights = _parameters(equation, config)
    native = machine.backend == "native" and equation.dtype.itemsize == 4
    sizes = METHODS[method].memory(
        equation, config, paths, native and 0 < config.rank <= _FUSED_RANK
    )
    # With the gradient, the moments, a saved copy, and the copies that steered a pool.
    steered = sizes.get("pool_size") and not equation.dynamics.constant
    sizes["width, depth or rank"] = weights * (6 + bool(steered) * snapshots(config, weights))
    if equation.control_dim:
        each = 16 * equation.dim + 9 * config.width * config.depth
        sizes["paths or time_steps"] += (config.control_subset or config.time_steps) * paths * each
    return {name: size * equation.dtype.itemsize for name, size in sizes.items()}


def fits(
    equation: Equation, config: Settings, method: str, machine: Machine, share: float = 1.0
) -> bool:
    return sum(footprint(equation, config, method, machine).values()) <= share * machine.memory


def batch_unit(config: Settings, method: str, ranks: int) -> int:
    """What `paths` must be a multiple of: each rank has two half-batches, and its minibatches."""
    return ranks * math.lcm(2, config.minibatches if method == "tangent" else 1)


def fitting_paths(
    equation: Equation, config: Settings, method: str, machine: Machine, share: float = COMFORTABLE
) -> int:
    """`config.paths`, rounded up to divide over the ranks, and halved until it fits in that share
    of the memory. If halving does not help, the result does not fit."""
    unit = batch_unit(config, method, machine.ranks)
    paths = config.paths
    least = min(paths, machine.ranks * RANK_PATHS)
    while True:
        trial = dataclasses.replace(config, paths=-(-paths // unit) * unit)
        if paths == least or fits(equation, trial, method, machine, share):
            return trial.paths
        paths = max(least, paths // 2)


def require_room(equation: Equation, config: Settings, method: str, machine: Machine) -> None:
    sizes = footprint(equation, config, method, machine)
    largest = sorted(sizes, key=lambda name: -sizes[name])
    advice = "; ".join(f"{name} ({sizes[name] / 1e9:,.1f} GB)" for name in largest)
    needed = sum(sizes.values())
    advice = f"Settings to lower: {advice}."
    require_memory(needed, machine.memory, machine.device, "this run", advice)
