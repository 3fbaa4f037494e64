"""Fits one time's best controls as a function of x, v̂ and ∇v̂.

A control at a bound says little by itself. But the gradient r of the cost in u says how firmly it
is held there: for any length L > 0, clipping u − L·r to the bounds gives u again. With the right L,
u − L·r is a smooth function of the inputs, even where u switches from one bound to the other. So u
and r are both fitted, and L is chosen afterwards.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from .. import ops
from ..linalg import ridge_solve
from ..model.feedback import FeedbackFit

_RIDGE, _UNIT_RIDGE = 1e-8, 3e-5  # for each point, on standardised inputs
_CLOSE = 6e-3  # A fit is good enough once its mean miss is this share of the control's spread.
_BEYOND = 0.25  # of the fitted controls' range: how far past it the nonlinear part may go
_OUTLYING = 3.0  # A point's weight falls once it misses by so many times the mean miss.
_ROUNDS = 4  # of fitting and reweighting
_DECADES = (-2, 4)  # the powers of ten over which L is searched, in units of u's spread over r's
_TRIALS = 25  # values of L in that range
_INPUTS = 24  # that the nonlinear part reads, shared among the controls
_LEAST_INPUTS = 2  # for one control
_MOST_INPUTS = 10  # for one control
_UNITS = 40  # that read a single input, shared among the inputs
_FEWEST_UNITS = 5  # for one input
_MOST_UNITS = 13  # for one input
_BLOCK = 2**22  # features that are held at a time


class Answers(NamedTuple):
    """The minimiser's results for m controls at n points. Each is (m, n, 1), and standardised."""

    u: Tensor
    grad: Tensor  # r where u is at a bound, and 0 elsewhere
    low: Tensor  # (m, 1, 1)
    high: Tensor

    def misses(self, fit: Tensor) -> Tensor:
        """The fit's errors. Where u is at a bound, a fit beyond that bound has no error."""
        beyond = ((self.u <= self.low) & (fit < self.u)) | ((self.u >= self.high) & (fit > self.u))
        return (self.u - fit) * ~beyond

    def errors(self, fit: Tensor) -> Tensor:
        """(m, 1, 1): the mean miss after clipping."""
        return (fit.clamp(self.low, self.high) - self.u).abs().mean(1, keepdim=True)

    def is_close(self, fit: Tensor) -> Tensor:
        """(m, 1, 1): whether the fit is good enough, apart from a few outlying points."""
        misses = (fit.clamp(self.low, self.high) - self.u).abs()
        return ~(misses.clamp(max=10 * _CLOSE).mean(1, keepdim=True) > _CLOSE)

    def lengths(self, fit: Tensor, fitted_grad: Tensor) -> Tensor:
        """(m, 1, 1): the L for which fit − L·fitted_rate, once clipped, is nearest to u."""
        if not self.grad.any():
            return 0 * fit[:, :1]
        trials = nn.functional.pad(torch.logspace(*_DECADES, _TRIALS), (1, 0)).to(fit)
        errors = torch.stack([self.errors(fit - length * fitted_grad) for length in trials])
        best = trials[errors.argmin(0)]
        # For a quadratic cost one length is exactly right, and least squares finds it.
        miss = self.u - fit
        other = self.grad - fitted_grad
        exact = ((miss * other).sum(1, True) / other.square().sum(1, True)).nan_to_num(0, 0, 0)
        return torch.where(self.errors(fit - exact * fitted_grad) < errors.amin(0), exact, best)


def _mean_and_scale(columns: Tensor) -> tuple[Tensor, Tensor]:
    """Their means, and their inverse spreads, which are 0 where there is only rounding."""
    mean = columns.mean(0, keepdim=True)
    spread = columns.double().std(0, keepdim=True).to(columns)
    return mean, torch.where(spread > 1e-5 * mean.abs() + 1e-30, 1 / spread, 0)


def _weights(misses: Tensor, over: int) -> Tensor:
    """Huber's weights, so that a few points where the minimiser went astray do not bend the fit."""
    usual = misses.abs().sum(over, True) / misses.count_nonzero(over).unsqueeze(over).clamp(min=1)
    return (_OUTLYING * usual / misses.abs()).nan_to_num(1, 1).clamp(max=1)


def _fit_linear(z: Tensor, answers: Answers) -> Tensor:
    """The (1 + inputs, m) coefficients of a linear fit. All controls share one Gram matrix."""
    z = nn.functional.pad(z, (1, 0), value=1.0).double()
    inverse = ridge_solve(z.T @ z, z.T, _RIDGE * len(z))
    u, grad = (part[..., 0].T.double() for part in answers[:2])
    if answers.grad.any():
        fits = ((z @ (inverse @ part)).T[..., None].to(answers.u) for part in (u, grad))
        u = u - answers.lengths(*fits).flatten() * grad
    coefficients = inverse @ u
    for _ in range(_ROUNDS):
        misses = u - z @ coefficients
        if (weights := _weights(misses, 0)).min() == 1 or misses.abs().max() < _CLOSE:
            break
        coefficients += inverse @ (misses * weights)
    return coefficients.to(answers.u)


