"""Makes PyTorch's own sums on a GPU the same on every run, which exact resuming needs."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import torch

# What PyTorch then warns of needlessly. A median's value is repeatable, and only its index is not.
# cuBLAS is repeatable on one stream.
_HARMLESS = r"(median|kthvalue).* does not have a deterministic|.*because it uses CuBLAS"


@contextlib.contextmanager
def repeatable(device: torch.device) -> Iterator[None]:
    """Left to itself, a GPU adds in whatever order its threads arrive: in scatter_add, index_add,
    cumsum and the gradient of gather, also in a user's functions. The setting is put back after."""
    if device.type != "cuda" or torch.are_deterministic_algorithms_enabled():
        yield
        return
    options: Any = torch.utils.deterministic
    filled = options.fill_uninitialized_memory
    options.fill_uninitialized_memory = False  # That would add a launch to each of our kernels.
    torch.set_deterministic_debug_mode("warn")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", _HARMLESS)
            yield
    finally:
        torch.set_deterministic_debug_mode("default")
        options.fill_uninitialized_memory = filled
