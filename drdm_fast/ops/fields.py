"""Drifts, diffusions and terminal functions of the built-in problems.

`gain`, `shift` and `offset` are (n, 1) or (1, 1), and `phase` is (1, d).
"""

import torch
from torch import Tensor

from .coefficient import coefficient


@coefficient()
def tanh_drift(x: Tensor, gain: Tensor) -> Tensor:
    return gain * torch.tanh(10 * x)


@coefficient(u=lambda grad, x, shift, phase, u, gain: grad * gain)
def sine_drift(x: Tensor, shift: Tensor, phase: Tensor, u: Tensor, gain: Tensor) -> Tensor:
    return torch.addcmul(torch.sin(x.roll(-1, 1) + shift + phase), gain, u)


@coefficient(offset=lambda grad, *_: grad)
def cosine_field(x: Tensor, gain: Tensor, offset: Tensor) -> Tensor:
    return torch.addcmul(offset, gain, x.cos())


@coefficient(sums=2)
def sine_moments(x: Tensor, xi: Tensor) -> Tensor:
    return torch.stack([xi.sum(1), (xi * x.sin()).sum(1)], 1)


@coefficient(sums=1, x=lambda grad, x: 2 * grad * x)
def square_sum(x: Tensor) -> Tensor:
    return x.square().sum(1, keepdim=True)


@coefficient(sums=1)
def tanh_cosine_sum(x: Tensor) -> Tensor:
    return (x.tanh() + torch.cos(10 * x)).sum(1, keepdim=True)


@coefficient(sums=1, x=lambda grad, x: grad * (2 * x + 5 * torch.cos(10 * x)))
def square_sine_sum(x: Tensor) -> Tensor:
    return (x.square() + 0.5 * torch.sin(10 * x)).sum(1, keepdim=True)
