"""A network's first layer on (t, y), without copying a wide y to put t beside it."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional as F

from .backend import current_backend
from .product import product, product_into
from .registry import register

WIDE = 256  # From this many columns on, the copy costs more than the op's own overhead.


def reference_affine(t: Tensor, y: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    return F.linear(torch.cat([t, y], 1), weight, bias)


def _fake(t: Tensor, y: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    return y.new_empty((y.shape[0], weight.shape[0]))


def _kernel(t: Tensor, y: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    out = torch.addmm(bias, t, weight[:, : t.shape[1]].T)
    return product_into(y, weight[:, t.shape[1] :].T, out, adds=True)


def _weight_grad_fake(grad: Tensor, t: Tensor, y: Tensor) -> Tensor:
    return grad.new_empty((grad.shape[1], t.shape[1] + y.shape[1]))


def _weight_grad_kernel(grad: Tensor, t: Tensor, y: Tensor) -> Tensor:
    out = _weight_grad_fake(grad, t, y)
    out[:, : t.shape[1]] = grad.T @ t
    product_into(grad.T, y, out[:, t.shape[1] :])
    return out


_weight_grad = register(
    "affine_backward(Tensor grad, Tensor t, Tensor y) -> Tensor",
    _weight_grad_kernel,
    _weight_grad_fake,
)


def _backward(
    grad: Tensor, needs: Sequence[bool], t: Tensor, y: Tensor, weight: Tensor, bias: Tensor
) -> list[Tensor | None]:
    return [
        grad @ weight[:, : t.shape[1]] if needs[0] else None,
        product(grad, weight[:, t.shape[1] :]) if needs[1] else None,
        _weight_grad(grad, t, y) if needs[2] else None,
        grad.sum(0) if needs[3] else None,
    ]


_op = register(
    "affine(Tensor t, Tensor y, Tensor weight, Tensor bias) -> Tensor", _kernel, _fake, _backward
)


def affine(t: Tensor, y: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """[t, y]·weightᵀ + bias, for t of a few columns."""
    plain = y.shape[1] < WIDE or current_backend(y) == "reference"
    return (reference_affine if plain else _op)(t, y, weight, bias)
