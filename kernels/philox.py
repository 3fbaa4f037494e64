"""The noise in Triton: the same function of the key as csrc/math/philox.h."""

from typing import Any

import triton
import triton.language as tl


def key_arguments(key: Any) -> dict[str, Any]:
    """A drdm_fast Key as the keyword arguments of a kernel that calls `noise_tile`."""
    return {
        "seed": key.seed,
        "iteration": key.iteration,
        "first_step": (int(key.purpose) << 24) + key.first_step,
        "first_path": key.first_path,
        "paths": key.paths,
        "jump": key.jump,
        "last_jumping": int(2**31 / key.jump**2) - 1 if key.jump else 0,  # fits in an int32
        "mirror": int(key.mirror),
    }


# Triton would otherwise compile a new kernel whenever one of these is 1 or a multiple of 16.
KEY_INTEGERS = ["seed", "iteration", "first_step", "first_path", "paths", "last_jumping", "mirror"]


@triton.jit
def _uniform(word: tl.tensor) -> tl.tensor:
    return ((word >> 9).to(tl.float32) + 0.5) * (2.0**-23)


@triton.jit
def _three_point(word: tl.tensor, jump: tl.tensor, last_jumping: tl.tensor) -> tl.tensor:
    jumps = (word & 0x7FFFFFFF).to(tl.int32) <= last_jumping
    return tl.where(jumps, tl.where((word >> 31) == 0, jump, -jump), 0.0)


@triton.jit
def noise_tile(
    row: tl.tensor,
    first_col: tl.tensor,
    seed: tl.tensor,
    iteration: tl.tensor,
    first_step: tl.tensor,
    first_path: tl.tensor,
    paths: tl.tensor,
    jump: tl.tensor,
    last_jumping: tl.tensor,
    mirror: tl.tensor,
    ROWS: tl.constexpr,
    COLS: tl.constexpr,
) -> tl.tensor:
    """ξ for the (ROWS, 1) rows and COLS columns from `first_col`, a multiple of 4."""
    path = first_path + row % paths
    stream = path >> mirror
    # tl.philox is Philox4x32 only if every counter is 32 bits wide.
    zero = tl.zeros((ROWS, COLS // 4), tl.uint32)
    w0, w1, w2, w3 = tl.philox(
        seed,
        zero + (first_col // 4 + tl.arange(0, COLS // 4)[None, :]).to(tl.uint32),
        zero + stream.to(tl.uint32),
        zero + (first_step + row // paths).to(tl.uint32),
        zero + iteration.to(tl.uint32),
    )
    even, odd = tl.interleave(w0, w2), tl.interleave(w1, w3)
    if jump == 0:
        radius = tl.sqrt(-2.0 * tl.log(_uniform(even)))
        angle = (_uniform(odd) - 0.5) * 6.283185307179586
        xi = tl.interleave(radius * tl.cos(angle), radius * tl.sin(angle))
    else:
        xi = _three_point(tl.interleave(even, odd), jump, last_jumping)
    return tl.where((path & mirror) == 1, -xi, xi)


INTERPRETED = not isinstance(noise_tile, triton.runtime.JITFunction)
