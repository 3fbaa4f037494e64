"""Fits a curve for each coordinate, or a surface for each pair, to gradients.

Each half of the paths gets a fit of its own. What the two agree on is signal, and their difference
shows the noise. Each part of the result is shrunk toward 0 by the noise's share in it. Gradients
here are in the standardised coordinates y, in which every coordinate counts alike.
"""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from ... import ops
from ...paths.guide import differentiate

_RIDGE = 1e-5  # added to a Gram matrix's diagonal, as a share of each entry and of the first one
# The same for a quadratic form, as a share of the mean variance. It is small, since paths that run
# away along one direction dominate that mean.
_FORM_RIDGE = 1e-8
# A coordinate keeps its own curve, whatever the others show, if the square of its difference from
# the common one is so many times its noise.
_CLEAR = 4.0
_CHANCE = 1.5  # standard errors by which two halves must agree for that to count
_SURFACE_ROUNDS = 3  # of the iteration that solves for the surfaces
_BLOCK = 2**17  # coordinates whose polynomials are formed at a time
_KEPT = 2**19  # coordinates, up to which all their polynomials are kept from round to round


def _signal_share(first: Tensor, second: Tensor, over: int) -> Tensor:
    """The share of the halves' mean that is signal, beyond what chance would give."""
    products = first * second
    total = ((first + second) / 2).square().sum(over, True)
    chance = _CHANCE * ((first - second) / 2).pow(4).sum(over, True).sqrt()
    return ((products.sum(over, True) - chance) / total).nan_to_num(0).clamp(0, 1)


def _shrink(halves: Tensor, gram: Tensor) -> Tensor:
    """One (columns, functions) table of coefficients from those of the two halves of the paths.

    A column is a coordinate or a pair. What all columns share is kept. Each column's own part is
    shrunk toward it, one orthonormal function at a time, since those of high degree are mostly
    noise (James and Stein). `gram` is the functions' mean Gram matrix.
    """
    root = torch.linalg.cholesky_ex(gram + (_RIDGE / 16 * gram.trace()).expand(len(gram)).diag()).L
    white = halves @ root
    common = white.mean(1, keepdim=True)
    first, second = own = white - common
    noise = (first - second).square().sum(1, True) / 4
    size = own.mean(0).square().sum(1, True)
    share = _signal_share(first, second, 0).maximum((1 - _CLEAR * noise / size).nan_to_num(0))
    result = common.mean(0) + share * own.mean(0)
    return torch.linalg.solve_triangular(root, result, upper=False, left=False)


def _add_ridge(gram: Tensor) -> Tensor:
    diagonal = gram.diagonal(dim1=-2, dim2=-1)
    floor = diagonal.flatten(0, -2).mean(0)[0] + 1e-30
    return gram + torch.diag_embed(_RIDGE * (diagonal + floor))


