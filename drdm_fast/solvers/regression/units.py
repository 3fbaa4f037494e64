"""Fits one time's value as a sum of silu units of its features, which are a few functions of x.

The candidates are random units and those of the later time. They join one by one, each time the one
that lowers the error most (orthogonal least squares). Their weights are then optimised to lower it
further. Paths that were held out say when to stop.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from ... import ops
from ...linalg import ridge_solve, spread_of
from ...paths.guide import differentiate
from .design import Design, left_over, solve_normal_equations
from .features import Features
from .fits import Fit

_CANDIDATES, _MOST_CHOSEN = 192, 48  # random units, and the most units that a fit may have
# The range of a random unit's slope, for an input with a standard deviation of 1.
_SHARPNESS = 0.7, 6.0
_NUDGE = 0.02  # in standard deviations of x: the difference that stands in for a derivative
_INDEPENDENT = 2e-5  # the share of a unit's square that those before it must leave unexplained
_NOTHING = 1e-6  # A squared error below this share of a constant fit's needs no further units.
_RIDGE = 1e-6  # a ridge: this share of each term's own square counts as error
_OPTIMISING_ROWS = 2**13  # the most paths on which the units' weights are optimised
_MATCHING_ROWS = 512  # paths on which the later units are matched
_HELD_OUT = 4  # One path in so many is kept out of the fit, to judge it.
# A unit must save so many held-out paths' squared errors, since the best of many gains by chance.
_PRICE = 3.0
# A linear term is chosen before a unit whose gain it matches to this share. That unit would be
# straight on nearly all paths, and bend where too few of them can object.
_STRAIGHT = 0.99
# Each unit's argument must exceed this on some path, or it could bend unseen beyond them.
_DORMANT = -2.0
_INERTIA = 1.0  # In a refit, each earlier coefficient counts like so many points.
_DAMPING = 1e-2  # at first, as a share of the normal equations' diagonal


class Effort(NamedTuple):
    """The paths that choose the units, and the most rounds of turning them."""

    rows: int
    rounds: int


def _candidates(z: Tensor, key: ops.Key) -> Tensor:
    """Random units of the features z, each a column with its bias first. Half of them see a single
    feature, and each bends at the place of some path."""
    generator = key.generator()
    k = z.shape[1]
    columns = torch.arange(_CANDIDATES)
    weight = torch.randn(k, _CANDIDATES, generator=generator)
    weight *= (torch.rand(k, _CANDIDATES, generator=generator) < 1.5 / k) & (columns % 2 == 1)
    # The first features are the fitted ones, which matter most.
    leading = (k * torch.rand(_CANDIDATES, generator=generator) ** 2).long()
    weight[leading, columns] = 1.0 - 2.0 * (columns % 4 > 1)
    low, high = map(math.log, _SHARPNESS)
    sharpness = (low + (high - low) * torch.rand(_CANDIDATES, generator=generator)).exp()
    weight = weight.to(z)
    some = z[:512]
    projected = some @ weight
    scale = sharpness.to(z) / spread_of(projected).clamp(min=1e-2)
    # Nearer the tails than paths mostly are, but with enough of them on either side.
    shares = 0.5 + 0.495 * torch.cos(math.pi * torch.rand(_CANDIDATES, generator=generator))
    knots = projected[:200].T.sort().values[columns, (shares * min(200, len(z))).long()]
    return torch.cat([-knots[None], weight]) * scale


def _derivatives(
    features: Features, x: Tensor, gain: Tensor, key: ops.Key
) -> tuple[Tensor, Tensor]:
    """A random direction at each point along which the features change, and their rates there."""
    mix = ops.noise(x, gain.shape[1], key) * gain
    steepest = differentiate(lambda y: features(y) * mix, x)[1] / features.inverse_scale
    direction = normalize(steepest, eps=1e-30) / features.inverse_scale
    change = features(x + _NUDGE * direction) - features(x - _NUDGE * direction)
    return direction, change * gain / (2 * _NUDGE)


def _select_columns(gram: np.ndarray, held_out: np.ndarray, linear: int, price: float) -> list[int]:
    """The numbers of the columns to keep, by greedy selection.

    The columns are so many `linear` terms, of which the first is the constant, then the units, and
    then the target. `gram` is their Gram matrix on the paths that choose, and `held_out` that on
    the others. Each column that is kept adds `price` to the error.
    """
    size = len(gram) - 1
    left = gram.diagonal()[:size].copy()
    products = gram[-1, :size].copy()
    floors = _INDEPENDENT * left + 1e-300
    # Row j of `basis` is the j-th orthonormal function, by its coefficients on the columns.
    basis, overlaps = np.zeros((2, min(_MOST_CHOSEN, size), size + 1))
    residual = np.eye(size + 1)[-1]
    order = [0]
    errors = []
    for j in range(len(basis)):
        if j:
            gains = np.where(left > floors, products**2 / np.maximum(left, floors), -1.0)
            gains[linear:] *= _STRAIGHT
            if not gains.max() > 0:
                break
            order.append(int(gains.argmax()))
        column = order[-1]
        root = math.sqrt(left[column])
        basis[j] = -overlaps[:j, column] @ basis[:j] / root
        basis[j, column] += 1 / root
        overlaps[j] = (gram[column] - overlaps[:j, column] @ overlaps[:j]) / root
        left = left - overlaps[j, :size] ** 2
        products = products - overlaps[j, -1] * overlaps[j, :size]
        residual = residual - overlaps[j, -1] * basis[j]
        # Large terms that cancel on the paths would not do so beyond them.
        errors.append(
            abs(residual @ held_out @ residual)
            + _RIDGE * residual**2 @ held_out.diagonal()
            + price * j
        )
    # A unit that gains next to nothing on the paths can still do harm beyond them.
    enough = np.nanmin(errors) + _NOTHING * errors[0]
    return order[: 1 + int(np.argmax(np.array(errors) <= enough))]


def _balance(design: Design, grams: Tensor) -> Design:
    """The design, with values and gradients each weighted by the inverse of their own noise."""
    design = replace(design, weights=tuple(1 / max(float(each[-1, -1]), 1e-30) for each in grams))
    for _ in range(2):
        rough = solve_normal_equations(design.combine(grams), 1e-4)[0]
        design = replace(design, weights=tuple(1 / left_over(each, rough) for each in grams))
    return design


def _optimise_weights(choosing: Design, held_out: Design, weight: Tensor, rounds: int) -> Tensor:
    """The units' weights, optimised by Levenberg and Marquardt's method for as long as that gains
    more than fitting noise would."""

    def evaluate(weight: Tensor) -> tuple[float, float, Tensor, Tensor]:
        coefficients, left = solve_normal_equations(choosing.gram(weight), _RIDGE)
        return left_over(held_out.gram(weight), coefficients), left, weight, coefficients

    error, left, weight, coefficients = evaluate(weight)
    damping = _DAMPING
    by_chance = 2 * weight.numel() / choosing.targets.numel()  # Akaike's share of the error
    for _ in range(rounds):
        gram = choosing.linearise(weight, coefficients)
        count = len(coefficients)
        sizes = gram.diagonal()[:-1]
        right = gram[:-1, -1]
        trials = []
        for share in damping / 10, damping, damping * 10:
            # With the mean, a unit whose height is small does not jump far.
            held_back = share * (sizes[count:] + sizes[count:].mean() / 10)
            penalty = torch.cat([_RIDGE * sizes[:count], held_back]) + 1e-30
            step = ridge_solve(gram[:-1, :-1], right, penalty)
            if step @ right > by_chance * left:
                trials.append((evaluate(weight + step[count:].view_as(weight).to(weight)), share))
        if not trials:
            break
        best, damping = min(trials, key=lambda trial: trial[0][0])
        if not (best[0] < error and best[1] < (1 - by_chance) * left):
            break
        error, left, weight, coefficients = best
    return weight


def _fit_design(design: Design, weight: Tensor, effort: Effort) -> tuple[Tensor, Tensor]:
    """The units that are kept of the candidates, and the coefficients of z and of those units."""
    size = len(weight)
    rows = min(effort.rows, len(design.z))
    parts = slice(rows // _HELD_OUT, rows), slice(rows // _HELD_OUT)
    grams = [design[part].grams(weight, exact=False) for part in parts]
    design = _balance(design, grams[0])
    choosing, held_out = (design.combine(each).numpy() for each in grams)
    order = _select_columns(choosing, held_out, size, _PRICE / rows)
    linear = [c for c in order if c < size]
    weight = weight[:, [c - size for c in order if c >= size]]
    if weight.numel():
        first, second = (design[part][:_OPTIMISING_ROWS] for part in parts)
        chosen = weight
        weight = _optimise_weights(first, second, weight, effort.rounds)
        linear = linear if weight is chosen else list(range(size))
        # A unit that bends beyond all paths shows them only its tail. Its height would be huge.
        weight[0] += (_DORMANT - (design.z @ weight).amax(0)).relu()
    coefficients = weight.new_zeros(size + weight.shape[1])
    columns = [*linear, *range(size, len(coefficients) + 1)]
    coefficients[columns[:-1]] = solve_normal_equations(design.gram(weight)[columns][:, columns])[
        0
    ].to(coefficients)
    return weight, coefficients


def _match_units(z: Tensor, arguments: Tensor) -> Tensor:
    """The units of z whose arguments come nearest to these."""
    some = z[: len(arguments)].double()
    return ridge_solve(some.T @ some, some.T @ arguments.double(), _RIDGE * len(some)).to(z)


def fit_units(
    features: Features,
    x: Tensor,
    values: Tensor,
    gradients: Tensor | None,
    later: Fit | None,
    effort: Effort,
    key: ops.Key,
) -> Fit:
    """A function of the features, fitted to the values at x and to any gradients there. The units
    of the `later` time's fit are among the candidates."""
    z = features(x)
    fit = Fit(features)
    mean = z.mean(0, keepdim=True)
    spread = (z - mean).square().mean(0, keepdim=True).sqrt()
    gain = torch.where(spread > 1e-6 * mean.abs() + 1e-20, 1 / spread, 0)
    z, k, offset = (z - mean) * gain, z.shape[1], values.mean()
    unit = float(values.std()) or 1.0
    rates = None
    targets = [values - offset]
    if gradients is not None and k:
        direction, rates = _derivatives(features, x, gain, key)
        rates = pad(rates, (1, 0))
        targets = [*targets, (gradients * direction).sum(1, keepdim=True)]
    design = Design(pad(z, (1, 0), value=1.0), rates, torch.stack(targets) / unit)
    weight = _candidates(z, key) if k else z.new_zeros(1, 0)
    if later is not None and k and len(later.bias):
        weight = torch.cat([_match_units(design.z, later.inner(x[:_MATCHING_ROWS])), weight], 1)
    weight, coefficients = _fit_design(design, weight, effort)
    level, through, heights = (unit * coefficients[:, None]).split([1, k, weight.shape[1]])
    kept = features.keep(weight[1:].any(1) | through.any(1))
    fit.hold(mean=mean[:, kept], gain=gain[:, kept], level=level[0] + offset, linear=through[kept])
    fit.hold(weight=weight[1:][kept], bias=weight[0], heights=heights)
    return fit


def refit(later: Fit, x: Tensor, values: Tensor) -> Fit:
    """A fit with the features and the units of the `later` time's, whose coefficients alone are
    fitted to the values at x. They keep near what they were where the points say little."""
    z = later.standardise(x)
    columns = torch.cat([torch.ones_like(values), z, later.units(z)], 1)
    known = torch.cat([later.level[None], later.linear, later.heights])
    rows = torch.cat([columns, values - columns @ known], 1).double()
    gram = rows.T @ rows
    coefficients = known + ridge_solve(gram[:-1, :-1], gram[:-1, -1:], _INERTIA).to(known)
    level, linear, heights = coefficients.split([1, len(later.linear), len(later.heights)])
    fit = later.copy()
    fit.hold(level=level[0], linear=linear, heights=heights)
    return fit
