"""Fits a family's parameters to observations, by SciPy's least squares with our Jacobian."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, TrainingError, unknown
from ..progress import Progress
from ..trust.layout import Estimate
from .anchor import Anchor, Solve
from .observation import Data, pooled, read_observations
from .parameters import Maker, Parameters, in_form_of, is_numeric, numbers_of
from .request import Request
from .uncertainty import standard_errors

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_SOLVES = 40  # of each problem
_VALUE_AIM = 0.3  # of the usual error, since a fit can amplify that of its values
_SETTLED = (
    0.1  # A step that would move the values by less than this share of their noise is the last.
)
_VAGUE = 0.5  # of a parameter, or of its range: the standard error from which it is not determined
_ON_BOUND = 1e-3  # the same share within which it lies on a bound


@dataclass(frozen=True)
class Fit:
    """What `Family.fit` returns.

    Attributes:
        parameters: the fitted ones, each in the form of its guess.
        error: their standard errors, from the scatter of the residuals and the solver's own error.
        residuals: fitted less observed, for all values in their order.
        doubts: reasons to distrust it.
    """

    parameters: dict[str, Any]
    error: dict[str, Any]
    residuals: Tensor
    doubts: list[str]
    _data: list[Data] = field(repr=False)

    def plot(self) -> "Figure":
        """A pyplot figure of the observed and the fitted values, and of the residuals."""
        from .picture import picture  # Importing matplotlib takes a second.

        return picture(self._data, self.residuals)


class _Unknowns:
    """The fitted parameters as one vector."""

    def __init__(self, guess: Mapping[str, Any], bounds: Mapping[str, Any]) -> None:
        if not isinstance(guess, Mapping) or not guess:
            raise InputError("guess must be a dict with a first value for each fitted parameter")
        for name in bounds.keys() - guess.keys():
            raise unknown("parameter in bounds", name, guess)
        for name in (name for name in guess if not is_numeric(guess[name])):
            raise InputError(f"the guess for {name} must be numbers, not {guess[name]!r}")
        self.guess = dict(guess)
        self.shapes = {name: numbers_of(name, value).shape for name, value in guess.items()}
        ranges = [self._range(name, bounds.get(name, (None, None))) for name in guess]
        self.low, self.first, self.high = torch.cat(ranges, 1).numpy()

    def _range(self, name: str, bounds: Any) -> Tensor:
        """(3, entries): the lower bound, the guess and the upper bound."""
        first = numbers_of(name, self.guess[name])
        try:
            low, high = (
                numbers_of(name, far if side is None else side).expand(first.shape)
                for side, far in zip(bounds, (-math.inf, math.inf), strict=True)
            )
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(
                f"the bounds of {name} must be (low, high), each a number or of its shape"
            ) from error
        if not (low < high).all():
            raise InputError(f"the bounds of {name} must have low < high")
        if not (first.isfinite() & (low <= first) & (first <= high)).all():
            raise InputError(f"the guess for {name}, {first.tolist()}, is outside its bounds")
        return torch.stack([low, first, high]).view(3, -1)

    def split(self, vector: np.ndarray) -> dict[str, Tensor]:
        parts = torch.tensor(vector).split([shape.numel() for shape in self.shapes.values()])
        return {
            name: part.view(self.shapes[name]) for name, part in zip(self.guess, parts, strict=True)
        }

    def parameters(self, vector: np.ndarray) -> Parameters:
        return {name: in_form_of(self.guess[name], x) for name, x in self.split(vector).items()}


class _Settled(Exception):
    """A further step would be lost in the values' noise."""


