"""Keeps float32 matrix products in float32, which differences of nearby values need."""

import contextlib
from collections.abc import Iterator

import torch


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Turn off TF32 and its like, which containers often turn on, and put the setting back after."""
    cuda = torch.backends.cuda.matmul
    if hasattr(cuda, "fp32_precision"):
        switches = [
            (each, "fp32_precision", "ieee") for each in (cuda, torch.backends.mkldnn.matmul)
        ]  # type: ignore[attr-defined]
    else:
        switches = [(cuda, "allow_tf32", False)]  # type: ignore[list-item]
    # What is at its default is left alone, as PyTorch refuses a mix of its old and new settings.
    changed = [
        (*switch, old)
        for switch in switches
        if (old := getattr(*switch[:2])) not in (switch[2], "none")
    ]
    for owner, name, value, _ in changed:
        setattr(owner, name, value)
    try:
        yield
    finally:
        for owner, name, _, old in changed:
            setattr(owner, name, old)
