"""The matrix product, by the fastest routine that the machine has.

That is PyTorch's on a GPU and on most processors. On AMD's it reaches under half of what they can
do, so large float32 products go to the package's own kernel there.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.dlpack import to_dlpack

from .backend import current_backend, extension
from .native import dense_rows
from .registry import register
from .threads import kernel_threads

_LEAST_WORK = 2**20  # multiplications, below which a call of the kernel costs more than it saves
_LEAST_SIDE = 16  # of the result. The kernel's tiles would be mostly empty for a narrower one.


def _factor(x: Tensor) -> tuple[Any, bool]:
    """Its buffer, and whether that holds its transpose."""
    transposed = x.stride(1) != 1
    return to_dlpack(dense_rows(x.T if transposed else x)), transposed


def own_product(left: Tensor, right: Tensor, out: Tensor, adds: bool, rough: bool) -> None:
    """The kernel of `product_into`, whether or not it is the fastest here."""
    factors = *_factor(left), *_factor(right)
    extension().product(*factors, to_dlpack(out), adds, rough, kernel_threads())


def _kernel_is_faster(left: Tensor, right: Tensor) -> bool:
    return (
        type(left) is Tensor
        and left.is_cpu
        and left.dtype == right.dtype == torch.float32
        and left.numel() * right.shape[1] >= _LEAST_WORK
        and min(left.shape[0], right.shape[1]) >= _LEAST_SIDE
        and extension().outruns_library()
    )


def _has_tensor_cores(x: Tensor) -> bool:
    """For bfloat16 factors with float32 sums."""
    usable = x.is_cuda and x.dtype == torch.float32
    return usable and torch.cuda.get_device_capability(x.device)[0] >= 8


def product_into(
    left: Tensor, right: Tensor, out: Tensor, adds: bool = False, rough: bool = False
) -> Tensor:
    """Put left·right into `out`, whose rows are contiguous, or add it. For the native back end's
    own use: autograd does not follow it.

    If it may be `rough`, the factors are rounded to bfloat16 where that is faster. The sums are
    always in float32.
    """
    if rough and _has_tensor_cores(left):
        result = torch.mm(left.bfloat16(), right.bfloat16(), out_dtype=torch.float32)
        return out.add_(result) if adds else out.copy_(result)
    if not _kernel_is_faster(left, right):
        return out.addmm_(left, right, beta=int(adds))
    own_product(left, right, out, adds, rough)
    return out


def _fake(left: Tensor, right: Tensor, rough: bool) -> Tensor:
    return left.new_empty(left.shape[0], right.shape[1])


def _kernel(left: Tensor, right: Tensor, rough: bool) -> Tensor:
    return product_into(left, right, _fake(left, right, rough), rough=rough)


def _backward(
    grad: Tensor, needs: Sequence[bool], left: Tensor, right: Tensor, rough: bool
) -> list[Tensor | None]:
    """Each gradient is laid out as its factor is."""

    def like(factor: Tensor, first: Tensor, second: Tensor) -> Tensor:
        if factor.stride(1) == 1:
            return _op(first, second, rough)
        return _op(second.T, first.T, rough).T

    return [
        like(left, grad, right.T) if needs[0] else None,
        like(right, left.T, grad) if needs[1] else None,
    ]


_op = register(
    "product(Tensor left, Tensor right, bool rough) -> Tensor", _kernel, _fake, _backward
)


def is_own(left: Tensor, right: Tensor) -> bool:
    """Whether `product` takes these factors to the package's kernel."""
    if not left.is_cpu:  # A GPU's backward pass runs on a thread that does not know the back end.
        return False
    usable = current_backend(left) == "native" and not torch.is_autocast_enabled("cpu")
    return usable and _kernel_is_faster(left, right)


def product(left: Tensor, right: Tensor, rough: bool = False) -> Tensor:
    """left @ right for two matrices. `rough` is as in `product_into`."""
    return _op(left, right, rough) if is_own(left, right) else left @ right
