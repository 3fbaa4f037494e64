"""What a run needs of the machine: its memory, estimated beforehand, and its threads."""

import contextlib
import math
import os

from .. import ops
from ..config import Config
from ..memory import require_memory
from ..methods import METHODS
from ..methods.base import HUGE
from ..networks.features import family_names
from ..problems.equation import Equation

_LONG_STEP = 2**18  # coordinates in one step of a batch


def _parameters(equation: Equation, config: Config) -> float:
    inputs, width = config.rank or equation.dim, config.width
    hidden = (config.depth - 1) * width**2 / (6 if config.architecture == "mscale" else 1)
    tables = {"curves": 48, "pairs": 512, "dense": 4 * equation.dim}
    columns = config.rank + sum(tables.get(name, 0) for name in family_names(config.features))
    one = columns * equation.dim + inputs * width + hidden
    return one + (one + equation.control_dim * (config.rank or width)) * bool(equation.control_dim)


def footprint(equation: Equation, config: Config, method: str, ranks: int) -> dict[str, float]:
    """Bytes on one rank, by the settings that govern them. Callbacks' own temporaries vary."""
    paths, weights = config.paths / ranks, _parameters(equation, config)
    sizes = METHODS[method].memory(equation, config, paths)
    # With the gradient, the moments, a saved copy, and the copies that steered a pool.
    steered = sizes.get("pool_size") and not equation.dynamics.constant
    sizes["width, depth or rank"] = weights * (
        6 + bool(steered) * math.ceil(1 / config.refresh + 1)
    )
    if equation.control_dim:
        each = 16 * equation.dim + 9 * config.width * config.depth
        sizes["paths or time_steps"] += (config.control_subset or config.time_steps) * paths * each
    return {name: size * equation.dtype.itemsize for name, size in sizes.items()}


def _ranks_sharing(equation: Equation) -> int:
    return int(os.environ.get("LOCAL_WORLD_SIZE", 1)) if equation.device.type == "cpu" else 1


def require_room_for_pilot(equation: Equation) -> None:
    needed = (
        (1200 if equation.dim <= HUGE else 400)
        * equation.dim
        * equation.dtype.itemsize
        * _ranks_sharing(equation)
    )
    require_memory(needed, equation.device, f"a run at dim = {equation.dim}", "Lower dim.")


def require_room(equation: Equation, config: Config, method: str, ranks: int) -> None:
    sizes = footprint(equation, config, method, ranks)
    largest = sorted(sizes, key=lambda name: -sizes[name])
    advice = "; ".join(f"{name} ({sizes[name] / 1e9:,.1f} GB)" for name in largest)
    needed = sum(sizes.values()) * _ranks_sharing(equation)
    require_memory(needed, equation.device, "this run", f"Settings to lower: {advice}.")


def threads_for(equation: Equation, config: Config) -> contextlib.AbstractContextManager[None]:
    """PyTorch's threads pay off only where its operations are long. See `ops.threads`."""
    wide = config.width > 128 or not config.rank or config.backend == "reference"
    long = wide or config.dtype != "float32" or config.paths * equation.dim >= _LONG_STEP
    return contextlib.nullcontext() if long else ops.threads_for_kernels_alone()
