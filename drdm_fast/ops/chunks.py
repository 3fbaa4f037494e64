"""How much of a long computation is done at a time."""

import torch

# Sizes are chosen for a CPU's cache: around 2¹⁹ numbers, or 2¹² rows. A large GPU runs 2¹⁸ threads
# at once, and needs this many times more for a kernel to outlast its launch.
_GPU_FACTOR = 16


def chunk_size(on_cpu: int, device: torch.device) -> int:
    """The numbers or rows in a chunk on this device, from the size that suits a CPU."""
    return on_cpu * _GPU_FACTOR if device.type == "cuda" else on_cpu
