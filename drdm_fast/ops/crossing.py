"""Whether a step touches the edge between its two ends."""

import torch
from torch import Tensor

from .coefficient import coefficient
from .native import launch
from .registry import register
from .ties import magnitude

_MILLS = 2.546875  # 8/π, as in the kernel


def bridge_sums(before: Tensor, after: Tensor, variance: Tensor) -> Tensor:
    """(..., 4), summed over faces at the signed distances `before` and `after` a step.

    A Brownian bridge touches a face with the chance exp(−2ab/variance). The columns are the
    logarithm of the chance of touching none, the sum of the chances, the same weighted by the share
    of the step that passes before the touch, and twice the distance by which the end is outside.
    """
    a = magnitude(before)
    b = magnitude(after)
    variance = variance + 1e-20
    # The ceiling spares exp its slow path for results that underflow.
    touched = (-(a * (b + after) / variance).clamp(max=60)).exp()
    # The bridge's mean hitting time holds a Mills ratio, which this approximates.
    share = 2 * a / (a + b + ((a + b).square() + _MILLS * variance).sqrt())
    terms = (1 - touched + 1e-30).log(), touched, touched * share, b - after
    return torch.stack([term.sum(-1) for term in terms], -1)


def _grad_kernel(grad: Tensor, in_end: bool, *inputs: Tensor) -> Tensor:
    out = inputs[0].new_empty(inputs[0].shape)
    launch("box_crossing_backward", [*inputs, *grad.split(1, 1), out], in_end)
    return out


_grad = register(
    "box_crossing_backward(Tensor grad, bool in_end, Tensor end, Tensor start, Tensor variance,"
    " Tensor low, Tensor high) -> Tensor",
    _grad_kernel,
    lambda grad, in_end, end, *_: end.new_empty(end.shape),
)


@coefficient(
    sums=4,
    end=lambda grad, *inputs: _grad(grad, True, *inputs),
    start=lambda grad, *inputs: _grad(grad, False, *inputs),
)
def box_crossing(end: Tensor, start: Tensor, variance: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """`bridge_sums` for a box with the finite (1, d) corners `low` and `high`."""
    return bridge_sums(start - low, end - low, variance) + bridge_sums(
        high - start, high - end, variance
    )
