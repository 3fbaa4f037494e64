"""Keeps float32 matrix products in float32, which differences of nearby values need."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Turn off TF32, which containers often turn on, and autocast. Both are put back after."""
    backends: Any = torch.backends
    switches: list[tuple[Any, str, Any]] = [(backends.cuda.matmul, "allow_tf32", False)]
    if hasattr(backends.cuda.matmul, "fp32_precision"):
        switches = [(b.matmul, "fp32_precision", "ieee") for b in (backends.cuda, backends.mkldnn)]
    # What is at its default is left alone, as PyTorch refuses a mix of its old and new settings.
    changed = [
        (*switch, old)
        for switch in switches
        if (old := getattr(*switch[:2])) not in (switch[2], "none")
    ]
    for owner, name, value, _ in changed:
        setattr(owner, name, value)
    try:
        with contextlib.ExitStack() as stack:
            for device in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
                stack.enter_context(torch.autocast(device, enabled=False))
            yield
    finally:
        for owner, name, _, old in changed:
            setattr(owner, name, old)
