"""Triton kernels for the test network: the product over d, the scale, the sine and the sum in one.

ρ stays in registers. Each program writes partial sums of its own, so results are deterministic.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from .launch import launch

_BLOCKS = {"POINTS": 32, "TESTS": 64, "DEPTH": 32}
_TILE = 2**24  # entries of the gradient for W₂x held at a time


@triton.jit
def _angles(
    x: tl.tensor, t: tl.tensor, weight: tl.tensor, time_weight: tl.tensor, bias: tl.tensor,
    scale: tl.tensor, points: tl.tensor, tests: tl.tensor, dim: tl.tensor,
    POINTS: tl.constexpr, TESTS: tl.constexpr, DEPTH: tl.constexpr,
) -> tuple:  # fmt: skip
    """This program's points and test functions, their scales, and Λ(W₁t + W₂x + b)."""
    point = tl.program_id(0).to(tl.int64) * POINTS + tl.arange(0, POINTS)[:, None]
    test = tl.program_id(1).to(tl.int64) * TESTS + tl.arange(0, TESTS)[None, :]
    z = tl.zeros((POINTS, TESTS), tl.float32)
    for first in range(0, dim, DEPTH):
        k = first + tl.arange(0, DEPTH)
        left = tl.load(x + point * dim + k[None, :], (point < points) & (k[None, :] < dim), 0.0)
        right = tl.load(weight + test * dim + k[:, None], (test < tests) & (k[:, None] < dim), 0.0)
        # Λ multiplies the product's error by up to 100, which plain TF32 cannot afford.
        z = tl.dot(left.to(tl.float32), right, z, input_precision="tf32x3")
    z += tl.load(t + point, point < points, 0.0) * tl.load(time_weight + test, test < tests, 0.0)
    frequency = tl.load(scale + test, test < tests, 0.0)
    return point, test, frequency, frequency * (z + tl.load(bias + test, test < tests, 0.0))


@triton.jit
def forward_kernel(
    x: tl.tensor, t: tl.tensor, residual: tl.tensor, weight: tl.tensor, time_weight: tl.tensor,
    bias: tl.tensor, scale: tl.tensor, sums: tl.tensor,
    points: tl.tensor, tests: tl.tensor, dim: tl.tensor,
    POINTS: tl.constexpr, TESTS: tl.constexpr, DEPTH: tl.constexpr,
) -> None:  # fmt: skip
    point, test, _, angle = _angles(
        x, t, weight, time_weight, bias, scale, points, tests, dim, POINTS, TESTS, DEPTH
    )
    terms = tl.sin(angle) * tl.load(residual + point, point < points, 0.0)
    for half in tl.static_range(2):
        total = tl.sum(tl.where(point % 2 == half, terms, 0.0), 0, keep_dims=True)
        tl.store(
            sums + (tl.program_id(0).to(tl.int64) * 2 + half) * tests + test, total, test < tests
        )


@triton.jit
def backward_kernel(
    x: tl.tensor, t: tl.tensor, residual: tl.tensor, weight: tl.tensor, time_weight: tl.tensor,
    bias: tl.tensor, scale: tl.tensor, grad: tl.tensor, sums: tl.tensor, grad_z: tl.tensor,
    points: tl.tensor, tests: tl.tensor, dim: tl.tensor,
    POINTS: tl.constexpr, TESTS: tl.constexpr, DEPTH: tl.constexpr,
) -> None:  # fmt: skip
    point, test, frequency, angle = _angles(
        x, t, weight, time_weight, bias, scale, points, tests, dim, POINTS, TESTS, DEPTH
    )
    mask = (point < points) & (test < tests)
    upstream = tl.load(grad + point % 2 * tests + test, mask, 0.0)
    total = tl.sum(tl.sin(angle) * upstream, 1, keep_dims=True)
    tl.store(sums + point * tl.num_programs(1) + tl.program_id(1), total, point < points)
    if grad_z is not None:
        slope = (
            tl.cos(angle) * frequency * upstream * tl.load(residual + point, point < points, 0.0)
        )
        tl.store(grad_z + point * tests + test, slope, mask)


def _arguments(*tensors: Tensor) -> tuple[tuple[int, int], dict[str, Any]]:
    names = "x", "t", "residual", "weight", "time_weight", "bias", "scale"
    (points, dim), tests = tensors[0].shape, len(tensors[3])
    expected = [(points, dim), (points, 1), (points, 1), (tests, dim), *[(tests,)] * 3]
    for name, tensor, shape in zip(names, tensors, expected, strict=True):
        if tensor.shape != shape:
            raise ValueError(f"sine_product: {name} has the wrong shape {tuple(tensor.shape)}")
    arguments = {name: tensor.contiguous() for name, tensor in zip(names, tensors, strict=True)}
    grid = triton.cdiv(points, _BLOCKS["POINTS"]), triton.cdiv(tests, _BLOCKS["TESTS"])
    return grid, {**arguments, "points": points, "tests": tests, "dim": dim, **_BLOCKS}


def forward(*tensors: Tensor) -> Tensor:
    """The (2, r) sums. The tensors are those of drdm_fast.ops.sine_product."""
    grid, arguments = _arguments(*tensors)
    sums = tensors[0].new_empty((grid[0], 2, arguments["tests"]), dtype=torch.float32)
    launch(forward_kernel, grid, sums, sums=sums, **arguments)
    return sums.sum(0)


def backward(
    grad: Tensor,
    grad_residual: Tensor,
    grad_weight: Tensor,
    grad_affine: Tensor,
    x: Tensor,
    t: Tensor,
    residual: Tensor,
    *network: Tensor,
) -> None:
    """Fill the gradient for R, and add to those for W₂ and [W₁; b] unless they are empty."""
    tests = grad.shape[1]
    size = max(256, _TILE // tests // 2 * 2)  # even, to keep each point's parity
    for first in range(0, len(x), size):
        rows = slice(first, first + size)
        grid, arguments = _arguments(x[rows], t[rows], residual[rows], *network)
        sums = grad.new_empty((arguments["points"], grid[1]))
        grad_z = grad.new_empty((arguments["points"], tests)) if grad_weight.numel() else None
        launch(
            backward_kernel,
            grid,
            sums,
            grad=grad.contiguous(),
            sums=sums,
            grad_z=grad_z,
            **arguments,
        )
        grad_residual[rows] = sums.sum(1, keepdim=True)
        if grad_z is not None:
            grad_weight.addmm_(grad_z.T, x[rows].float())
            grad_affine.addmm_(torch.cat([t[rows], torch.ones_like(t[rows])], 1).T, grad_z)
