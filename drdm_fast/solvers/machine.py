"""What a run is given to work with."""

import os
from dataclasses import dataclass

import torch

from ..distributed import World
from ..memory import available_bytes

_GPU_GAIN = 30  # an assumption: how much faster than two CPU cores a GPU does the arithmetic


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
