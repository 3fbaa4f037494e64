"""Sums of a curve for each coordinate, or of a surface for each pair, with their gradients.

Both are Chebyshev series in s = y/√(1 + y²) for y = (x − center)·inverse_scale. They level off
far from the centre. Each coefficient is a cubic in `clock`, which is (n, 1).
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from .backend import current_backend, weights_are_fixed
from .native import launch
from .registry import register

TERMS = {1: 12, 2: 8}  # polynomials along each axis, of a curve and of a surface
CLOCK_TERMS = 4
_BLOCKS, _LEAST_BLOCK = 32, 2**18  # of one call in plain PyTorch at most, and coordinates in each


class Axis(NamedTuple):
    x: Tensor  # (n, k)
    center: Tensor  # (1, k)
    inverse_scale: Tensor


def chebyshev(axis: Axis, terms: int, slopes: bool = False) -> tuple[Tensor, Tensor | None]:
    """The (terms, n, k) polynomials, and if asked their derivatives in x."""
    y = (axis.x - axis.center) * axis.inverse_scale
    shrink = (y.square() + 1).rsqrt()
    twice = 2 * y * shrink

    def recur(first: Tensor, second: Tensor) -> Tensor:
        rows = [first, second]
        while len(rows) < terms:
            rows.append(twice * rows[-1] - rows[-2])
        return torch.stack(rows)

    values = recur(torch.ones_like(y), twice / 2)
    if not slopes:
        return values, None
    degrees = torch.arange(terms, device=y.device).view(-1, *[1] * y.ndim)
    return values, recur(torch.zeros_like(y), axis.inverse_scale * shrink**3).mul_(degrees)


def clock_powers(clock: Tensor) -> Tensor:
    square = clock * clock
    return torch.cat([torch.ones_like(clock), clock, square, square * clock], -1)


def reference_series(clock: Tensor, table: Tensor, *flat: Tensor) -> Tensor:
    axes = [Axis(*flat[k : k + 3]) for k in range(0, len(flat), 3)]
    first, *others = (chebyshev(axis, TERMS[len(axes)])[0] for axis in axes)
    blocks = table.view(len(first), -1, CLOCK_TERMS, table.shape[1])
    sums = sum(
        torch.einsum("bnk,bmk->nm", row * others[0] if others else row[None], block)
        for row, block in zip(first, blocks, strict=True)
    )
    return (sums * clock_powers(clock)).sum(1, keepdim=True)


def _fake(clock: Tensor, table: Tensor, flat: Sequence[Tensor], slopes: bool) -> Any:
    shape = len(flat) // 3 * slopes, *flat[0].shape
    return clock.new_empty((len(clock), 1)), clock.new_empty(shape)


def _kernel(clock: Tensor, table: Tensor, flat: Sequence[Tensor], slopes: bool) -> Any:
    out = _fake(clock, table, flat, slopes)[1]
    wanted = list(out) if slopes else [None] * (len(flat) // 3)
    name = "curve_sum" if len(flat) == 3 else "surface_sum"
    return launch(name, [*flat, clock, table, *wanted]), out


def _in_blocks(clock: Tensor, table: Tensor, flat: Sequence[Tensor], slopes: bool) -> Any:
    """The same in plain PyTorch, which holds dozens of numbers for each coordinate of a block."""
    blocks_done = _fake(clock, table, flat, slopes)
    size = -(-len(clock) // _BLOCKS)
    size = max(1, size, _LEAST_BLOCK // table.shape[1])
    for first in range(0, len(clock), size):
        rows = slice(first, first + size)
        block = list(flat)
        block[::3] = [x[rows].detach().requires_grad_(slopes) for x in flat[::3]]
        with torch.set_grad_enabled(slopes):
            value = reference_series(clock[rows], table.detach(), *block)
            total = value.sum()
        blocks_done[0][rows] = value.detach()
        if slopes:
            grads = torch.autograd.grad(total, block[::3])
            blocks_done[1][:, rows] = torch.stack(grads)
    return blocks_done


_op = register(
    "series(Tensor clock, Tensor table, Tensor[] axes, bool slopes) -> (Tensor, Tensor)",
    _kernel,
    _fake,
)


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, clock: Tensor, table: Tensor, *flat: Tensor) -> Tensor:
        value, slopes = _op(clock, table, flat, any(ctx.needs_input_grad[2:]))
        ctx.save_for_backward(slopes, clock, table, *flat)
        return value

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        slopes, clock, table, *flat = ctx.saved_tensors
        grads: list[Tensor | None] = [None] * (2 + len(flat))
        if len(slopes):
            grads[2::3] = list(slopes * grad)
        if ctx.needs_input_grad[1]:
            table = table.detach().requires_grad_()
            with torch.enable_grad():
                value = reference_series(clock, table, *(x.detach() for x in flat))
                (grads[1],) = torch.autograd.grad((value * grad).sum(), table)
        return tuple(grads)


def table_rows(axes: int) -> int:
    return math.prod([TERMS[axes]] * axes) * CLOCK_TERMS


def series(clock: Tensor, table: Tensor, axes: Sequence[Axis]) -> Tensor:
    """(n, 1), for one axis or two. `table` is (terms of each axis × CLOCK_TERMS, k)."""
    flat = [part for axis in axes for part in axis]
    fused = current_backend(clock) == "native"
    if clock.requires_grad or (torch.is_grad_enabled() and not fused):
        return reference_series(clock, table, *flat)
    if not torch.is_grad_enabled():
        return (_op if fused else _in_blocks)(clock, table, flat, False)[0]
    return _Differentiable.apply(clock, table.detach() if weights_are_fixed() else table, *flat)


def series_and_slopes(clock: Tensor, table: Tensor, axes: Sequence[Axis]) -> tuple[Tensor, Tensor]:
    """The sum and its (axes, n, k) gradients, where gradients are off."""
    flat = [part for axis in axes for part in axis]
    return (_op if current_backend(clock) == "native" else _in_blocks)(clock, table, flat, True)
