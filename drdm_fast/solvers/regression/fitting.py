"""One pass from the horizon to t = 0, with a fit at each time."""

import torch
from torch import Tensor, nn

from ... import ops
from ...errors import TrainingError
from ...paths.guide import slope_of
from ..sweep.backward import Given, Slice, Terminal, at_end, backward, exercised, is_steered
from ..sweep.outcome import Task
from ..sweep.schedule import Schedule, Span
from .control_variate import Bends
from .controls import Controls
from .design import outermost
from .feature_search import Summariser
from .fits import Fit, Slices
from .labels import Aids, Labels, label
from .logarithms import Chart, best_kind, compact_kind
from .paths import Paths
from .units import Effort, fit_units

_BLOCK = 2**17  # coordinates that are labelled at a time, so that they stay in the cache
_FIRST = Effort(2**18, 8)  # for the fit at t = 0, which gives the answer
_LATER = Effort(2048, 2)  # for a later fit, which mainly removes noise from earlier samples
_STEERING = Effort(8192, 4)  # for a later fit that a control follows
_PROBES = 16  # pairs of last steps from each point if g jumps, since those hold most of the noise
_EVENT_PROBES = 4  # the same for steps that end on an event
_PER_COORDINATE = 16  # paths for each coordinate, from which a plane is fitted to the values
_RECHART = 3  # fits, after which the logarithms are chosen anew
_OUTERMOST = 8  # paths at each end of a summary, which are too few to trust its units
_SPARSE_DATES = 16  # From so many dates on, v is taken to be continuous across them.


class NotFinite(TrainingError):
    """A pass gave labels or a fit that were not finite."""


def _trend(x: Tensor, values: Tensor) -> Tensor:
    """(1, d): the gradient of the plane that is nearest the values."""
    spread = x.std(0).clamp(min=1e-30)
    z = ((x - x.mean(0)) / spread).double()
    gram = z.T @ z + 1e-6 * len(z) * torch.eye(z.shape[1]).to(z)
    return torch.linalg.solve(gram, z.T @ (values - values.mean()).double()).T.to(x) / spread


