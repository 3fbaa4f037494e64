"""What a run is given to work with."""

import contextlib
import os
from dataclasses import dataclass

import torch

from .. import ops
from ..config import Config
from ..distributed import World
from ..memory import available_bytes, require_memory
from ..problems.equation import Equation
from ..problems.traits import HUGE

_GPU_GAIN = 30  # an assumption: how much faster than two CPU cores a GPU does the arithmetic
_LONG_STEP = 2**18  # coordinates in one step of a batch, which outlast waking a thread
_USUAL_PATHS = 512  # of a sweep, whose settings name none
# Of the free memory, for a size that a solver chooses. Callbacks need some of the rest.
COMFORTABLE = 0.7


@dataclass(frozen=True)
class Machine:
    """The same on every rank, so that all of them choose the same settings."""

    device: torch.device
    backend: str
    ranks: int
    memory: float  # free bytes for each rank, before training allocated any

    @staticmethod
    def of(device: torch.device, backend: str, world: World) -> "Machine":
        memory = min(world.gather(available_bytes(device) / ranks_sharing(device)))
        return Machine(device, backend, world.size, memory)

    @property
    def speed(self) -> int:
        """How many times as fast as one CPU rank it does arithmetic that the ranks share."""
        return self.ranks * (_GPU_GAIN if self.device.type == "cuda" else 1)


def ranks_sharing(device: torch.device) -> int:
    """The ranks that draw on this device's memory."""
    return int(os.environ.get("LOCAL_WORLD_SIZE", 1)) if device.type == "cpu" else 1


def threads_for(equation: Equation, config: Config) -> contextlib.AbstractContextManager[None]:
    """PyTorch's threads pay off only where its operations are long. See `ops.threads`."""
    wide = (config.width or 0) > 128 or config.preset == "paper" or config.backend == "reference"
    coordinates = (config.paths or _USUAL_PATHS) * equation.dim
    long = wide or config.dtype != "float32" or coordinates >= _LONG_STEP
    return contextlib.nullcontext() if long else ops.threads_for_kernels_alone()


def require_room_for_pilot(equation: Equation) -> None:
    needed = (1200 if equation.dim <= HUGE else 400) * equation.dim * equation.dtype.itemsize
    available = available_bytes(equation.device) / ranks_sharing(equation.device)
    what = f"a run at dim = {equation.dim}"
    require_memory(needed, available, equation.device, what, "Lower dim.")