class _Misses:
    """The weighted misses of the observations as a function of the unknowns.

    Attributes:
        vector, anchors: the last place at which the Jacobian was asked for, which is the best.
    """

    def __init__(
        self,
        anchor_at: Callable[[Parameters, Request], Anchor],
        unknowns: _Unknowns,
        data: list[Data],
        progress: Progress,
    ) -> None:
        self._anchor_at = anchor_at
        self._unknowns = unknowns
        self._groups = pooled(data)
        self._order = torch.cat([rows for rows, _, _ in self._groups]).argsort()
        self._progress = progress
        self._solves = 0
        self._tried: list[Anchor] = []
        self.observed = torch.cat([each.values for each in data])
        self.weights = torch.cat([each.weights for each in data])
        self.vector = unknowns.first
        self.anchors: list[Anchor] = []

    def _joined(self, parts: list[Estimate]) -> Estimate:
        return Estimate._make(torch.cat(each)[self._order] for each in zip(*parts, strict=True))

    def values(self) -> Estimate:
        return self._joined([anchor.values for anchor in self.anchors])

    def slopes(self) -> Estimate:
        """(values, unknowns), weighted."""
        names = list(self._unknowns.guess)
        parts = []
        for anchor in self.anchors:
            found = anchor.derivatives(names, rough=True).values()
            columns = ([x.reshape(len(x), -1) for x in each] for each in zip(*found, strict=True))
            parts.append(Estimate._make(torch.cat(each, 1) for each in columns))
        return Estimate._make(self.weights[:, None] * each for each in self._joined(parts))

    def __call__(self, vector: np.ndarray) -> np.ndarray:
        parameters = self._unknowns.parameters(vector)
        try:
            self._tried = [self._anchor_at(parameters | given, at) for _, at, given in self._groups]
        except (InputError, TrainingError):
            if not self.anchors:
                raise
            return np.full(len(self.observed), np.inf)  # SciPy then takes a shorter step.
        values = self._joined([anchor.values for anchor in self._tried]).value
        misses = self.weights * (values - self.observed)
        self._solves += 1
        status = f"misses of {float(misses.square().mean().sqrt()):.3g}"
        self._progress.update("fitting, step", self._solves, _MOST_SOLVES, status)
        return misses.numpy()

    def jacobian(self, vector: np.ndarray) -> np.ndarray:
        """At the vector of the last call."""
        self.vector = vector.copy()
        self.anchors = self._tried
        slopes = self.slopes().value.nan_to_num(0, 0, 0).numpy()
        if self._is_settled(slopes):
            raise _Settled
        return slopes

    def _is_settled(self, slopes: np.ndarray) -> bool:
        from scipy import optimize  # It takes a while to import.

        value, error = self.values()
        misses = (self.weights * (value - self.observed)).numpy()
        unknowns = self._unknowns
        norms = np.linalg.norm(slopes, axis=0).clip(1e-300)
        room = ((side - self.vector) * norms for side in (unknowns.low, unknowns.high))
        step = optimize.lsq_linear(slopes / norms, -misses, tuple(room), method="bvls").x
        gain = slopes / norms @ step
        scatter = np.linalg.norm(misses + gain) / len(misses) ** 0.5
        noise = float((self.weights * error).norm()) * (len(step) / len(misses)) ** 0.5
        return bool(np.linalg.norm(gain) <= max(_SETTLED * scatter, noise))


def _doubts(unknowns: _Unknowns, vector: np.ndarray, errors: np.ndarray) -> list[str]:
    width = unknowns.high - unknowns.low
    scale = np.where(np.isfinite(width), width / 2, np.maximum(abs(vector), abs(unknowns.first)))
    margin = np.minimum(vector - unknowns.low, unknowns.high - vector)
    sentences = {
        "The observations do not determine {}. Fix it, or observe something else.": ~(
            errors <= _VAGUE * scale
        ),
        "{} lies on a bound, so the best fit may be beyond it.": margin <= _ON_BOUND * scale,
    }
    return [
        sentence.format(name if part.all() else f"{name} at {part.nonzero().squeeze(1).tolist()}")
        for sentence, mask in sentences.items()
        for name, part in unknowns.split(mask).items()
        if part.any()
    ]


def fit_parameters(
    make: Maker,
    solve: Solve,
    observations: Any,
    guess: Mapping[str, Any],
    bounds: Mapping[str, Any],
    shown: bool,
) -> Fit:
    from scipy import optimize  # It takes a while to import.

    unknowns = _Unknowns(guess, bounds)
    data = read_observations(observations, make, unknowns.guess)
    progress = Progress(shown)
    misses = _Misses(
        functools.partial(Anchor, make, solve, value_aim=_VALUE_AIM), unknowns, data, progress
    )
    doubts = []
    try:
        result = optimize.least_squares(
            misses,
            unknowns.first,
            misses.jacobian,
            (unknowns.low, unknowns.high),
            x_scale="jac",
            ftol=None,
            xtol=1e-5,
            gtol=None,
            max_nfev=_MOST_SOLVES,
        )
        if not result.success:
            doubts.append(
                f"The fit had not settled after {_MOST_SOLVES} steps. Fit again from here."
            )
    except _Settled:
        pass
    finally:
        progress.close()
    value, error = misses.values()
    residuals = value - misses.observed
    counted = misses.weights > 0
    slopes = Estimate._make(each[counted] for each in misses.slopes())
    weighted = Estimate(*((misses.weights * each)[counted] for each in (residuals, error)))
    errors = standard_errors(slopes, weighted).numpy()
    doubts += _doubts(unknowns, misses.vector, errors)
    doubts += dict.fromkeys(doubt for anchor in misses.anchors for doubt in anchor.doubts)
    return Fit(
        unknowns.parameters(misses.vector), unknowns.parameters(errors), residuals, doubts, data
    )
