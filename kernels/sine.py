"""Triton kernels for the test network after its product z = W₂x: the scale, the sine and the sum.

They take the same tiles as those in csrc/ops/sine.h. Rows are test functions and columns are
points. Each program writes partial sums of its own, so results are deterministic.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from .launch import launch

_BLOCKS = {"TESTS": 4, "POINTS": 256}


@triton.jit
def _angles(
    z: tl.tensor, scale: tl.tensor, time_weight: tl.tensor, bias: tl.tensor, t: tl.tensor,
    stride: tl.tensor, tests: tl.tensor, points: tl.tensor,
    TESTS: tl.constexpr, POINTS: tl.constexpr,
) -> tuple:  # fmt: skip
    """This program's test functions and points, their scales, and Λ(W₁t + z + b)."""
    point = tl.program_id(0).to(tl.int64) * POINTS + tl.arange(0, POINTS)[None, :]
    test = tl.program_id(1).to(tl.int64) * TESTS + tl.arange(0, TESTS)[:, None]
    y = tl.load(z + test * stride + point, (test < tests) & (point < points), 0.0)
    y += tl.load(t + point, point < points, 0.0) * tl.load(time_weight + test, test < tests, 0.0)
    frequency = tl.load(scale + test, test < tests, 0.0)
    return test, point, frequency, frequency * (y + tl.load(bias + test, test < tests, 0.0))


@triton.jit
def _store_sums(
    sums: tl.tensor, first: tl.tensor, second: tl.tensor, test: tl.tensor, tests: tl.tensor
) -> None:
    place = sums + 2 * (tl.program_id(0).to(tl.int64) * tests + test)
    tl.store(place, tl.sum(first, 1, keep_dims=True), test < tests)
    tl.store(place + 1, tl.sum(second, 1, keep_dims=True), test < tests)


@triton.jit
def forward_kernel(
    z: tl.tensor, scale: tl.tensor, time_weight: tl.tensor, bias: tl.tensor, t: tl.tensor,
    even: tl.tensor, odd: tl.tensor, sums: tl.tensor,
    stride: tl.tensor, tests: tl.tensor, points: tl.tensor,
    TESTS: tl.constexpr, POINTS: tl.constexpr,
) -> None:  # fmt: skip
    test, point, _, angle = _angles(
        z, scale, time_weight, bias, t, stride, tests, points, TESTS, POINTS
    )
    rho = tl.sin(angle)
    on_even = rho * tl.load(even + point, point < points, 0.0)
    on_odd = rho * tl.load(odd + point, point < points, 0.0)
    _store_sums(sums, on_even, on_odd, test, tests)


@triton.jit
def backward_kernel(
    z: tl.tensor, scale: tl.tensor, time_weight: tl.tensor, bias: tl.tensor, t: tl.tensor,
    even: tl.tensor, odd: tl.tensor, grad_even: tl.tensor, grad_odd: tl.tensor,
    rho: tl.tensor, grad_z: tl.tensor, sums: tl.tensor,
    stride: tl.tensor, tests: tl.tensor, points: tl.tensor,
    TESTS: tl.constexpr, POINTS: tl.constexpr,
) -> None:  # fmt: skip
    test, point, frequency, angle = _angles(
        z, scale, time_weight, bias, t, stride, tests, points, TESTS, POINTS
    )
    mask = (test < tests) & (point < points)
    tl.store(rho + test * points + point, tl.sin(angle), mask)
    slope = tl.zeros((TESTS, POINTS), tl.float32)
    if grad_z is not None:
        slope += tl.load(even + point, point < points, 0.0) * tl.load(
            grad_even + test, test < tests, 0.0
        )
        slope += tl.load(odd + point, point < points, 0.0) * tl.load(
            grad_odd + test, test < tests, 0.0
        )
        slope *= tl.cos(angle) * frequency
        tl.store(grad_z + test * points + point, slope, mask)
    _store_sums(sums, slope * tl.load(t + point, point < points, 0.0), slope, test, tests)


def _sums(kernel: Any, z: Tensor, operands: dict[str, Tensor], **outputs: Tensor | None) -> Tensor:
    """(r, 2), over the points of the (r, n) tile z, whose rows are contiguous."""
    tests, points = z.shape
    for name, tensor in operands.items():
        if tensor.shape != ((1, points) if name in ("t", "even", "odd") else (tests, 1)):
            raise ValueError(f"sine_product: {name} has the wrong shape {tuple(tensor.shape)}")
    grid = triton.cdiv(points, _BLOCKS["POINTS"]), triton.cdiv(tests, _BLOCKS["TESTS"])
    sums = z.new_empty((grid[0], tests, 2), dtype=torch.float32)
    dense = {name: tensor.contiguous() for name, tensor in operands.items()}
    sizes = {"stride": z.stride(0), "tests": tests, "points": points}
    launch(kernel, grid, z, z=z, sums=sums, **dense, **outputs, **sizes, **_BLOCKS)
    return sums.sum(0)


_INPUTS = "scale", "time_weight", "bias", "t", "even", "odd"


def sine_forward(z: Tensor, *operands: Tensor) -> Tensor:
    """Σ ρ·R over the even points, and over the odd ones."""
    return _sums(forward_kernel, z, dict(zip(_INPUTS, operands, strict=True)))


def sine_backward(z: Tensor, *operands: Any) -> Tensor:
    """Fills the last two operands, ρ and any gradient for z. Returns the gradients for W₁ and b."""
    *inputs, rho, grad_z = operands
    named = dict(zip((*_INPUTS, "grad_even", "grad_odd"), inputs, strict=True))
    return _sums(backward_kernel, z, named, rho=rho, grad_z=grad_z)
