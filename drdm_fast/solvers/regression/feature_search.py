"""Finds, from the gradients at one time, the few functions of x on which the value depends."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ...linalg import leading_directions, spread_of
from ...paths.guide import differentiate
from ...problems.domains import BallRegion
from ...problems.equation import Equation
from ...problems.traits import MOST_DENSE, Traits
from ...survey.pooling import pool_estimates
from .design import outermost
from .features import REACH, Features
from .series import curve_slopes, fit_curves, fit_form, fit_surfaces

_DIRECTIONS = 6  # linear features, usually
_MOST_DIRECTIONS = 12  # if these then hold nearly all of the gradients
_DIRECTION_ROWS = 512  # gradients that choose them, at least
_OUTERMOST = 4  # paths at each end of a curve, which are too few to show its shape
# Finer curves are tried if more than this share of the gradients' square is missed.
_DETAILED = 1e-3
_BETTER = 0.9  # A richer fit is kept if it cuts the miss to this share.
_WIDTH = 1.5  # of the finer curves, in mean distances of the misses from their centre
_NARROWEST = 0.05  # their least width, in spreads of x
_HOPEFUL = 1.5  # Beyond the paths, a curve may go on improving v for so many spreads of x.
# Curves are not needed if a quadratic misses less than this share of the gradients' square.
_EXACT = 1e-7
_QUADRATIC = 0.1  # a quadratic is kept if it misses less than this share of the gradients' variance
_LEADERS, _LED = 3, 0.3  # coordinates that soft maxima resolve, and the share that these must add
_EXPLAINED = 0.995  # features that explain this share of the gradients' square are enough


def _scales(x: Tensor, tight: bool) -> tuple[Tensor, Tensor]:
    """Coordinates that are alike get one centre and scale, so that they can share a curve.

    A `tight` scale lets a curve do all its turning on the paths, if these have no long tails.
    """
    mean = x.mean(0)
    spread = spread_of(x)
    center = pool_estimates(mean, spread / len(x) ** 0.5)
    if tight:
        spread = spread.minimum((x - center).abs().amax(0) / REACH)
    floor = 1e-4 * center.abs()
    spread = torch.where(spread > floor, spread, torch.where(floor > 0, center.abs(), 1.0))
    return center[None], pool_estimates(spread.log(), 2 / len(x) ** 0.5).neg().exp()[None]


def _loadings(gradients: Tensor, along: Tensor) -> tuple[Tensor, float]:
    """The multiple of each row of `along` that is nearest the gradients, and what they explain."""
    products = (gradients * along).sum(1, keepdim=True)
    loadings = (products / along.square().sum(1, keepdim=True)).nan_to_num(0, 0, 0)
    return loadings, float((loadings * products).sum())


def _follows_largest(x: Tensor, gradients: Tensor) -> bool:
    """Whether the gradients lie along each point's few largest coordinates, far more than they lie
    along those of another point."""
    leaders = x.topk(max(1, min(_LEADERS, x.shape[1] // 3))).indices
    own, chance = (
        gradients.gather(1, each).square().sum() for each in (leaders, leaders.roll(1, 0))
    )
    return bool(own - chance > _LED * gradients.square().sum())


def _directions(gradients: Tensor, rest: Tensor) -> Tensor:
    """Directions for linear features. If a few hold nearly all of the gradients, it is those.
    Otherwise it is the leading directions of the `rest`, which the sum of terms has left."""
    rows = max(_DIRECTION_ROWS, len(gradients) * (gradients.shape[1] <= _DIRECTION_ROWS))
    directions = leading_directions(gradients[:rows], _MOST_DIRECTIONS)
    held = (gradients[:rows] @ directions.T).square().sum(0).cumsum(0) / gradients[
        :rows
    ].square().sum()
    if held[-1] > _EXPLAINED:
        return directions[: 1 + int((held <= _EXPLAINED).sum())]
    # Fewer gradients than coordinates show little but their own noise.
    return (
        leading_directions(rest[:rows], _DIRECTIONS)
        if len(rest) > rest.shape[1]
        else directions[:1]
    )


def _fit_details(features: Features, x: Tensor, rest: Tensor) -> Tensor:
    """Add finer curves around the place where the `rest` of the gradients is largest, if they help.
    Returns the gradients that are still unexplained."""
    weights = normalize(rest.square(), 1, 0, 1e-30)
    center = (weights * x).sum(0, keepdim=True)
    spread = (weights * (x - center).abs()).sum(0, keepdim=True) * _WIDTH
    features.hold(
        focus=torch.cat([center, 1 / spread.maximum(_NARROWEST / features.inverse_scale)])
    )
    axes = (features.fine_axis(x), features.axis(x))
    left = rest
    tables = [0 * features.curves, features.curves]
    for k in 0, 1, 0:  # The two kinds of curve overlap, so they are fitted by turns.
        change = fit_curves(axes[k], left)
        tables[k] = tables[k] + change
        left = left - curve_slopes(change, axes[k])
    if (
        not (left / features.inverse_scale).norm()
        < _BETTER * (rest / features.inverse_scale).norm()
    ):
        return rest
    features.hold(details=tables[0], curves=tables[1])
    return left


def _straighten(features: Features, x: Tensor, sense: int) -> None:
    """Continue the curves as straight lines, since a control follows their gradients far out too.

    A line along which v gets better soon ends, or the control would chase a gain that no path saw.
    """
    ends = outermost(x, _OUTERMOST)
    gradients = curve_slopes(features.curves, features.axis(ends))
    if len(features.details):
        gradients = gradients + curve_slopes(features.details, features.fine_axis(ends))
    outward = x.new_tensor([[-1.0], [1.0]])
    lengths = torch.where(
        sense * outward * gradients < 0, _HOPEFUL / features.inverse_scale, torch.inf
    )
    both = (
        [gradients, curve_slopes(features.index, features.axis(ends))]
        if len(features.index)
        else [gradients]
    )
    features.hold(ends=ends, end_slopes=torch.stack(both, 2), lengths=outward * lengths)


@dataclass
class FeatureSearch:
    """Finds the features for each time of one pass."""

    equation: Equation
    traits: Traits
    _index: Features | None = None  # the later time's, from which the next one starts
    # What the first gradients have shown. They are the data's own, or near them, so have no noise.
    _quadratic: bool | None = None  # a full form is worth trying at each time
    _signs: list[int] | None = None  # 1 if soft maxima are worth trying, and −1 if minima are

    def __post_init__(self) -> None:
        if self.equation.dim > MOST_DENSE or not self.traits.differentiable:
            self._quadratic = False

    def _fit_terms(self, features: Features, x: Tensor, gradients: Tensor) -> Tensor:
        """Fit a sum of terms to the gradients: a quadratic form, curves and surfaces, as far as
        each is needed. Returns the gradients that it leaves unexplained."""
        axis = features.axis(x)
        unit = features.inverse_scale
        u = (x - features.center) * unit
        scaled = gradients / unit

        def fitted(dense: bool) -> tuple[Tensor, Tensor, Tensor]:
            line, form = fit_form(u, scaled, dense)
            return line, form, scaled - line - (u @ form if dense else u * form)

        line, form, rest = fitted(False)
        variance = (scaled - line).square().mean()
        # A control can couple coordinates that the data do not.
        if self._quadratic is not False or self.equation.control_dim:
            full = fitted(True)
            if self._quadratic is None:
                self._quadratic = bool(full[2].square().mean() <= _QUADRATIC * variance + _EXACT)
            if (self._quadratic or self.equation.control_dim) and full[
                2
            ].norm() < _BETTER * rest.norm():
                line, form, rest = full
        # Curves level off beyond the paths. A v that is nearly quadratic should go on growing.
        if (self._quadratic and len(form) > 1) or rest.square().mean() < _QUADRATIC * variance:
            features.hold(line=line, form=form)
            if self.equation.control_dim and rest.square().mean() < _EXACT:
                return rest * unit  # A control evaluates the fit so often that the saving matters.
        elif self.equation.perpetual:  # So should a linear one, if its far tails carry much of it.
            level = scaled.mean(0, keepdim=True)
            features.hold(line=level, form=0 * level)
            rest = scaled - level
        rest = rest * unit if len(features.form) else gradients
        features.hold(curves=fit_curves(axis, rest))
        if self.traits.pairs is not None and len(features.form) <= 1:
            rest = rest - curve_slopes(features.curves, axis)
            pairs = self.traits.pairs.T.contiguous()
            features.hold(pairs=pairs, surfaces=fit_surfaces(axis, pairs, rest))
            rest = gradients - differentiate(features.sums, x)[1]
            features.hold(curves=features.curves + fit_curves(axis, rest))
        return gradients - differentiate(features.sums, x)[1]

    def _fit_index(self, features: Features, x: Tensor, gradients: Tensor) -> None:
        """If v = G(Σ ψᵢ(xᵢ)), each gradient is a multiple of (ψᵢ′). Both are fitted by turns."""
        axis = features.axis(x)
        unit = features.inverse_scale
        scaled = gradients / unit
        if self._index is None:
            line = leading_directions(scaled[:_DIRECTION_ROWS], 1).sum(0).expand_as(x)
            guesses = [line, (x - features.center) * unit]
        else:
            guesses = [curve_slopes(self._index.index, self._index.axis(x)) / unit]
        loadings = max((_loadings(scaled, guess) for guess in guesses), key=lambda pair: pair[1])[0]
        for turn in range(3 if self._index is None else 2):
            if turn:
                loadings = _loadings(scaled, curve_slopes(features.index, axis) / unit)[0]
            size = loadings.square().mean().sqrt().clamp(min=1e-30)
            features.hold(index=fit_curves(axis, gradients, loadings / size))
        self._index = Features()
        self._index.hold(center=features.center, inverse_scale=unit, index=features.index)

    def _empty_features(self, x: Tensor) -> Features:
        features = Features().to(x)
        scales = _scales(x, bool(self.equation.control_dim))
        features.hold(center=scales[0], inverse_scale=scales[1])
        return features

    def rest(self, x: Tensor, gradients: Tensor) -> Tensor:
        """What a sum of terms leaves of the gradients."""
        features = self._empty_features(x)
        size = (gradients / features.inverse_scale).square().mean().sqrt()
        return (
            self._fit_terms(features, x, gradients / size) * size
            if 0 < size < torch.inf
            else gradients
        )

    def __call__(self, x: Tensor, gradients: Tensor, sense: int) -> Features:
        """`sense` is 1 if a control would lower the function that has these gradients, −1 if it
        would raise it, and 0 without a control."""
        features = self._empty_features(x)
        region = self.equation.region
        inverse_scale = features.inverse_scale
        size = (gradients / inverse_scale).square().mean().sqrt()
        if size > 0:
            gradients = gradients / size
            if self._signs is None:
                self._signs = [sign for sign in (1, -1) if _follows_largest(sign * x, gradients)]
            rest = self._fit_terms(features, x, gradients) / inverse_scale
            if sense and rest.square().mean() > _DETAILED:
                rest = _fit_details(features, x, rest * inverse_scale) / inverse_scale
            if rest.square().mean() > 1 - _EXPLAINED:
                self._fit_index(features, x, gradients)
                features.hold(directions=_directions(gradients / inverse_scale, rest))
            if sense and len(features.curves):
                _straighten(features, x, sense)
        # One centre and scale for all, since an extreme compares coordinates as they are.
        signs = (self._signs or []) if self.traits.differentiable else [1, -1]
        extremes = [[float(x.mean()), sign / (float(x.std()) or 1.0)] for sign in signs]
        features.hold(extremes=x.new_tensor(extremes).view(-1, 2))
        if isinstance(region, BallRegion):
            features.hold(middle=region.center.clone())
        return features
