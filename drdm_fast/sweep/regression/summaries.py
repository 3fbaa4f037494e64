"""Finds, from the gradients at one time, the few functions of x on which the value depends."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...networks.swept.summaries import Summaries
from ...paths.guide import slope_of
from ...problems.domains import BallRegion
from ...problems.equation import Equation
from ...problems.traits import Traits
from ...tuning.calibration import smoothed
from ...tuning.directions import leading_directions
from .series import curve_slopes, fit_curves, fit_form, fit_surfaces

_DIRECTIONS, _MOST_DIRECTIONS = 6, 12  # the second, if they then hold nearly all of the gradients
_DIRECTION_ROWS = 512  # gradients that choose them, at least
_QUADRATIC = 0.1  # of the gradients' variance, that a quadratic may leave and be kept
_EXPLAINED = 0.995  # of the gradients' square, from which no other summary is looked for


def _scales(x: Tensor) -> tuple[Tensor, Tensor]:
    """Coordinates that are alike get one centre and scale, so that they can share a curve."""
    mean, spread = x.mean(0), x.std(0)
    center = smoothed(mean, spread / len(x) ** 0.5)
    floor = 1e-4 * center.abs()
    spread = torch.where(spread > floor, spread, torch.where(floor > 0, center.abs(), 1.0))
    return center[None], smoothed(spread.log(), x.new_tensor(2 / len(x) ** 0.5)).neg().exp()[None]


def _loadings(slopes: Tensor, along: Tensor) -> tuple[Tensor, float]:
    """The multiple of each row of `along` that is nearest the slopes, and what they explain."""
    products = (slopes * along).sum(1, keepdim=True)
    loadings = (products / along.square().sum(1, keepdim=True)).nan_to_num(0, 0, 0)
    return loadings, float((loadings * products).sum())


def _directions(slopes: Tensor, rest: Tensor) -> Tensor:
    """Those of the gradients, if a few hold nearly all of them. Otherwise those of their rest."""
    rows = max(_DIRECTION_ROWS, len(slopes) * (slopes.shape[1] <= _DIRECTION_ROWS))
    found = leading_directions(slopes[:rows], _MOST_DIRECTIONS)
    held = (slopes[:rows] @ found.T).square().sum(0).cumsum(0) / slopes[:rows].square().sum()
    if held[-1] > _EXPLAINED:
        return found[: 1 + int((held <= _EXPLAINED).sum())]
    # Fewer gradients than coordinates show little but their own noise.
    return leading_directions(rest[:rows], _DIRECTIONS) if len(rest) > rest.shape[1] else found[:1]


@dataclass
class Summariser:
    equation: Equation
    traits: Traits
    _index: Summaries | None = None  # the later time's, from which the next one starts

    def _fit_terms(self, found: Summaries, x: Tensor, slopes: Tensor) -> Tensor:
        """Returns the slopes that they leave."""
        axis, unit = found.axis(x), found.inverse_scale
        u, scaled = (x - found.center) * unit, slopes / unit
        line, form = fit_form(u, scaled, self.traits.dense)
        rest = scaled - line - (u @ form if len(form) > 1 else u * form)
        # Curves level off beyond the paths. A v that is nearly quadratic should go on growing.
        if len(form) > 1 or rest.square().mean() < _QUADRATIC * (scaled - line).square().mean():
            found.hold(line=line, form=form)
        rest = rest * unit if len(found.form) else slopes
        found.hold(curves=fit_curves(axis, rest))
        if self.traits.pairs is not None and not self.traits.dense:
            rest = rest - curve_slopes(found.curves, axis)
            pairs = self.traits.pairs.T.contiguous()
            found.hold(pairs=pairs, surfaces=fit_surfaces(axis, pairs, rest))
            rest = slopes - slope_of(found.sums, x)[1]
            found.hold(curves=found.curves + fit_curves(axis, rest))
        return slopes - slope_of(found.sums, x)[1]

    def _fit_index(self, found: Summaries, x: Tensor, slopes: Tensor) -> None:
        """If v = G(Σ ψᵢ(xᵢ)), each gradient is a multiple of (ψᵢ′). Both are fitted by turns."""
        axis, unit = found.axis(x), found.inverse_scale
        scaled = slopes / unit
        if self._index is None:
            line = leading_directions(scaled[:_DIRECTION_ROWS], 1).sum(0).expand_as(x)
            guesses = [line, (x - found.center) * unit]
        else:
            guesses = [curve_slopes(self._index.index, self._index.axis(x)) / unit]
        loadings = max((_loadings(scaled, guess) for guess in guesses), key=lambda pair: pair[1])[0]
        for turn in range(3 if self._index is None else 2):
            if turn:
                loadings = _loadings(scaled, curve_slopes(found.index, axis) / unit)[0]
            size = loadings.square().mean().sqrt().clamp(min=1e-30)
            found.hold(index=fit_curves(axis, slopes, loadings / size))
        self._index = Summaries()
        self._index.hold(center=found.center, inverse_scale=unit, index=found.index)

    def __call__(self, x: Tensor, slopes: Tensor) -> Summaries:
        found, region = Summaries().to(x), self.equation.region
        center, inverse_scale = _scales(x)
        found.hold(center=center, inverse_scale=inverse_scale)
        size = (slopes / inverse_scale).square().mean().sqrt()
        if size > 0:
            slopes = slopes / size
            rest = self._fit_terms(found, x, slopes) / inverse_scale
            if rest.square().mean() > 1 - _EXPLAINED:
                self._fit_index(found, x, slopes)
                found.hold(directions=_directions(slopes / inverse_scale, rest))
        # One centre and scale for all, since an extreme compares coordinates as they are.
        signs = self.traits.extremes if self.traits.differentiable else (1, -1)
        extremes = [[float(x.mean()), sign / (float(x.std()) or 1.0)] for sign in signs]
        found.hold(extremes=x.new_tensor(extremes).view(-1, 2))
        if isinstance(region, BallRegion):
            found.hold(middle=region.center.clone())
        return found
