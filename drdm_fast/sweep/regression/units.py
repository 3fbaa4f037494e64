"""Fits one time's value as a function of its summaries, from random units that earn their place.

Units join one by one, each time the one that lowers the error most (orthogonal least squares). The
paths that were held out say when to stop.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize, silu

from ... import ops
from ...networks.swept.slices import Fit
from ...networks.swept.summaries import Summaries
from ...paths.guide import slope_of

_CANDIDATES, _MOST_CHOSEN = 192, 48
_SHARPNESS = 0.7, 6.0  # the least and the most, in standard deviations of a summary
_NUDGE = 0.02  # in standard deviations of x: the difference that stands in for a derivative
_INDEPENDENT = 2e-5  # the share of a unit's square that those before it must leave unexplained
_NOTHING = 1e-6  # of a constant's squared error
_TAME = 1e-6  # of each term's own square, which counts as error
_HELD_OUT = 4  # One path in so many.


def _candidates(z: Tensor, key: ops.Key) -> tuple[Tensor, Tensor]:
    """Weights and biases. Half of the units see one summary, and each bends where a path is."""
    generator, k = key.generator(), z.shape[1]
    columns = torch.arange(_CANDIDATES)
    weight = torch.randn(k, _CANDIDATES, generator=generator)
    weight *= (torch.rand(k, _CANDIDATES, generator=generator) < 1.5 / k) & (columns % 2 == 1)
    # The first summaries are the fitted ones, which matter most.
    leading = (k * torch.rand(_CANDIDATES, generator=generator) ** 2).long()
    weight[leading, columns] = 1.0 - 2.0 * (columns % 4 > 1)
    low, high = map(math.log, _SHARPNESS)
    sharpness = (low + (high - low) * torch.rand(_CANDIDATES, generator=generator)).exp()
    weight, some = weight.to(z), z[:512]
    projected = some @ weight
    scale = sharpness.to(z) / projected.std(0).clamp(min=1e-2)
    # Nearer the tails than paths mostly are, but with enough of them on either side.
    shares = 0.5 + 0.495 * torch.cos(math.pi * torch.rand(_CANDIDATES, generator=generator))
    knots = projected[:200].T.sort().values[columns, (shares * min(200, len(z))).long()]
    return weight * scale, -knots * scale


def _derivatives(
    summaries: Summaries, x: Tensor, gain: Tensor, key: ops.Key
) -> tuple[Tensor, Tensor]:
    """A random direction at each point along which the summaries change, and their rates there."""
    mix = ops.noise(x, gain.shape[1], key) * gain
    steepest = slope_of(lambda y: summaries(y) * mix, x)[1] / summaries.inverse_scale
    direction = normalize(steepest, eps=1e-30) / summaries.inverse_scale
    change = summaries(x + _NUDGE * direction) - summaries(x - _NUDGE * direction)
    return direction, change * gain / (2 * _NUDGE)


def _chosen(gram: np.ndarray, held_out: np.ndarray) -> list[int]:
    """Columns of a design whose first is the constant and whose last the target, from its Gram
    matrices on the paths that choose and on those that are held out."""
    size = len(gram) - 1
    left, products = gram.diagonal()[:size].copy(), gram[-1, :size].copy()
    floors = _INDEPENDENT * left + 1e-300
    # Row j of `basis` is the j-th orthonormal function, by its coefficients on the columns.
    basis, overlaps = np.zeros((2, min(_MOST_CHOSEN, size), size + 1))
    residual, order, errors = np.eye(size + 1)[-1], [0], []
    for j in range(len(basis)):
        if j:
            gains = np.where(left > floors, products**2 / np.maximum(left, floors), -1.0)
            if not gains.max() > 0:
                break
            order.append(int(gains.argmax()))
        column = order[-1]
        root = math.sqrt(left[column])
        basis[j] = -overlaps[:j, column] @ basis[:j] / root
        basis[j, column] += 1 / root
        overlaps[j] = (gram[column] - overlaps[:j, column] @ overlaps[:j]) / root
        left, products = (
            left - overlaps[j, :size] ** 2,
            products - overlaps[j, -1] * overlaps[j, :size],
        )
        residual = residual - overlaps[j, -1] * basis[j]
        # Large terms that cancel on the paths would not do so beyond them.
        errors.append(
            abs(residual @ held_out @ residual) + _TAME * residual**2 @ held_out.diagonal()
        )
    # A unit that gains next to nothing on the paths can still do harm beyond them.
    enough = np.nanmin(errors) + _NOTHING * errors[0]
    return order[: 1 + int(np.argmax(np.array(errors) <= enough))]


def _solved(gram: Tensor) -> tuple[Tensor, float]:
    """The coefficients for the last column, from all the others, and the square that is left."""
    matrix, right = gram[:-1, :-1], gram[:-1, -1]
    ridge = 1e-7 * matrix.diagonal() + 1e-30
    coefficients = torch.linalg.solve(matrix + ridge.diag(), right)
    return coefficients, float(gram[-1, -1] - coefficients @ right)


def _left_over(gram: Tensor, coefficients: Tensor) -> float:
    residual = torch.cat([-coefficients, coefficients.new_ones(1)])
    return max(float(residual @ gram @ residual), 1e-6 * float(gram[-1, -1]), 1e-30)


def fit_units(
    summaries: Summaries, x: Tensor, values: Tensor, slopes: Tensor | None, rows: int, key: ops.Key
) -> Fit:
    """To the values and, if there are any, the slopes. So many `rows` choose the units."""
    z, fit = summaries(x), Fit(summaries)
    mean, spread = z.mean(0, keepdim=True), z.std(0, keepdim=True)
    gain = torch.where(spread > 1e-6 * mean.abs() + 1e-20, 1 / spread, 0)
    z, k, offset = (z - mean) * gain, z.shape[1], values.mean()
    unit = float(values.std()) or 1.0
    weight, bias = _candidates(z, key) if k else (z.new_zeros(0, 0), z.new_zeros(0))
    # The design's columns are 1, the summaries, the units and the target.
    kinds = [(1 + 0 * values, z, (values - offset) / unit)]
    if slopes is not None and k:
        direction, rates = _derivatives(summaries, x, gain, key)
        kinds.append((0 * values, rates, (slopes * direction).sum(1, keepdim=True) / unit))

    def grams(part: slice, weight: Tensor, bias: Tensor) -> Tensor:
        """Of the values, and of the slopes."""
        inner = torch.addmm(bias, z[part], weight)
        units = [silu(inner)]
        if len(kinds) > 1:
            units.append(torch.ops.aten.silu_backward(kinds[1][1][part] @ weight, inner))
        designs = (
            torch.cat([one[part], linear[part], bent, target[part]], 1)
            for (one, linear, target), bent in zip(kinds, units, strict=True)
        )
        exact = len(bias) <= _MOST_CHOSEN
        return torch.stack(
            [(a.T @ a).double() for a in (a.double() if exact else a for a in designs)]
        )

    rows = min(rows, len(x))
    cut = rows // _HELD_OUT
    held_out, choosing = (grams(part, weight, bias) for part in (slice(cut), slice(cut, rows)))
    # Values and slopes each get the inverse of their own noise.
    balance = choosing.new_ones(len(kinds), 1, 1) / choosing[:, -1:, -1:].clamp(min=1e-30)
    for _ in range(2):
        rough = (balance * choosing).sum(0)
        rough = _solved(rough + 1e-4 * rough.diag().diag())[0]
        balance = choosing.new_tensor([1 / _left_over(each, rough) for each in choosing])[
            :, None, None
        ]
    order = _chosen(*((balance * part).sum(0).cpu().numpy() for part in (choosing, held_out)))
    linear, bent = [c - 1 for c in order if 0 < c <= k], [c - 1 - k for c in order if c > k]
    weight, bias = weight[:, bent], bias[bent]
    columns = [0, *(1 + c for c in linear), *range(1 + k, 2 + k + len(bent))]
    gram = (balance * grams(slice(None), weight, bias)).sum(0)[columns][:, columns]
    level, slants, heights = (
        (_solved(gram)[0] * unit).to(x.dtype).split([1, len(linear), len(bent)])
    )
    through = z.new_zeros(k, 1)
    through[linear, 0] = slants
    kept = summaries.keep(weight.any(1) | through.any(1))
    fit.hold(mean=mean[:, kept], gain=gain[:, kept], level=level + offset, linear=through[kept])
    fit.hold(weight=weight[kept], bias=bias, heights=heights[:, None])
    return fit
