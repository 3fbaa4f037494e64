"""Sums of Chebyshev curves and surfaces with fixed coefficients, and what fits them to slopes.

The polynomials are those of `series`, in s = y/√(1 + y²) for y = (x − center)·inverse_scale. The
kernels take float32, and work across rows, so they suit points of few coordinates too.
"""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.utils.dlpack import to_dlpack

from .backend import current_backend, extension
from .chunks import chunk_size
from .native import stream_of
from .registry import register
from .series import TERMS, Axis, chebyshev
from .threads import kernel_threads

_FUNCTIONS = TERMS[1] - 1  # The constant has no slope.
MOMENTS = 3 * _FUNCTIONS - 1
_BLOCK = 2**16  # coordinates that a reference holds at a time


def _block_rows(x: Tensor) -> int:
    return max(1, chunk_size(_BLOCK, x.device) // x.shape[1])


def _is_fused(x: Tensor) -> bool:
    return x.dtype == torch.float32 and current_backend(x) == "native"


def _call(name: str, *tensors: Tensor | None) -> None:
    assert tensors[0] is not None
    buffers = (None if x is None else to_dlpack(x.detach().contiguous()) for x in tensors)
    getattr(extension(), name)(*buffers, kernel_threads(), stream_of(tensors[0]))


def reference_curves(
    x: Tensor,
    center: Tensor,
    inverse_scale: Tensor,
    curves: Tensor,
    pairs: Tensor,
    surfaces: Tensor,
) -> Tensor:
    basis = chebyshev(Axis(x, center, inverse_scale), TERMS[1])[0]
    sums = torch.einsum("knd,djk->nj", basis, curves)
    if not len(pairs):
        return sums
    first, second = (basis[: TERMS[2], :, side] for side in pairs.T)
    bent = (torch.einsum("anp,pab->bnp", first, surfaces) * second).sum((0, 2))
    return torch.cat([sums[:, :1] + bent[:, None], sums[:, 1:]], 1)


def _launch(x: Tensor, *parts: Tensor, values: Tensor, slopes: Tensor | None = None) -> None:
    center, inverse_scale, curves, pairs, surfaces = parts
    tables = curves.flatten(1), pairs.float(), surfaces.flatten(1)
    _call("curves", x, center, inverse_scale, *tables, values, slopes)


def _fake(x: Tensor, center: Tensor, inverse_scale: Tensor, curves: Tensor, *_: Tensor) -> Tensor:
    return x.new_empty((x.shape[0], curves.shape[1]))


def _kernel(x: Tensor, *parts: Tensor) -> Tensor:
    out = _fake(x, *parts)
    _launch(x, *parts, values=out)
    return out


def _slopes_kernel(grad: Tensor, x: Tensor, *parts: Tensor) -> Tensor:
    out = x.new_empty(x.shape)
    _launch(x, *parts, values=grad, slopes=out)
    return out


_ARGUMENTS = (
    "Tensor x, Tensor center, Tensor inverse_scale, Tensor curves, Tensor pairs, Tensor surfaces"
)
_slopes = register(
    f"curve_sums_backward(Tensor grad, {_ARGUMENTS}) -> Tensor",
    _slopes_kernel,
    lambda grad, x, *_: x.new_empty(x.shape),
)


def _backward(grad: Tensor, needs: Sequence[bool], *inputs: Tensor) -> list[Tensor]:
    return [_slopes(grad, *inputs)]


_sums = register(f"curve_sums({_ARGUMENTS}) -> Tensor", _kernel, _fake, _backward)


def curve_sums(
    axis: Axis, curves: Tensor, pairs: Tensor | None = None, surfaces: Tensor | None = None
) -> Tensor:
    """(n, k) for k = 1 or 2, each the sum of a curve for each coordinate. It has a gradient in x.

    `curves` is (d, k, 12). The first sum also gets one of the (p, 8, 8) `surfaces` for each of the
    (p, 2) `pairs` of coordinates.
    """
    if pairs is None or surfaces is None:
        pairs = curves.new_zeros(0, 2).long()
        surfaces = curves.new_zeros(0, TERMS[2], TERMS[2])
    x, *parts = *axis, curves, pairs, surfaces
    if _is_fused(x):
        return _sums(x, *parts)
    if torch.is_grad_enabled() or torch.compiler.is_compiling():
        return reference_curves(x, *parts)
    return torch.cat([reference_curves(y, *parts) for y in x.split(_block_rows(x))])


def reference_moments(
    x: Tensor, center: Tensor, inverse_scale: Tensor, slopes: Tensor, weights: Tensor
) -> Tensor:
    """(d, MOMENTS): the sums over rows of w²·Uₖ(s) for k < 21, and of w·slope·Uₖ(s) for k < 11.

    Uₖ is Chebyshev's polynomial of the second kind, s = y/√(1 + y²), and w = weight·ds/dy.
    """
    total = x.new_zeros(MOMENTS, x.shape[1])
    size = _block_rows(x)
    for rows, target, weight in zip(
        *(part.split(size) for part in (x, slopes, weights)), strict=True
    ):
        y = (rows - center) * inverse_scale
        shrink = (y.square() + 1).rsqrt()
        twice = 2 * y * shrink
        w = weight * shrink**3
        sums = []
        for first, count in (w * w, 2 * _FUNCTIONS - 1), (w * target, _FUNCTIONS):
            before = 0 * first
            term = first
            for _ in range(count):
                sums.append(term.sum(0))
                before, term = term, twice * term - before
        total += torch.stack(sums)
    return total.T


def _moments_kernel(x: Tensor, *parts: Tensor) -> Tensor:
    out = x.new_empty(-(-len(x) // extension().MOMENT_ROWS), x.shape[1] * MOMENTS)
    _call("curve_moments", x, *parts, out)
    return out.sum(0).view(-1, MOMENTS)


_moments = register(
    "curve_moments(Tensor x, Tensor center, Tensor inverse_scale, Tensor slopes, Tensor weights)"
    " -> Tensor",
    _moments_kernel,
    lambda x, *_: x.new_empty((x.shape[1], MOMENTS)),
)


@functools.cache
def _products() -> Tensor:
    """T′ᵢ₊₁·T′ⱼ₊₁ = (i + 1)(j + 1)·UᵢUⱼ, and UᵢUⱼ sums every second U from |i − j| to i + j."""
    k, i, j = torch.meshgrid(
        *(torch.arange(n, device="cpu") for n in (2 * _FUNCTIONS - 1, _FUNCTIONS, _FUNCTIONS)),
        indexing="ij",
    )
    present = (k >= (i - j).abs()) & (k <= i + j) & ((i + j + k) % 2 == 0)
    return (present * (i + 1) * (j + 1)).double().flatten(1)


def curve_normals(axis: Axis, slopes: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """For each column, the Gram matrix and the right-hand side, in float64, of the least squares
    Σ (weight·Σₖ cₖ·dTₖ/dy − slope)² over the rows, for k from 1 on. `weights` is (n, 1)."""
    moments = (_moments if _is_fused(slopes) else reference_moments)(
        *axis, slopes, weights
    ).double()
    squares, right = moments.split([2 * _FUNCTIONS - 1, _FUNCTIONS], 1)
    gram = (squares @ _products().to(moments.device)).view(-1, _FUNCTIONS, _FUNCTIONS)
    return gram, right * torch.arange(1, 1 + _FUNCTIONS, device=moments.device)
