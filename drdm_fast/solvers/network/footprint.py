"""What a run needs of the machine: its memory, estimated beforehand, and its threads."""

import contextlib
import dataclasses
import math

from ... import ops
from ...config import Config
from ...memory import available_bytes, require_memory
from ...problems.equation import Equation
from ..machine import Machine, ranks_sharing
from .features import family_names
from .methods import METHODS
from .methods.base import HUGE
from .methods.pool import snapshots

_LONG_STEP = 2**18  # coordinates in one step of a batch
# Of the free memory, for a batch that the solver chooses. Callbacks need some of the rest.
COMFORTABLE = 0.7
_FUSED_RANK = 44  # With the quadratic features, the most that the encoder's kernel takes.
RANK_PATHS = 16  # on each rank, below which a batch is too noisy to be worth making smaller


def _parameters(equation: Equation, config: Config) -> float:
    inputs, width = config.rank or equation.dim, config.width
    hidden = (config.depth - 1) * width**2 / (6 if config.architecture == "mscale" else 1)
    tables = {"curves": 48, "pairs": 512, "dense": 4 * equation.dim}
    columns = config.rank + sum(tables.get(name, 0) for name in family_names(config.features))
    one = columns * equation.dim + inputs * width + hidden
    return one + (one + equation.control_dim * (config.rank or width)) * bool(equation.control_dim)


def footprint(
    equation: Equation, config: Config, method: str, machine: Machine
) -> dict[str, float]:
    """Bytes on one rank, by the settings that govern them. Callbacks' own temporaries vary."""
    paths, weights = config.paths / machine.ranks, _parameters(equation, config)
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
    equation: Equation, config: Config, method: str, machine: Machine, share: float = 1.0
) -> bool:
    return sum(footprint(equation, config, method, machine).values()) <= share * machine.memory


def batch_unit(config: Config, method: str, ranks: int) -> int:
    """What `paths` must be a multiple of: each rank has two half-batches, and its minibatches."""
    return ranks * math.lcm(2, config.minibatches if method == "tangent" else 1)


def fitting_paths(
    equation: Equation, config: Config, method: str, machine: Machine, share: float = COMFORTABLE
) -> int:
    """`config.paths`, rounded up to divide over the ranks, and halved until it fits in that share
    of the memory. If halving does not help, the result does not fit."""
    unit, paths = batch_unit(config, method, machine.ranks), config.paths
    least = min(paths, machine.ranks * RANK_PATHS)
    while True:
        trial = dataclasses.replace(config, paths=-(-paths // unit) * unit)
        if paths == least or fits(equation, trial, method, machine, share):
            return trial.paths
        paths = max(least, paths // 2)


def require_room_for_pilot(equation: Equation) -> None:
    needed = (1200 if equation.dim <= HUGE else 400) * equation.dim * equation.dtype.itemsize
    device, what = equation.device, f"a run at dim = {equation.dim}"
    available = available_bytes(device) / ranks_sharing(device)
    require_memory(needed, available, device, what, "Lower dim.")


def require_room(equation: Equation, config: Config, method: str, machine: Machine) -> None:
    sizes = footprint(equation, config, method, machine)
    largest = sorted(sizes, key=lambda name: -sizes[name])
    advice = "; ".join(f"{name} ({sizes[name] / 1e9:,.1f} GB)" for name in largest)
    needed, advice = sum(sizes.values()), f"Settings to lower: {advice}."
    require_memory(needed, machine.memory, machine.device, "this run", advice)


def threads_for(equation: Equation, config: Config) -> contextlib.AbstractContextManager[None]:
    """PyTorch's threads pay off only where its operations are long. See `ops.threads`."""
    wide = config.width > 128 or not config.rank or config.backend == "reference"
    long = wide or config.dtype != "float32" or config.paths * equation.dim >= _LONG_STEP
    return contextlib.nullcontext() if long else ops.threads_for_kernels_alone()