def _choose_inputs(z: Tensor, index: Tensor, misses: Tensor, count: int) -> Tensor:
    """(m, count): the inputs for each control's nonlinear part. They are those that its linear part
    `index` follows, or whose squares or products explain that part's `misses`."""
    unit = nn.functional.normalize
    index = index - index.mean(0)
    pairs = (index, z), (misses - misses.mean(0), z.square() - 1), (misses * index, z)
    scores = sum((unit(a, dim=0).T @ unit(b, dim=0)).square() for a, b in pairs)
    return torch.as_tensor(scores).topk(count, 1).indices


def _units(count: int, like: Tensor, key: ops.Key) -> tuple[Tensor, Tensor]:
    """Weights and biases: units along the linear part, along each other input, and across them."""
    each = max(_FEWEST_UNITS, min(_MOST_UNITS, _UNITS // (1 + count)))
    sizes = torch.tensor([_MOST_UNITS] + [each] * count)
    sharpness = sizes.repeat_interleave(sizes) / 2  # A unit turns between its neighbours' knots.
    along = torch.eye(1 + count).repeat_interleave(sizes, 1) * sharpness
    knots = torch.cat([torch.linspace(-2, 2, size) for size in sizes.tolist()]) * sharpness
    across = torch.randn(2 + count, 2 * count, generator=key.generator())
    weight = torch.cat([along, 1.5 * nn.functional.normalize(across[1:], dim=0)], 1)
    return weight.to(like), torch.cat([knots, 1.5 * across[0]]).to(like)


def _fit_weighted(features: Tensor, weights: Tensor, targets: Tensor) -> Tensor:
    weighted = (features * weights).mT
    gram = (weighted @ features).double()
    floor = _UNIT_RIDGE * (gram.diagonal(dim1=1, dim2=2) + features.shape[1] / 100)
    return ridge_solve(gram, weighted @ targets, floor)


def _fit_heights(features: Tensor, answers: Answers) -> Tensor:
    """The (m, features) coefficients of the (m, n, features) columns, by least squares. If the
    first fit is not close, it is repeated on the points that it misses or that lie within the
    bounds."""
    both = _fit_weighted(features, torch.ones_like(answers.u), torch.cat(answers[:2], 2))
    heights = both[..., :1] - answers.lengths(*(features @ both).chunk(2, 2)) * both[..., 1:]
    best = heights
    free = (answers.u > answers.low) & (answers.u < answers.high)
    for _ in range(_ROUNDS):
        if (close := answers.is_close(features @ best)).all():
            break
        misses = answers.misses(features @ heights)
        heights = _fit_weighted(features, _weights(misses, 1) * ((misses != 0) | free), answers.u)
        better = answers.errors(features @ heights) < answers.errors(features @ best)
        best = torch.where(better & ~close, heights, best)
    return best[..., 0]


def fit_control(
    inputs: Tensor, u: Tensor, grad: Tensor, bounds: Tensor, key: ops.Key
) -> FeedbackFit:
    """The fit to the (n, m) best controls u. `grad` is the gradient of the cost in u there."""
    fit = FeedbackFit()
    mean, scale = _mean_and_scale(inputs)
    level, unit = _mean_and_scale(u)
    grad = grad.nan_to_num(0, 0, 0) * ((u <= bounds[0]) | (u >= bounds[1])) * (unit > 0)
    parts = (u - level) * unit, grad * _mean_and_scale(grad)[1]
    limits = torch.where(unit > 0, (bounds - level) * unit, 0).chunk(2)
    z = (inputs - mean) * scale
    answers = Answers(*(p.T[..., None] for p in (*parts, *limits)))
    linear = _fit_linear(z, answers)
    fit.hold(mean=mean, scale=scale, level=level, spread=torch.where(unit > 0, 1 / unit, 0))
    fit.hold(constant=linear[:1].clone(), linear=linear[1:].clone())
    index = fit.index(z)
    if answers.is_close(index.T[..., None]).all():
        return fit
    count = min(z.shape[1], _MOST_INPUTS, max(_LEAST_INPUTS, _INPUTS // u.shape[1]))
    weight, bias = _units(count, u, key)
    chosen = _choose_inputs(z, index, answers.misses(index.T[..., None])[..., 0].T, count)
    fit.hold(inputs=chosen, weight=weight, bias=bias)
    fit.hold(index_scales=torch.cat(_mean_and_scale(index)))
    size = max(1, _BLOCK // (len(z) * (count**2 + len(bias))))
    blocks = zip(*(p.split(size) for p in (fit.local(z).transpose(0, 1), *answers)), strict=True)
    heights = [_fit_heights(fit.features(local), Answers(*some)) for local, *some in blocks]
    low, high = ((u - level) * unit).aminmax(dim=0)
    room = _BEYOND * (high - low)
    fit.hold(heights=torch.cat(heights), span=torch.stack([low - room, high + room]))
    return fit