def fit_curves(axis: ops.Axis, slopes: Tensor, weights: Tensor | None = None) -> Tensor:
    """Coefficients such that weight·(each curve's slope) is near the (n, d) gradients in x."""
    slopes, n = slopes / axis.inverse_scale, len(slopes)
    weights = torch.ones_like(slopes[:, :1]) if weights is None else weights
    halves = (slice(None, n // 2), slice(n // 2, None))
    parts = [ops.curve_normals(axis._replace(x=axis.x[k]), slopes[k], weights[k]) for k in halves]
    grams, rights = (torch.stack(each) for each in zip(*parts, strict=True))
    grams = _add_ridge(grams)
    rights = rights[..., None]
    # The ridge pulls toward the curve that all coordinates share, and not toward 0.
    common = torch.linalg.solve_ex(grams.sum((0, 1)), rights.sum((0, 1))).result
    fits = common + torch.linalg.solve_ex(grams, rights - grams @ common).result
    result = _shrink(fits[..., 0], grams.mean((0, 1))).to(slopes.dtype)
    return torch.nn.functional.pad(result, (1, 0))


def curve_slopes(coefficients: Tensor, axis: ops.Axis) -> Tensor:
    return differentiate(
        lambda x: ops.curve_sums(axis._replace(x=x), coefficients[:, None]), axis.x
    )[1]


class _Surfaces:
    """Products of two centred polynomials. They are nearly orthogonal to the curves, and to those
    of other pairs, so that one shared Gram matrix solves for them all in a few rounds."""

    def __init__(self, axis: ops.Axis, pairs: Tensor) -> None:
        self.axis = axis
        self.pairs = pairs
        self.terms = ops.TERMS[2]
        values, rates = self._basis(slice(None, max(256, _BLOCK // axis.x.shape[1])))
        self.means = values.mean(1, keepdim=True)
        flat = [part.flatten(1).double() for part in (values - self.means, rates)]
        plain, steep = (part @ part.T / part.shape[1] for part in flat)
        self.gram = _add_ridge((torch.kron(steep, plain) + torch.kron(plain, steep))[None])[0]
        self.inverse = torch.linalg.inv_ex(self.gram).inverse

    def _basis(self, rows: slice) -> tuple[Tensor, Tensor]:
        values, rates = ops.chebyshev(self.axis._replace(x=self.axis.x[rows]), self.terms, True)
        assert rates is not None
        return values[1:], rates[1:] / self.axis.inverse_scale

    def table(self, fit: Tensor) -> Tensor:
        """The (pairs, functions) coefficients, in the form that `ops.curve_sums` takes."""
        inner = fit.unflatten(1, (self.terms - 1, -1)).to(self.means)
        first, second = (self.means[:, 0, side].T for side in self.pairs.T)
        inner = torch.cat([-first[:, None] @ inner, inner], 1)
        return torch.cat([-inner @ second[:, :, None], inner], 2)

    def slopes(self, fit: Tensor, rows: slice) -> Tensor:
        axis = self.axis
        tables = (self.pairs, self.table(fit))
        flat = axis.x.new_zeros(axis.x.shape[1], 1, ops.TERMS[1])
        both = differentiate(
            lambda x: ops.curve_sums(axis._replace(x=x), flat, *tables), axis.x[rows]
        )
        return both[1] / axis.inverse_scale

    def blocks(self, rows: slice) -> Iterator[tuple[Tensor, Tensor]]:
        """The centred polynomials and their slopes, (coordinates, degrees, ·), on a few of the rows
        at a time."""
        size = max(1, ops.chunk_size(_BLOCK, self.axis.x.device) // self.axis.x.shape[1])
        for first in range(rows.start, rows.stop, size):
            values, rates = self._basis(slice(first, min(first + size, rows.stop)))
            yield (
                (values - self.means).permute(2, 0, 1).contiguous(),
                rates.permute(2, 0, 1).contiguous(),
            )

    def step(self, misses: Tensor, blocks: Iterable[tuple[Tensor, Tensor]]) -> Tensor:
        """A (pairs, functions) change of the coefficients that lowers the `misses` of the
        gradients, which are those of the blocks' rows."""
        a, b = self.pairs.T
        right = misses.new_zeros(len(a), self.terms - 1, self.terms - 1)
        first = 0
        for values, rates in blocks:
            rates = rates * misses[first : first + values.shape[2]].T.contiguous()[:, None]
            right.baddbmm_(rates[a], values[b].mT).baddbmm_(values[a], rates[b].mT)
            first += values.shape[2]
        return right.flatten(1).double() @ self.inverse / len(misses)


def fit_surfaces(axis: ops.Axis, pairs: Tensor, slopes: Tensor) -> Tensor:
    """The coefficients of a surface for each pair, fitted to what the curves leave of the (n, d)
    gradients in x."""
    if pairs.numel() < slopes.shape[1]:  # Most coordinates have no partner.
        paired, pairs = pairs.unique(return_inverse=True)
        axis = ops.Axis._make(part[:, paired] for part in axis)
        slopes = slopes[:, paired]
    surfaces = _Surfaces(axis, pairs)
    n = len(slopes)
    fits = []
    for rows in slice(0, n // 2), slice(n // 2, n):
        misses = slopes[rows] / axis.inverse_scale
        kept = [*surfaces.blocks(rows)] if misses.numel() <= _KEPT else None
        fit = surfaces.gram.new_zeros(())
        for _ in range(_SURFACE_ROUNDS):
            step = surfaces.step(misses, kept or surfaces.blocks(rows))
            change = surfaces.slopes(step, rows)
            length = ((change * misses).sum() / change.square().sum()).nan_to_num(0)
            misses = misses - length * change
            fit = fit + length * step
        fits.append(fit)
    return surfaces.table(_shrink(torch.stack(fits), surfaces.gram))


def fit_form(u: Tensor, slopes: Tensor, dense: bool) -> tuple[Tensor, Tensor]:
    """The row b and the symmetric A, or its diagonal as a row, for which b + u·A is near the
    gradients in u."""
    fits = []
    mean = u.mean(0, keepdim=True)
    for points, targets in zip(u.chunk(2), slopes.chunk(2), strict=True):
        points = points - points.mean(0)
        if dense:
            # Among symmetric matrices, the normal equations are Lyapunov's.
            points = points.double()
            targets = targets.double()
            sizes, axes = torch.linalg.eigh(points.T @ points)
            right = points.T @ targets
            sizes = sizes.relu() + _FORM_RIDGE * sizes.mean() + 1e-30
            fit = axes.T @ (right + right.T) @ axes / (sizes + sizes[:, None])
            fits.append((axes @ fit @ axes.T).to(u.dtype))
        else:
            fits.append(((points * targets).sum(0) / points.square().sum(0)).nan_to_num(0, 0, 0))
    form = (fits[0] + fits[1]) / 2
    if not dense:
        return slopes.mean(0, keepdim=True) - mean * form, form[None]
    first, second = (fit - fit.diag().diag() for fit in fits)
    form -= (first + second) / 2 * (1 - _signal_share(first.flatten(), second.flatten(), 0))
    return slopes.mean(0, keepdim=True) - mean @ form, form
