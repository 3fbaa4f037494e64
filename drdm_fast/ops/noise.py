"""The noise ξ as a tensor, for diffusions that mix its coordinates."""

import math

import torch
from torch import Tensor

from .backend import current_backend, triton_kernels
from .key import Key
from .native import launch
from .registry import register

_MASK = 0xFFFFFFFF


def philox(counter: list[Tensor], seed: int) -> list[Tensor]:
    """Philox4x32-10 on four int64 tensors that hold one 32-bit word each."""
    c0, c1, c2, c3 = counter
    k0 = seed & _MASK
    k1 = seed >> 32
    for _ in range(10):
        p0 = c0 * 0xD2511F53
        p1 = c2 * 0xCD9E8D57
        c0 = ((p1 >> 32) ^ c1 ^ k0) & _MASK
        c2 = ((p0 >> 32) ^ c3 ^ k1) & _MASK
        c1, c3 = p1, p0
        k0 = (k0 + 0x9E3779B9) & _MASK
        k1 = (k1 + 0xBB67AE85) & _MASK
    return [c0, c1 & _MASK, c2, c3 & _MASK]


def _draw_pair(a: Tensor, b: Tensor, jump: float) -> list[Tensor]:
    if jump:
        threshold = int(2**31 / jump**2)
        return [((w & 0x7FFFFFFF) < threshold) * (1 - 2 * (w >> 31)).float() * jump for w in (a, b)]
    first, second = (((w >> 9).float() + 0.5) * 2**-23 for w in (a, b))
    radius = (-2 * first.log()).sqrt()
    angle = (second - 0.5) * (2 * math.pi)
    return [radius * angle.cos(), radius * angle.sin()]


def reference_noise(like: Tensor, cols: int, key: Key) -> Tensor:
    """Plain PyTorch. Like the kernels, it draws in float32 whatever the type of the result."""
    row = torch.arange(len(like), device=like.device)[:, None]
    quad = torch.arange(-(-cols // 4), device=like.device)[None]
    path = key.first_path + row % key.paths
    step = (key.purpose << 24) + key.first_step + row // key.paths
    iteration = torch.full_like(row, key.iteration)
    words = philox([quad, path >> 1 if key.mirror else path, step, iteration], key.seed)
    values = _draw_pair(words[0], words[1], key.jump) + _draw_pair(words[2], words[3], key.jump)
    xi = torch.stack(values, -1).flatten(1)[:, :cols]
    return (xi * (1 - 2 * (path & 1)) if key.mirror else xi).to(like.dtype).contiguous()


def _fake(like: Tensor, cols: int, key: list[int], jump: float, backend: str) -> Tensor:
    return like.new_empty((like.shape[0], cols))


def _kernel(like: Tensor, cols: int, key: list[int], jump: float, backend: str) -> Tensor:
    out = _fake(like, cols, key, jump, backend)
    if backend == "triton":
        triton_kernels("step").noise(out, Key.unpack(key, jump))
    else:
        launch("noise", [out], key=Key.unpack(key, jump))
    return out


_op = register(
    "noise(Tensor like, int cols, int[] key, float jump, str backend) -> Tensor", _kernel, _fake
)


def noise(like: Tensor, cols: int, key: Key) -> Tensor:
    """ξ of shape (len(like), cols), with the type and device of `like`."""
    backend = current_backend(like)
    if backend == "reference":
        return reference_noise(like, cols, key)
    return _op(like.detach(), cols, *key.pack(), backend)
