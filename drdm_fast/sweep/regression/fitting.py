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
from .bends import Bends
from .labels import Aids, Labels, label
from .paths import Paths
from .summaries import Summariser
from .units import Effort, fit_units

_BLOCK = 2**17  # coordinates that are labelled at a time, so that they stay in the cache
_FIRST, _LATER = Effort(2**18, 8), Effort(2048, 2)  # A fit after t = 0 mainly removes noise.
_PROBES = 16  # pairs of last steps from each point, since those onto a jump hold most of the noise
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
        self._latest: Fit | None = None  # of the value at the end of the next step
        self._compares_halves = len(task.starts) > 1
        self.halves: list[Fit] = []  # at t = 0, each from half of the paths

    def _fit(self, x: Tensor, labels: Labels, number: int) -> Fit:
        if not labels.values.sum().isfinite():
            raise NotFinite("the labels were not finite")
        key, effort = self.key._replace(first_step=2**22 + number), _LATER if number else _FIRST
        slopes = labels.slopes if self.traits.differentiable else None
        try:
            summaries = self.summariser(x, labels.slopes)
            return fit_units(summaries, x, labels.values, slopes, self._latest, effort, key)
        except torch.linalg.LinAlgError as error:
            raise NotFinite(str(error)) from error

    def _labels(self, later: Slice, span: Span, x: Tensor) -> Labels:
        size, key, parts = max(16, _BLOCK // x.shape[1]), self.paths.noise(span), []
        jumps = isinstance(later, Terminal) and not self.traits.differentiable
        stepper, fit = self.stepper.with_step(span.h), self._latest
        bends = None if fit is None else Bends.of(fit, stepper, span.t, x)
        for first in range(0, len(x), size):
            rows, own = slice(first, first + size), key._replace(first_path=first)
            aids = Aids(self._missed and Labels(*(c[rows] for c in self._missed)), bends, jumps)
            keys = (
                own._replace(first_step=own.first_step + k) for k in range(_PROBES if jumps else 1)
            )
            found = [label(self.stepper, later, span, x[rows], each, aids) for each in keys]
            parts.append([sum(c) / len(c) if jumps else c[0] for c in zip(*found, strict=True)])
        return Labels(*map(torch.cat, zip(*parts, strict=True)))

    def earlier(self, later: Slice, span: Span) -> Fit:
        x = self.paths.at(span.number)
        labels = self._labels(later, span, x)
        fit = self._fit(x, labels, span.number)
        if not span.number:
            halves = slice(len(x) // 2), slice(len(x) // 2, None)
            for rows in halves if self._compares_halves else ():
                self.halves.append(self._fit(x[rows], Labels(*(c[rows] for c in labels)), 0))
            return fit
        self._latest = fit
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

        self._latest = self._fit(x, Labels(*slope_of(value, x)), span.number + 1)
        return self._latest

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
