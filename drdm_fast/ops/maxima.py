"""Soft maxima of a row, from blunt to sharp."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .backend import current_backend
from .native import launch
from .registry import register

SHARPNESS = 4, 8, 16, 32, 64


def _powers(like: Tensor) -> Tensor:
    return 2.0 ** torch.arange(2, 2 + len(SHARPNESS), device=like.device, dtype=like.dtype)


def reference_soft_maxima(x: Tensor, center: Tensor, inverse_scale: Tensor) -> Tensor:
    y = ((x - center) * inverse_scale).asinh()
    return torch.stack([(k * y).logsumexp(1) / k for k in SHARPNESS], 1)


def _sums(x: Tensor, center: Tensor, inverse_scale: Tensor) -> tuple[list[Tensor | None], Tensor]:
    ends = (torch.stack([x.amin(1), x.amax(1)], 1) - center) * inverse_scale
    top = ends.amax(1, keepdim=True).asinh_().exp_()
    operands: list[Tensor | None] = [x, center, inverse_scale, top]
    return operands, launch("power_sums", operands + [None] * (1 + len(SHARPNESS)))


def _kernel(x: Tensor, center: Tensor, inverse_scale: Tensor) -> Tensor:
    (*_, top), sums = _sums(x, center, inverse_scale)
    assert top is not None
    return torch.addcdiv(top.log(), sums.log_(), _powers(x))


def _grad_kernel(grad: Tensor, x: Tensor, center: Tensor, inverse_scale: Tensor) -> Tensor:
    operands, sums = _sums(x, center, inverse_scale)
    out = x.new_empty(x.shape)
    launch("power_sums", [*operands, out, *(grad / sums).split(1, 1)])
    return out


_ARGUMENTS = "Tensor x, Tensor center, Tensor inverse_scale"
_grad = register(
    f"soft_maxima_backward(Tensor grad, {_ARGUMENTS}) -> Tensor",
    _grad_kernel,
    lambda grad, x, *_: x.new_empty(x.shape),
)


def _backward(grad: Tensor, needs: Sequence[bool], *inputs: Tensor) -> list[Tensor]:
    return [_grad(grad, *inputs)]


_op = register(
    f"soft_maxima({_ARGUMENTS}) -> Tensor",
    _kernel,
    lambda x, *_: x.new_empty((x.shape[0], len(SHARPNESS))),
    _backward,
)


def soft_maxima(x: Tensor, center: Tensor, inverse_scale: Tensor) -> Tensor:
    """log Σᵢ exp(k·asinh yᵢ)/k for each k of SHARPNESS, with y = (x − center)·inverse_scale.

    Both constants are (1, 1). A negative scale gives minima.
    """
    fused = current_backend(x) == "native"
    return (_op if fused else reference_soft_maxima)(x, center, inverse_scale)
