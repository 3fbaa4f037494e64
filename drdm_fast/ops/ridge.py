"""The manufactured solution of the QLP and elliptic problems, and its derivatives, in O(d).

V(y) = Σⱼ cⱼ K(yⱼ, yⱼ₊₁) with K(a, b) = sin(a + cos b + b cos a), cyclic indices and y = x + shift.
`shift` is (n, 1) or (1, 1), and `weight` (c) is (1, d).
"""

import torch
from torch import Tensor

from .coefficient import coefficient
from .native import launch
from .registry import register


def _derivatives(a: Tensor, weight: Tensor) -> tuple[Tensor, ...]:
    """cK and its derivatives: (k, ka, kb, kaa, kab, kbb)."""
    sin_a = a.sin()
    cos_a = a.cos()
    b = a.roll(-1, 1)
    sin_b = sin_a.roll(-1, 1)
    cos_b = cos_a.roll(-1, 1)
    bent = b * cos_a
    phase = a + cos_b + bent
    s = -weight * phase.sin()
    c = weight * phase.cos()
    pa = 1 - b * sin_a
    pb = cos_a - sin_b
    spa = s * pa
    return -s, c * pa, c * pb, spa * pa - c * bent, spa * pb - c * sin_a, s * pb * pb - c * cos_b


def _row_sums(*terms: Tensor) -> Tensor:
    return torch.stack([term.sum(1) for term in terms], 1)


def _slopes_kernel(grad: Tensor, x: Tensor, shift: Tensor, weight: Tensor) -> Tensor:
    own, following = x.new_empty(2, *x.shape)
    launch("ridge_slopes", [x, shift, weight, grad, own, following])
    return following.roll(1, 1).add_(own)


_slopes = register(
    "ridge_slopes(Tensor grad, Tensor x, Tensor shift, Tensor weight) -> Tensor",
    _slopes_kernel,
    lambda grad, x, *_: x.new_empty(x.shape),
)


@coefficient(sums=1, x=_slopes)
def ridge_value(x: Tensor, shift: Tensor, weight: Tensor) -> Tensor:
    a = x + shift
    cos_a = a.cos()
    return torch.sin(a + cos_a.roll(-1, 1) + a.roll(-1, 1) * cos_a) @ weight.T


@coefficient(sums=5)
def ridge_terms(x: Tensor, shift: Tensor, weight: Tensor) -> Tensor:
    """Columns V, 1·∇V, ΔV, y·∇V and |y|²."""
    a = x + shift
    k, ka, kb, kaa, _, kbb = _derivatives(a, weight)
    return _row_sums(k, ka + kb, kaa + kbb, a * ka + a.roll(-1, 1) * kb, a * a)


@coefficient(sums=7)
def ridge_dense_terms(
    x: Tensor, shift: Tensor, weight: Tensor, sin_shift: Tensor, cos_shift: Tensor
) -> Tensor:
    """Columns V, 1·∇V, pᵀHp, pᵀH1, 1ᵀH1, Σ sin x and Σ sin² x, for p = cos x and H = ∇²V.

    With the shift's sine and cosine, the kernel gets sin x and cos x from those of y.
    """
    k, ka, kb, kaa, kab, kbb = _derivatives(x + shift, weight)
    pa = x.cos()
    sine = x.sin()
    pb = pa.roll(-1, 1)
    first = kaa * pa + kab * pb
    second = kab * pa + kbb * pb
    return _row_sums(
        k, ka + kb, first * pa + second * pb, first + second, kaa + 2 * kab + kbb, sine, sine * sine
    )
