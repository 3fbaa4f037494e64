"""Calls a row op of the compiled extension (csrc/ops/all.h) with torch tensors."""

import contextlib
import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.utils.dlpack import to_dlpack

from .backend import extension
from .key import Key
from .threads import kernel_threads

# Not a context variable, since a GPU's backward pass runs on another thread.
_later: list[Tensor] = []


@contextlib.contextmanager
def noise_later_by(iterations: Tensor) -> Iterator[None]:
    """Let the native kernels add this (1, 1) float64 number to the iteration of each key. They read
    it as they run, so a CUDA graph that is captured inside can draw the noise of any iteration."""
    _later.append(iterations)
    try:
        yield
    finally:
        _later.pop()


def compute_dtype(x: Tensor) -> torch.dtype:
    """The type that sums over x are formed in."""
    return torch.float64 if x.dtype == torch.float64 else torch.float32


def dense_rows(x: Tensor) -> Tensor:
    """x with contiguous rows that do not overlap, copied only if it has to be."""
    fits = x.is_contiguous() or (x.stride(1) == 1 and x.stride(0) >= x.shape[1])
    return x if fits else x.contiguous()


def stream_of(x: Tensor) -> int:
    return torch.cuda.current_stream(x.device).cuda_stream if x.is_cuda else 0


def launch(
    name: str, operands: list[Tensor | None], h: float = 0.0, key: Key | None = None
) -> Tensor:
    """Run the op and return its (rows, sums) row sums, or its first operand if it forms none.

    Outputs must already have dense rows, since a copy of them would be written instead.
    """
    module = extension()
    first = operands[0]
    assert first is not None
    rows, cols = first.shape
    count = module.SUMS[name]
    chunks = -(-cols // module.CHUNK)
    sums = first.new_empty((rows, chunks * count), dtype=compute_dtype(first)) if count else None
    getattr(module, name)(
        [None if x is None else to_dlpack(dense_rows(x)) for x in operands],
        None if sums is None else to_dlpack(sums),
        (h, math.sqrt(h)),
        key,
        kernel_threads(),
        stream_of(first),
        to_dlpack(_later[-1]) if key and _later else None,
    )
    if sums is None:
        return first
    return sums if chunks == 1 else sums.view(rows, chunks, count).sum(1)
