"""The test network fused with the residual: Σ sin(Λ(W₁t + W₂x + b))·R for each half-batch."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .backend import current_backend, triton_kernels
from .native import launch
from .product import product_into
from .registry import register

# Entries of W₂x held at a time: a few MiB stay in a CPU's cache, and a GPU needs more to be busy.
_TILE = {"cpu": 3 * 2**19, "cuda": 2**24}
# From this d on, up to _KEPT entries of W₂x wait for the backward pass; the rest are recomputed.
_COSTLY_DIM, _KEPT = 64, 2**22


def sine_units(
    x: Tensor, t: Tensor, weight: Tensor, time_weight: Tensor, bias: Tensor, scale: Tensor
) -> Tensor:
    """The (n, r) values ρ themselves, in plain PyTorch."""
    phases = torch.addmm(torch.addcmul(bias, t, time_weight), x.to(t.dtype), weight.T)
    return torch.sin(scale * phases)


def reference_sine_product(
    x: Tensor,
    t: Tensor,
    residual: Tensor,
    weight: Tensor,
    time_weight: Tensor,
    bias: Tensor,
    scale: Tensor,
) -> Tensor:
    return _split(residual) @ sine_units(x, t, weight, time_weight, bias, scale)


def _split(residual: Tensor) -> Tensor:
    """(2, n): the residual on the even points and 0 elsewhere, then the same for the odd ones."""
    parity = torch.arange(len(residual), device=residual.device) % 2
    return torch.stack([1 - parity, parity]) * residual.T


def _operands(
    t: Tensor, residual: Tensor, time_weight: Tensor, bias: Tensor, scale: Tensor
) -> tuple[list[Tensor], Tensor]:
    """The kernels' columns for each test function, and their (3, 1, n) rows: t and `_split`."""
    per_point = t.new_zeros((3, 1, len(t)))
    per_point[0] = t.T
    for half in 0, 1:
        per_point[1 + half, 0, half::2] = residual[half::2, 0]
    return [scale[:, None], time_weight[:, None], bias[:, None]], per_point


def _phases(x: Tensor, weight: Tensor, rough: bool) -> Tensor:
    """The (r, n) W₂x."""
    out = weight.new_empty(len(weight), len(x))
    return product_into(weight, x.to(weight.dtype).T, out, rough=rough)


