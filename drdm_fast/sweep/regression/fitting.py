"""One pass from the horizon to t = 0, with a fit at each time."""

import torch
from torch import Tensor, nn

from ... import ops
from ...errors import TrainingError
from ...networks.swept.slices import Fit, Slices
from ...paths.guide import Guide, slope_of
from ...paths.stepper import Stepper
from ..backward import Slice, Terminal, backward, exercised, is_steered
from ..outcome import Task
from ..schedule import Schedule, Span
from .labels import Labels, label
from .paths import Paths
from .summaries import Summariser
from .units import fit_units

_BLOCK = 2**17  # coordinates that are labelled at a time, so that they stay in the cache
_CHOOSING = 2048  # paths that choose the units at a later time, which only removes noise
_SPARSE_DATES = 16  # From so many dates on, v is taken to be continuous across them.


class NotFinite(TrainingError):
    """A pass gave labels or a fit that were not finite."""


class Fitting:
    """Holds each time's values as a fit on paths that the guide has steered."""

    def __init__(self, task: Task, guide: Guide, schedule: Schedule, count: int, turn: int) -> None:
        self.equation, self.traits, self.schedule = task.equation, task.pilot.traits, schedule
        equation, traits = self.equation, self.traits
        self.stepper = Stepper(
            equation,
            guide,
            0.0,
            midpoint=True,
            corrector=traits.drift_varies,
            second_order=traits.diffusion_separable,
            edge=equation.edge,
        )
        self.key = ops.Key(task.seed, ops.Purpose.SWEEP, 2 + turn)
        self.paths = Paths(self.stepper, schedule.spans, count, self.key)
        self.summariser = Summariser(equation, traits)
        self._missed: Labels | None = None
        self._compares_halves = len(task.starts) > 1
        self.halves: list[Fit] = []  # at t = 0, each from half of the paths

    def _fit(self, x: Tensor, labels: Labels, number: int, trusted: bool) -> Fit:
        if not labels.values.sum().isfinite():
            raise NotFinite("the labels were not finite")
        key = self.key._replace(first_step=2**22 + number)
        try:
            summaries = self.summariser(x, labels.slopes)
            slopes, rows = labels.slopes if trusted else None, _CHOOSING if number else len(x)
            return fit_units(summaries, x, labels.values, slopes, rows, key)
        except torch.linalg.LinAlgError as error:
            raise NotFinite(str(error)) from error

    def _labels(self, later: Slice, span: Span, x: Tensor) -> Labels:
        size, key, parts = max(16, _BLOCK // x.shape[1]), self.paths.noise(span), []
        jumps = isinstance(later, Terminal) and not self.traits.differentiable
        for first in range(0, len(x), size):
            rows, own = slice(first, first + size), key._replace(first_path=first)
            missed = self._missed and Labels(*(part[rows] for part in self._missed))
            parts.append(label(self.stepper, later, span, x[rows], own, missed, jumps))
        return Labels(*map(torch.cat, zip(*parts, strict=True)))

    def earlier(self, later: Slice, span: Span) -> Fit:
        x = self.paths.at(span.number)
        labels = self._labels(later, span, x)
        fit = self._fit(x, labels, span.number, self.traits.differentiable)
        if not span.number:
            if self._compares_halves:
                half, trusted = len(x) // 2, self.traits.differentiable
                for rows in slice(half), slice(half, None):
                    part = Labels(*(column[rows] for column in labels))
                    self.halves.append(self._fit(x[rows], part, 0, trusted))
            return fit
        # A step that follows the new solution leaves the path, and what was missed on it.
        if not is_steered(self.equation):
            value, slope = fit.value_and_slope(x)
            self._missed = Labels(labels.values - value, labels.slopes - slope)
        return fit

    def _before(self, later: Slice, span: Span) -> Fit:
        """The value just before the span's end, where the data or an exercise give it."""
        x = self.paths.at(span.number + 1)

        def value(y: Tensor) -> Tensor:
            t, held = self.equation.full(len(y), span.t + span.h), later.value(y)
            return exercised(self.equation, t, y, held)[0] if span.exercise else held

        labels = Labels(*slope_of(value, x))
        return self._fit(x, labels, span.number + 1, self.traits.differentiable)

    def run(self) -> Slices:
        spans, sparse = self.schedule.spans, len(self.schedule.dates) < _SPARSE_DATES
        times = [self.equation.horizon]
        fits = [self._before(Terminal(self.equation), spans[-1])]
        for span, fit in backward(self.equation, self, self.schedule):
            times, fits = [span.t, *times], [fit, *fits]
            if sparse and span.t in self.schedule.dates:
                times, fits = [span.t, *times], [self._before(fit, spans[span.number - 1]), *fits]
        found, x = Slices().to(self.paths.starts), self.paths.starts
        values = fits[0].value(x)
        found.fits = nn.ModuleList(fits)
        found.hold(
            times=x.new_tensor(times, dtype=torch.float64), marks=x.new_tensor(self.schedule.marks)
        )
        found.hold(scale=(values.std() + 0.1 * values.abs().mean() + 1e-30).view(1, 1))
        return found
