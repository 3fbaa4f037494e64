"""How much memory there is, and how much the process has used."""

import resource
import sys
from pathlib import Path

import psutil
import torch

from .errors import InputError


def available_bytes(device: torch.device) -> float:
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    available = psutil.virtual_memory().available
    for name in "memory.max", "memory/memory.limit_in_bytes":  # a container's limit
        path = Path("/sys/fs/cgroup", name)
        if path.exists() and (limit := path.read_text().strip()).isdigit():
            available = min(available, int(limit) - psutil.Process().memory_info().rss)
    return available


def require_memory(
    needed: float, available: float, device: torch.device, what: str, advice: str
) -> None:
    if needed > available:
        raise InputError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory on {device}, and"
            f" {available / 1e9:,.1f} GB is available. {advice}"
        )


def peak_megabytes(device: torch.device) -> float:
    """The peak of the whole process: allocated on a GPU, resident on a CPU."""
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device) / 1e6
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e6
