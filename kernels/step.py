"""Triton kernels for the noise, the Euler–Maruyama step and the perturbation."""

import math
from types import SimpleNamespace
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from .launch import launch
from .philox import KEY_INTEGERS, key_arguments, noise_tile

_NO_KEY = SimpleNamespace(
    seed=0, purpose=0, iteration=0, first_step=0, first_path=0, paths=1, mirror=False, jump=0.0
)


@triton.jit
def _tile(rows: tl.tensor, cols: tl.tensor, ROWS: tl.constexpr, COLS: tl.constexpr) -> tuple:
    row = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)[:, None]
    first_col = tl.program_id(1).to(tl.int64) * COLS
    col = first_col + tl.arange(0, COLS)[None, :]
    return row, first_col, col, (row < rows) & (col < cols)


@triton.jit
def _load(
    base: tl.tensor,
    row: tl.tensor,
    col: tl.tensor,
    stride: tl.tensor,
    mask: tl.tensor,
) -> tl.tensor:
    """A tile of an (n or 1, d) operand; `stride` is 0 if it has one row."""
    return tl.load(base + row * stride + col, mask, 0.0).to(tl.float32)


@triton.jit
def _load_field(
    base: tl.tensor,
    row: tl.tensor,
    col: tl.tensor,
    stride: tl.tensor,
    cols: tl.tensor,
    mask: tl.tensor,
) -> tl.tensor:
    """The same for an operand that may have one column. A whole launch takes the same branch."""
    if cols == 1:
        tile = _load(base, row, col * 0, stride, mask)
    else:
        tile = _load(base, row, col, stride, mask)
    return tile


@triton.jit(do_not_specialize=[*KEY_INTEGERS, "drift_cols", "diffusion_cols"])
def perturb_kernel(
    x: tl.tensor, drift: tl.tensor, diffusion: tl.tensor, plus: tl.tensor, minus: tl.tensor,
    x_stride: tl.tensor, drift_stride: tl.tensor, diffusion_stride: tl.tensor,
    rows: tl.tensor, cols: tl.tensor, h: tl.tensor, root_h: tl.tensor,
    seed: tl.tensor, iteration: tl.tensor, first_step: tl.tensor, first_path: tl.tensor,
    paths: tl.tensor, jump: tl.tensor, last_jumping: tl.tensor, mirror: tl.tensor,
    drift_cols: tl.tensor, diffusion_cols: tl.tensor,
    NOISE: tl.constexpr, ROWS: tl.constexpr, COLS: tl.constexpr,
) -> None:  # fmt: skip
    """plus, minus = x + drift h ± diffusion √h ξ. An input that is None drops out."""
    row, first_col, col, mask = _tile(rows, cols, ROWS, COLS)
    shock = tl.full((ROWS, COLS), 1.0, tl.float32) * root_h
    if NOISE:
        shock *= noise_tile(
            row, first_col, seed, iteration, first_step, first_path, paths, jump, last_jumping,
            mirror, ROWS, COLS,
        )  # fmt: skip
    if diffusion is not None:
        shock *= _load_field(diffusion, row, col, diffusion_stride, diffusion_cols, mask)
    mean = tl.zeros((ROWS, COLS), tl.float32)
    if x is not None:
        mean = _load(x, row, col, x_stride, mask)
    if drift is not None:
        mean += h * _load_field(drift, row, col, drift_stride, drift_cols, mask)
    tl.store(plus + row * cols + col, mean + shock, mask)
    if minus is not None:
        tl.store(minus + row * cols + col, mean - shock, mask)


@triton.jit(do_not_specialize=KEY_INTEGERS)
def perturb_backward_kernel(
    plus: tl.tensor, minus: tl.tensor, out: tl.tensor, sums: tl.tensor,
    rows: tl.tensor, cols: tl.tensor, root_h: tl.tensor,
    seed: tl.tensor, iteration: tl.tensor, first_step: tl.tensor, first_path: tl.tensor,
    paths: tl.tensor, jump: tl.tensor, last_jumping: tl.tensor, mirror: tl.tensor,
    ROWS: tl.constexpr, COLS: tl.constexpr,
) -> None:  # fmt: skip
    """(plus − minus)·√h ξ, elementwise if `out` is given, and summed over each tile's columns."""
    row, first_col, col, mask = _tile(rows, cols, ROWS, COLS)
    grad = _load(plus, row, col, cols, mask)
    if minus is not None:
        grad -= _load(minus, row, col, cols, mask)
    grad *= root_h * noise_tile(
        row, first_col, seed, iteration, first_step, first_path, paths, jump, last_jumping,
        mirror, ROWS, COLS,
    )  # fmt: skip
    if out is not None:
        tl.store(out + row * cols + col, grad, mask)
    place = sums + row * tl.num_programs(1) + tl.program_id(1)
    tl.store(place, tl.sum(grad, 1, keep_dims=True), row < rows)


def _geometry(x: Tensor) -> tuple[tuple[int, int], dict[str, int]]:
    rows, cols = x.shape
    height, width = (8, 128) if cols <= 512 else (1, 1024)
    grid = triton.cdiv(rows, height), triton.cdiv(cols, width)
    return grid, {"rows": rows, "cols": cols, "ROWS": height, "COLS": width}


def _operand(name: str, x: Tensor | None, out: Tensor) -> dict[str, Any]:
    if x is None:
        return {name: None, f"{name}_stride": 0}
    if x.ndim != 2 or any(
        size not in (1, full) for size, full in zip(x.shape, out.shape, strict=True)
    ):
        raise ValueError(f"perturb: {name} has the wrong shape {tuple(x.shape)}")
    x = x if x.stride(1) == 1 else x.contiguous()
    return {name: x, f"{name}_stride": x.stride(0) if len(x) > 1 else 0}


def perturb(
    x: Tensor | None,
    drift: Tensor | None,
    diffusion: Tensor | None,
    plus: Tensor,
    minus: Tensor | None,
    h: float,
    key: Any,
) -> None:
    """Fill the contiguous `plus` and `minus`. With no key, ξ = 1."""
    grid, geometry = _geometry(plus)
    launch(
        perturb_kernel,
        grid,
        plus,
        **_operand("x", x, plus),
        **_operand("drift", drift, plus),
        **_operand("diffusion", diffusion, plus),
        plus=plus,
        minus=minus,
        h=h,
        root_h=math.sqrt(h),
        NOISE=key is not None,
        drift_cols=1 if drift is None else drift.shape[1],
        diffusion_cols=1 if diffusion is None else diffusion.shape[1],
        **key_arguments(key or _NO_KEY),
        **geometry,
    )


def noise(out: Tensor, key: Any) -> None:
    perturb(None, None, None, out, None, 1.0, key)


def perturb_backward(
    plus: Tensor, minus: Tensor | None, out: Tensor | None, h: float, key: Any
) -> Tensor:
    """The gradient for the diffusion: elementwise in `out`, and returned as (n, 1) row sums."""
    grid, geometry = _geometry(plus)
    sums = plus.new_empty((len(plus), grid[1]), dtype=torch.float32)
    launch(
        perturb_backward_kernel,
        grid,
        plus,
        plus=plus.contiguous(),
        minus=None if minus is None else minus.contiguous(),
        out=out,
        sums=sums,
        root_h=math.sqrt(h),
        **key_arguments(key),
        **geometry,
    )
    return sums.sum(1, keepdim=True)