class Fitting:
    """One pass. It fits each time's values on the given paths, from the horizon back to t = 0."""

    def __init__(self, task: Task, schedule: Schedule, paths: Paths) -> None:
        self.equation, self.traits, self.schedule = task.equation, task.pilot.traits, schedule
        equation, traits = self.equation, self.traits
        self.paths, self.stepper, self.key = paths, paths.stepper, paths.key
        self.controls = (
            Controls(equation, schedule, paths.extent().spread) if equation.control_dim else None
        )
        self.summariser = Summariser(equation, traits)
        self._missed: Labels | None = None
        self._latest: Fit | None = None  # of the value at the end of the next step
        self._fits, self._kind = 0, (False, False)  # so far, and the logarithms that they take
        self._compares_halves = len(task.starts) > 1
        self.halves: list[Fit] = []  # at t = 0, each from half of the paths

    def _fit(self, x: Tensor, labels: Labels, number: int) -> Fit:
        if self.controls and 2 * int((finite := labels.values[:, 0].isfinite()).sum()) > len(x):
            # A poor control may lead some paths to where the costs are undefined.
            x, labels = x[finite], Labels(*(column[finite] for column in labels))
        if not labels.values.sum().isfinite():
            raise NotFinite("the labels were not finite")
        key, later = (
            self.key._replace(first_step=2**22 + number),
            _STEERING if self.controls else _LATER,
        )
        effort = later if number else _FIRST
        try:
            if self.controls or self.equation.endless:
                return self._charted_fit(x, labels, effort, key)
            return self._plain_fit(x, labels, 0, effort, key)
        except torch.linalg.LinAlgError as error:
            raise NotFinite(str(error)) from error

    def _plain_fit(
        self, x: Tensor, labels: Labels, sense: int, effort: Effort, key: ops.Key
    ) -> Fit:
        hints, known = labels.slopes, self.traits.differentiable
        # Gradients along paths miss what jumps add, so their mean is taken from the values.
        if not known and self.equation.jumps is not None and _PER_COORDINATE * x.shape[1] < len(x):
            hints = hints + _trend(x, labels.values) - hints.mean(0)
        summaries = self.summariser(x, hints, sense)
        slopes = labels.slopes if known else None
        return fit_units(summaries, x, labels.values, slopes, self._latest, effort, key)

    def _charted_fit(self, x: Tensor, labels: Labels, effort: Effort, key: ops.Key) -> Fit:
        """A fit that may take the logarithms of x or of v.

        It serves a control, which follows the fit's derivatives and would exploit its errors, and
        an infinite horizon, whose paths spread over orders of magnitude.
        """
        if self._fits < _RECHART or self._fits % _RECHART == 0:
            self._kind = (best_kind if self.controls else compact_kind)(self.summariser, x, labels)
        chart, self._fits = Chart.of(x, labels.values, *self._kind), self._fits + 1
        y, labels = chart(x, labels)
        sense = self.equation.sense * int(chart.sign.prod()) if self.controls else 0
        chart.give_to(fit := self._plain_fit(y, labels, sense, effort, key))
        if sense and len(fit.bias):
            guard = y.new_tensor([sense, float(labels.values.median())])
            fit.hold(limits=outermost(fit.standardised(y), _OUTERMOST), guard=guard)
        return fit

    def _labels(self, later: Slice, span: Span, x: Tensor) -> Labels:
        size = max(16, ops.chunk_size(_BLOCK, x.device) // x.shape[1])
        key, parts = self.paths.noise(span), []
        jumps = isinstance(later, Given) and not self.traits.differentiable
        probes = 1 if not jumps else _PROBES if isinstance(later, Terminal) else _EVENT_PROBES
        stepper, fit = self.stepper.with_step(span.h), self._latest
        bends = None if fit is None or any(self._kind) else Bends.of(fit, stepper, span.t, x)
        for first in range(0, len(x), size):
            rows, own = slice(first, first + size), key._replace(first_path=first)
            # Of several steps from one point, only the first is the path's own. It alone knows the
            # later fit's miss, so it carries that for all of them.
            missed = self._missed and Labels(*(probes * c[rows] for c in self._missed))
            keys = [own._replace(first_step=own.first_step + (k << 16)) for k in range(probes)]
            aids = [Aids(missed if each == own else None, bends, jumps) for each in keys]
            found = [
                label(self.stepper, later, span, x[rows], *pair)
                for pair in zip(keys, aids, strict=True)
            ]
            parts.append([sum(c) / len(c) if jumps else c[0] for c in zip(*found, strict=True)])
        return Labels(*map(torch.cat, zip(*parts, strict=True)))

    def _controlled(self, controls: Controls, later: Slice, span: Span) -> tuple[Tensor, Labels]:
        ends, x, fit = self.paths.arriving(span), self.paths.mixed(span.number), self._latest
        assert fit is not None
        if not self.traits.differentiable and isinstance(later, Given):
            later = fit  # A jump has no slope, but the fit to it does.
        bends, key = None, self.paths.noise(span)._replace(first_path=2**29)
        if not (any(self._kind) or self.equation.steers_noise):
            bends = Bends.of(fit, self.stepper.with_step(span.h), span.t, x)
        return controls.labels(later, span, x, ends, key, bends)

    def earlier(self, later: Slice, span: Span) -> Fit:
        if self.controls is None:
            labels = self._labels(later, span, x := self.paths.at(span.number))
        else:
            x, labels = self._controlled(self.controls, later, span)
        fit = self._fit(x, labels, span.number)
        if not span.number:
            halves = slice(len(x) // 2), slice(len(x) // 2, None)
            for rows in halves if self._compares_halves else ():
                self.halves.append(self._fit(x[rows], Labels(*(c[rows] for c in labels)), 0))
            return fit
        self._latest = fit
        # Where the new solution steers a step, that ends off the path, so the miss is of no use.
        if not is_steered(self.equation):
            value, slope = fit.value_and_slope(x)
            self._missed = Labels(labels.values - value, labels.slopes - slope)
        return fit

    def _before(self, later: Slice, span: Span) -> Fit:
        """The value just before the span's end, where the data, events or an exercise give it."""
        x, later = self.paths.arriving(span), at_end(self.equation, later, span)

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
            if (sparse and span.t in self.schedule.dates) or span.t in self.schedule.events:
                times, fits = [span.t, *times], [self._before(fit, spans[span.number - 1]), *fits]
        found, x = Slices().to(self.paths.starts), self.paths.starts
        values = fits[0].value(x)
        found.fits = nn.ModuleList(fits)
        found.hold(
            times=x.new_tensor(times, dtype=torch.float64), marks=x.new_tensor(self.schedule.marks)
        )
        found.hold(scale=(values.std() + 0.1 * values.abs().mean() + 1e-30).view(1, 1))
        return found
