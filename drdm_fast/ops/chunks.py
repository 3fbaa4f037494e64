"""How much of a long computation is done at a time."""

import torch

# Sizes are chosen for a CPU's cache: around 2¹⁹ numbers, or 2¹² rows. A large GPU runs 2¹⁸ threads
# at once, and needs this many times more for a kernel to outlast its launch.
_LARGEST_FACTOR = 16
# Bytes of a GPU's memory for each multiple. A chunk of the CPU's size takes some hundreds of
# megabytes with all its temporaries, so this leaves most of the memory to the run itself.
_MEMORY_FOR_EACH = 4 * 10**9


def chunk_size(on_cpu: int, device: torch.device) -> int:
    """The numbers or rows in a chunk on this device, from the size that suits a CPU.

    It follows the GPU's whole memory and not what is free, so that it is the same in every run.
    """
    if device.type != "cuda":
        return on_cpu
    affordable = torch.cuda.get_device_properties(device).total_memory // _MEMORY_FOR_EACH
    return on_cpu * max(1, min(_LARGEST_FACTOR, affordable))
