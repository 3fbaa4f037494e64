"""SOAP's changes of basis, in place, for several matrices at once."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.dlpack import to_dlpack

from .backend import current_backend, extension
from .native import stream_of
from .registry import register
from .threads import kernel_threads


class Rotated(NamedTuple):
    """A matrix M, room of the same shape, and each side's basis and covariance if it has them."""

    matrix: Tensor
    scratch: Tensor
    left: Tensor | None
    left_covariance: Tensor | None
    right: Tensor | None
    right_covariance: Tensor | None


def _reference(parts: Rotated, back: bool, memory: float) -> None:
    result = matrix = parts.matrix
    for covariance, side in (parts.left_covariance, matrix), (parts.right_covariance, matrix.T):
        if covariance is not None and not back:
            covariance.addmm_(side, side.T, beta=memory, alpha=1 - memory)
    if parts.left is not None:
        result = (parts.left if back else parts.left.T) @ result
    if parts.right is not None:
        result = result @ (parts.right.T if back else parts.right)
    matrix.copy_(result)


def _kernel(like: Tensor, parts: Sequence[Tensor | None], back: bool, memory: float) -> None:
    capsules = [None if x is None else to_dlpack(x) for x in parts]
    extension().rotate(capsules, back, memory, kernel_threads(), stream_of(like))


_op = register(
    "rotate(Tensor like, Tensor(a!)?[] parts, bool back, float memory) -> ()",
    _kernel,
    lambda *_: None,
)


def rotate(matrices: Sequence[Rotated], back: bool, memory: float) -> None:
    """M becomes leftᵀ·M·right, after MMᵀ and MᵀM have entered the covariances. `back` undoes it."""
    like = matrices[0].matrix
    fused: list[Tensor | None] = []
    native = like.dtype == torch.float32 and current_backend(like) == "native"
    for parts in matrices:
        if native and max(parts.matrix.shape) <= extension().MAX_UNITS:
            fused.extend(parts)
        else:
            _reference(parts, back, memory)
    if fused:
        _op(like, fused, back, memory)
