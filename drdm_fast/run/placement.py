"""Where a run with device="auto" takes place."""

import os
from pathlib import Path
from typing import NamedTuple

import torch
import torch.distributed as dist

from ..config import Config
from ..devices import CPU, choose_device
from ..problems.traits import SMALL
from ..solvers.own import OwnParts
from ..storage import run_folder

# Multiplications in the networks, for one time step of a batch. Two cores do so many in about the
# 0.4 ms that Python takes to ask for the step, and no device shortens that.
_GAINFUL = 2**24
_USUAL_PATHS, _USUAL_WIDTH, _USUAL_DEPTH = 128, 64, 3  # the defaults, up to d = SMALL


class Placement(NamedTuple):
    """
    Attributes:
        device: where to try first.
        other: where to go if the user's functions do not work there.
        reason: why `device` is not the one that a user with a GPU would expect.
    """

    device: torch.device
    other: torch.device | None = None
    reason: str = ""


def _gains_from_a_gpu(dim: int, config: Config, own: OwnParts) -> bool:
    """Whether its arithmetic outweighs its calls, or it was asked for in terms of a GPU."""
    ranks = int(os.environ.get("WORLD_SIZE", 1)) > 1 or dist.is_initialized()
    asked = config.backend == "triton" or torch.get_default_device() != CPU
    if ranks or asked or dim > SMALL or config.preset == "paper":
        return True
    weights = (config.depth or _USUAL_DEPTH) * (config.width or _USUAL_WIDTH) ** 2
    weights += sum(p.numel() for module in own.modules.values() for p in module.parameters())
    return (config.paths or _USUAL_PATHS) * weights >= _GAINFUL


def place(dim: int, config: Config, own: OwnParts, resumed: Path | None) -> Placement:
    """A run that is `resumed` from a folder stays on its kind of device, and so ends as an unbroken
    one would."""
    device = choose_device(config.device)
    if config.device != "auto" or device == CPU:
        return Placement(device)
    stored = None if resumed is None else run_folder.stored_fingerprint(resumed)
    if isinstance(stored, dict):
        on_gpu = stored["device"] == "cuda"
        why = "The run began on the CPU"
    else:
        on_gpu = _gains_from_a_gpu(dim, config, own)
        why = "This is too small to gain from the GPU"
    if on_gpu:
        return Placement(device, CPU)
    return Placement(CPU, device, f'{why}. To use the GPU all the same, give device="cuda".')
