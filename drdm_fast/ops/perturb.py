"""The perturbation x + μh ± σ√h ξ, differentiable in x, μ and σ."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .backend import current_backend, triton_kernels
from .key import Key
from .native import launch
from .noise import reference_noise
from .registry import register


def reference_perturb(
    x: Tensor, drift: Tensor | None, diffusion: Tensor, h: float, key: Key | None, antithetic: bool
) -> Tensor:
    mean = x if drift is None else torch.add(x, drift, alpha=h)
    scale = diffusion * math.sqrt(h)
    shock = scale if key is None else scale * reference_noise(x, x.shape[1], key)
    return torch.stack([mean + shock, mean - shock]) if antithetic else (mean + shock)[None]


def write_perturbation(
    plus: Tensor,
    minus: Tensor | None,
    x: Tensor,
    drift: Tensor | None,
    diffusion: Tensor,
    h: float,
    key: list[int] | None,
    jump: float,
    backend: str,
) -> None:
    """Fill the contiguous (n, d) `plus`, and `minus` for an antithetic pair."""
    address = None if key is None else Key.unpack(key, jump)
    operands = [x, drift, diffusion, plus, minus]
    if backend == "triton":
        triton_kernels("step").perturb(*operands, h, address)
    else:
        launch("displace" if key is None else "perturb", operands, h, address)


def _fake(
    x: Tensor, drift: Tensor | None, diffusion: Tensor, antithetic: bool, *_: object
) -> Tensor:
    return x.new_empty((1 + antithetic, *x.shape))


def _kernel(
    x: Tensor,
    drift: Tensor | None,
    diffusion: Tensor,
    antithetic: bool,
    h: float,
    key: list[int] | None,
    jump: float,
    backend: str,
) -> Tensor:
    out = _fake(x, drift, diffusion, antithetic)
    plus, *others = out.unbind()
    minus = others[0] if others else None
    write_perturbation(plus, minus, x, drift, diffusion, h, key, jump, backend)
    return out


def _diffusion_grad_fake(grad: Tensor, per_row: bool, *_: object) -> Tensor:
    return grad.new_empty((grad.shape[1], 1 if per_row else grad.shape[2]))


def _diffusion_grad_kernel(
    grad: Tensor, per_row: bool, h: float, key: list[int], jump: float, backend: str
) -> Tensor:
    out = None if per_row else _diffusion_grad_fake(grad, per_row)
    operands = [grad[0], grad[1] if len(grad) == 2 else None, out]
    if backend == "triton":
        sums = triton_kernels("step").perturb_backward(*operands, h, Key.unpack(key, jump))
    else:
        sums = launch("perturb_backward", operands, h, Key.unpack(key, jump))
    return sums.to(grad.dtype) if out is None else out


_diffusion_grad = register(
    "perturb_backward(Tensor grad, bool per_row, float h, int[] key, float jump, str backend)"
    " -> Tensor",
    _diffusion_grad_kernel,
    _diffusion_grad_fake,
)


def _backward(
    grad: Tensor,
    needs: Sequence[bool],
    x: Tensor,
    drift: Tensor | None,
    diffusion: Tensor,
    antithetic: bool,
    h: float,
    key: list[int] | None,
    jump: float,
    backend: str,
) -> list[Tensor | None]:
    grads: list[Tensor | None] = [None, None, None]
    if needs[0]:
        grads[0] = grad.sum(0)
    if needs[1] and drift is not None:
        grads[1] = grad.sum_to_size(drift.shape) * h
    if needs[2]:
        if key is None:
            full = (grad[0] - grad[1] if antithetic else grad[0]) * math.sqrt(h)
        else:
            full = _diffusion_grad(grad, diffusion.shape[1] == 1, h, key, jump, backend)
        grads[2] = full.sum_to_size(diffusion.shape)
    return grads


_op = register(
    "perturb(Tensor x, Tensor? drift, Tensor diffusion, bool antithetic, float h, int[]? key,"
    " float jump, str backend) -> Tensor",
    _kernel,
    _fake,
    _backward,
)


def perturb(
    x: Tensor,
    drift: Tensor | None,
    diffusion: Tensor,
    h: float,
    key: Key | None,
    antithetic: bool = False,
) -> Tensor:
    """The (1, n, d) perturbed points, or (2, n, d) for ±ξ. ξ is regenerated in backward.

    `drift` and `diffusion` are (n or 1, d or 1). With no key, `diffusion` is σξ itself.
    """
    backend = current_backend(x)
    if backend == "reference":
        return reference_perturb(x, drift, diffusion, h, key, antithetic)
    return _op(x, drift, diffusion, antithetic, h, *(key.pack() if key else (None, 0.0)), backend)
