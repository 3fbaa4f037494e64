"""Keeps float32 matrix products in float32, which differences of nearby values need."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Turn off TF32, which containers often turn on, and autocast. Both are put back after."""
    backends: Any = torch.backends
    # What is at its default is left alone, as PyTorch refuses a mix of its old and new settings.
    changed = [
        (owner, owner.fp32_precision)
        for owner in (backends.cuda.matmul, backends.mkldnn.matmul)
        if owner.fp32_precision not in ("ieee", "none")
    ]
    for owner, _ in changed:
        owner.fp32_precision = "ieee"
    try:
        with contextlib.ExitStack() as stack:
            for device in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
                stack.enter_context(torch.autocast(device, enabled=False))
            yield
    finally:
        for owner, old in changed:
            owner.fp32_precision = old
