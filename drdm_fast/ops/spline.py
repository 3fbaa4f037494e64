"""Tensor-product cubic splines in float64, over one to four axes.

An axis is a (k, 20) table of cells, in order. Each row holds: where the cell's points begin; the
origin and the inverse width that take them to u in [0, 1]; the index of the first of the four
functions that are not 0 there; and the 4 × 4 coefficients of uᵖ in those, by p and then by
function. u is clamped, so a spline is constant beyond its ends. On an end, and within rounding of
it, the derivatives are those from inside.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.utils.dlpack import to_dlpack

from .backend import current_backend, extension
from .native import stream_of
from .registry import register
from .threads import kernel_threads
from .ties import with_derivatives

# Of an axis's extent and position. It covers what a domain and a date forgive of a float32 number.
_ROUNDING = 2e-5
_BLOCK = 2**21  # coefficients that the reference gathers at a time


def spline_basis(cells: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """At the (n,) points of one axis: the (n, 4) indices of its functions, and their values."""
    # The product is a fresh, dense tensor even under vmap, where `contiguous` does nothing.
    rows_of_cells = torch.searchsorted(cells[1:, 0].contiguous(), 1 * x.detach(), right=True)
    cell = cells[rows_of_cells]
    free = (x - cell[:, 1]) * cell[:, 2]
    u = free.detach().clamp(0, 1)
    if torch.is_grad_enabled():
        extent = cells[-1, 1] + 1 / cells[-1, 2] - cells[0, 1]
        slack = _ROUNDING * (cell[:, 1].abs() + extent) * cell[:, 2]
        u = torch.where((free.detach() - u).abs() <= slack, with_derivatives(u, free), u)
    u = u[:, None]
    constant, linear, square, cube = cell[:, 4:].split(4, 1)
    index = cell[:, 3:4].long() + torch.arange(4, device=x.device)
    return index, ((cube * u + square) * u + linear) * u + constant


def reference_spline(x: Tensor, table: Tensor, cells: Sequence[Tensor]) -> Tensor:
    bases = [spline_basis(axis, x[:, a]) for a, axis in enumerate(cells)]
    flat = bases[0][0]
    for (index, _), size in zip(bases[1:], table.shape[1:], strict=True):
        flat = (flat[:, :, None] * size + index[:, None]).flatten(1)
    value = table.flatten()[flat]
    for _, weights in bases:
        value = (value.unflatten(1, (4, -1)) * weights[:, :, None]).sum(1)
    return value


def _in_blocks(x: Tensor, table: Tensor, cells: Sequence[Tensor], slopes: bool) -> Tensor:
    parts = []
    for rows in x.split(_BLOCK // 4 ** len(cells)):
        block = rows.detach().requires_grad_(slopes)
        with torch.set_grad_enabled(slopes):
            value = reference_spline(block, table, cells)
            grads = torch.autograd.grad(value.sum(), block) if slopes else ()
        parts.append(torch.cat([value.detach(), *grads], 1))
    return torch.cat(parts)


def _fake(x: Tensor, table: Tensor, cells: Sequence[Tensor], slopes: bool) -> Tensor:
    return x.new_empty((x.shape[0], 1 + slopes * len(cells)))


def _kernel(x: Tensor, table: Tensor, cells: Sequence[Tensor], slopes: bool) -> Tensor:
    out = _fake(x, table, cells, slopes)
    buffers = to_dlpack(x.contiguous()), to_dlpack(table.reshape(1, -1))
    axes = [to_dlpack(axis) for axis in cells]
    extension().spline(
        *buffers, table.shape, axes, to_dlpack(out), slopes, kernel_threads(), stream_of(x)
    )
    return out


_op = register(
    "spline(Tensor x, Tensor table, Tensor[] cells, bool slopes) -> Tensor", _kernel, _fake
)


def spline(x: Tensor, table: Tensor, cells: Sequence[Tensor], slopes: bool = False) -> Tensor:
    """(n, 1) values at the (n, axes) points x. `slopes` adds a column for each derivative.

    Where gradients are on, the values can be differentiated to any order.
    """
    if torch.is_grad_enabled() and not slopes:
        return reference_spline(x, table, cells)
    return (_op if current_backend(x) == "native" else _in_blocks)(x.detach(), table, cells, slopes)


def band_factors(bands: Tensor) -> Tensor:
    """LU factors, without pivoting, of the matrix whose row i holds bands[i] from column i − 2 on.

    A row of the result has L's two entries, the inverse of U's diagonal one, and U's other two.
    """
    rows = [[0.0, 0.0, 1.0, 0.0, 0.0]] * 2
    for far, near, middle, right, last in bands.tolist():
        two = rows[-2]
        one = rows[-1]
        far *= two[2]
        near = (near - far * two[3]) * one[2]
        middle -= far * two[4] + near * one[3]
        rows.append([far, near, 1 / middle, right - near * one[4], last])
    return bands.new_tensor(rows[2:])


def _reference_solve(data: Tensor, factors: Tensor) -> Tensor:
    far, near, inverse, right, last = factors.T
    lower = far[2:].diag(-2) + near[1:].diag(-1)
    upper = (1 / inverse).diag() + right[:-1].diag(1) + last[:-2].diag(2)
    lines = data.view(len(data), len(factors), -1).transpose(0, 1)
    solve = torch.linalg.solve_triangular
    solved = solve(
        upper, solve(lower, lines.flatten(1), upper=False, unitriangular=True), upper=True
    )
    return solved.reshape(lines.shape).transpose(0, 1).reshape(data.shape)


def _solve_kernel(data: Tensor, factors: Tensor) -> Tensor:
    out = data.clone(memory_format=torch.contiguous_format)
    extension().solve_bands(to_dlpack(out), to_dlpack(factors), kernel_threads(), stream_of(out))
    return out


def _solve_fake(data: Tensor, factors: Tensor) -> Tensor:
    return data.new_empty(data.shape)


_solve = register("solve_bands(Tensor data, Tensor factors) -> Tensor", _solve_kernel, _solve_fake)


def solve_bands(data: Tensor, factors: Tensor, axis: int) -> Tensor:
    """A⁻¹ times every line of `data` along that axis, where `factors` are A's `band_factors`."""
    fused = current_backend(data) == "native" and not data.requires_grad
    solve = _solve if fused else _reference_solve
    return solve(data.reshape(math.prod(data.shape[:axis]), -1), factors).view(data.shape)
