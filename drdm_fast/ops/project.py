"""The network's first layer: a few weighted sums of the normalised input and of its square."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.dlpack import to_dlpack

from .backend import current_backend, extension, weights_are_fixed
from .native import dense_rows, stream_of
from .registry import register
from .threads import kernel_threads


def reference_project(
    x: Tensor, center: Tensor, inverse_scale: Tensor, weight: Tensor, linear: int
) -> Tensor:
    y = (x - center) * inverse_scale
    if linear == weight.shape[0]:
        return y @ weight.T
    return torch.cat([y @ weight[:linear].T, y.square() @ weight[linear:].T], 1)


def _fake(x: Tensor, center: Tensor, inverse_scale: Tensor, weight: Tensor, linear: int) -> Tensor:
    return x.new_empty((x.shape[0], weight.shape[0]))


def _kernel(
    x: Tensor, center: Tensor, inverse_scale: Tensor, weight: Tensor, linear: int
) -> Tensor:
    slabs = -(-x.shape[1] // extension().SLAB)
    out = x.new_empty((slabs * x.shape[0], weight.shape[0]))
    buffers = map(to_dlpack, (dense_rows(x), center, inverse_scale, weight, out))
    extension().project(*buffers, linear, kernel_threads(), stream_of(x))
    return out if slabs == 1 else out.view(slabs, x.shape[0], weight.shape[0]).sum(0)


def _grad_fake(grad: Tensor, x: Tensor, *_: object) -> Tensor:
    return x.new_empty((grad.shape[1], x.shape[1]))


def _grad_kernel(
    grad: Tensor, x: Tensor, center: Tensor, inverse_scale: Tensor, linear: int
) -> Tensor:
    out = _grad_fake(grad, x)
    buffers = map(to_dlpack, (dense_rows(x), center, inverse_scale, out, grad.contiguous()))
    extension().project_backward(*buffers, linear, kernel_threads(), stream_of(x))
    return out


_grad = register(
    "project_backward(Tensor grad, Tensor x, Tensor center, Tensor inverse_scale, int linear)"
    " -> Tensor",
    _grad_kernel,
    _grad_fake,
)


def _backward(
    grad: Tensor,
    needs: Sequence[bool],
    x: Tensor,
    center: Tensor,
    inverse_scale: Tensor,
    weight: Tensor,
    linear: int,
) -> list[Tensor | None]:
    grad_x = None
    if needs[0]:
        grad_x = grad[:, :linear] @ (weight[:linear] * inverse_scale)
        if linear < weight.shape[0]:
            slope = grad[:, linear:] @ (2 * weight[linear:] * inverse_scale.square())
            grad_x = grad_x.addcmul_(slope, x - center)
    return [grad_x, None, None, _grad(grad, x, center, inverse_scale, linear) if needs[3] else None]


_op = register(
    "project(Tensor x, Tensor center, Tensor inverse_scale, Tensor weight, int linear) -> Tensor",
    _kernel,
    _fake,
    _backward,
)


def project(
    x: Tensor, center: Tensor, inverse_scale: Tensor, weight: Tensor, linear: int
) -> Tensor:
    """[y W[:linear]ᵀ, y² W[linear:]ᵀ] for y = (x − center)·inverse_scale, which are (1, d).

    The fused kernel is for narrow float32 products, which are bound by reading x. Every other
    shape uses the library's matrix product.
    """
    features = weight.shape[0]
    weight = weight.detach() if weights_are_fixed() else weight
    fused = (
        x.dtype == torch.float32
        and current_backend(x) == "native"
        and features % 4 == linear % 4 == 0
        and features <= extension().MAX_FEATURES
    )
    return (_op if fused else reference_project)(x, center, inverse_scale, weight, linear)


class Encoding(NamedTuple):
    """gain·project(x, center, inverse_scale, weight, linear) + shift."""

    weight: Tensor
    center: Tensor
    inverse_scale: Tensor
    gain: Tensor
    shift: Tensor
    linear: int

    def __call__(self, x: Tensor) -> Tensor:
        sums = project(x, self.center, self.inverse_scale, self.weight, self.linear)
        return torch.addcmul(self.shift, sums, self.gain)