def _tiles(x: Tensor, weight: Tensor, kept: Tensor, rough: bool) -> Iterator[tuple[slice, Tensor]]:
    """Some points at a time, with their (r, points) block of W₂x."""
    # Each tile adds to the whole of W₂'s gradient, so a tile may be as large as that is.
    entries = max(_TILE[x.device.type], min(weight.numel(), _KEPT))
    size = max(256, entries // len(weight) // 32 * 32)
    held = kept.shape[1]
    for first in range(0, held, size):
        rows = slice(first, min(first + size, held))
        yield rows, kept[:, rows]
    for first in range(held, len(x), size):
        rows = slice(first, first + size)
        yield rows, _phases(x[rows], weight, rough)


def _on_tile(name: str, operands: list[Tensor | None], backend: str) -> Tensor:
    """The (r, 2) sums of the kernel with this name."""
    if backend == "triton":
        return getattr(triton_kernels("sine"), name)(*operands)
    return launch(name, operands)


def _fake(x: Tensor, t: Tensor, residual: Tensor, weight: Tensor, *_: object) -> Tensor:
    return weight.new_empty((2, weight.shape[0]))


def _kernel(*arguments: Any) -> Tensor:
    *tensors, kept, rough, backend = arguments
    x, t, residual, weight, time_weight, bias, scale = tensors
    per_test, per_point = _operands(t, residual, time_weight, bias, scale)
    total = weight.new_zeros((len(weight), 2))
    for rows, z in _tiles(x, weight, kept, rough):
        total += _on_tile("sine_forward", [z, *per_test, *per_point[..., rows]], backend)
    return total.T.contiguous()


def _grad_fake(
    grad: Tensor,
    for_network: bool,
    x: Tensor,
    t: Tensor,
    residual: Tensor,
    weight: Tensor,
    *_: object,
) -> tuple[Tensor, Tensor, Tensor]:
    tests = weight.shape[0] if for_network else 0
    shapes = residual.shape, (tests, x.shape[1]), (2, tests)
    return weight.new_zeros(shapes[0]), weight.new_empty(shapes[1]), weight.new_zeros(shapes[2])


def _grad_kernel(grad: Tensor, for_network: bool, *arguments: Any) -> tuple[Tensor, Tensor, Tensor]:
    """The gradients for R, for W₂, and for W₁ and b stacked. ρ is recomputed tile by tile."""
    *tensors, kept, rough, backend = arguments
    grads = grad_residual, grad_weight, grad_affine = _grad_fake(grad, for_network, *tensors)
    x, t, residual, weight, time_weight, bias, scale = tensors
    if not len(x):
        grad_weight.zero_()
    per_test, per_point = _operands(t, residual, time_weight, bias, scale)
    either = grad.new_empty((2, len(x)))  # each point's gradient, were it even and were it odd
    for rows, z in _tiles(x, weight, kept, rough):
        rho = z.new_empty(z.shape)
        grad_z = z.new_empty(z.shape) if for_network else None
        operands = [z, *per_test, *per_point[..., rows], *grad[..., None], rho, grad_z]
        sums = _on_tile("sine_backward", operands, backend)
        either[:, rows] = grad @ rho
        if grad_z is not None:
            product_into(grad_z, x[rows].to(weight.dtype), grad_weight, rows.start > 0, rough)
            grad_affine += sums.T
    for half in 0, 1:
        grad_residual[half::2, 0] = either[half, half::2]
    return grads


_ARGUMENTS = (
    "Tensor x, Tensor t, Tensor residual, Tensor weight, Tensor time_weight, Tensor bias,"
    " Tensor scale, Tensor kept, bool rough, str backend"
)
_grad = register(
    f"sine_product_backward(Tensor grad, bool for_network, {_ARGUMENTS})"
    " -> (Tensor, Tensor, Tensor)",
    _grad_kernel,
    _grad_fake,
)


def _backward(grad: Tensor, needs: Sequence[bool], *arguments: Any) -> list[Tensor | None]:
    if needs[0] or needs[1] or needs[6]:
        raise NotImplementedError("sine_product has no gradient for x, t or scale")
    for_network = any(needs[3:6])
    residual, weight, affine = _grad(grad, for_network, *arguments)
    return [None, None, residual, *([weight, *affine] if for_network else [])]


_op = register(f"sine_product({_ARGUMENTS}) -> Tensor", _kernel, _fake, _backward)


def sine_phases(x: Tensor, weight: Tensor, rough: bool = False) -> Tensor:
    """W₂x at as many of the first points as is worth keeping, for `sine_product` to reuse."""
    keep = current_backend(x) != "reference" and x.shape[1] >= _COSTLY_DIM
    return _phases(x[: _KEPT // len(weight) if keep else 0].detach(), weight.detach(), rough)


def sine_product(
    x: Tensor,
    t: Tensor,
    residual: Tensor,
    weight: Tensor,
    time_weight: Tensor,
    bias: Tensor,
    scale: Tensor,
    phases: Tensor | None = None,
    rough: bool = False,
) -> Tensor:
    """The (2, r) sums over the even and the odd points, differentiable in R, W₂, W₁ and b.

    x is (n, d), t and residual are (n, 1), weight (W₂) is (r, d), and time_weight (W₁), bias (b)
    and scale (Λ) are (r,). `phases` is `sine_phases(x, weight)`, for calls that share both.

    If it may be `rough`, x and W₂ are rounded to bfloat16 where that is faster. That changes the
    test functions a little, but they stay fixed functions of x, which is all that a loss needs.
    """
    arguments = x, t, residual, weight, time_weight, bias, scale
    backend = current_backend(x)
    if backend == "reference":
        return reference_sine_product(*arguments)
    if phases is None:
        phases = sine_phases(x if torch.is_grad_enabled() else x[:0], weight, rough)
    return _op(*arguments, phases, rough, backend)
