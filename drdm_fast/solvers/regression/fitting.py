"""One pass from the horizon to t = 0, with a fit at each time."""

import torch
from torch import Tensor, nn

from ... import ops
from ...errors import TrainingError
from ...linalg import ridge_solve
from ...paths.guide import differentiate
from ..base import Task
from ..sweep.backward import Given, Slice, Terminal, apply_exercise, at_end, backward
from ..sweep.schedule import Schedule, TimeStep
from .control_variate import ControlVariate
from .controls import Controls
from .design import outermost
from .feature_search import FeatureSearch
from .fits import Fit, Slices
from .labels import Aids, Labels, label
from .logarithms import Logarithms, best_kind, compact_kind
from .paths import Paths
from .units import Effort, fit_units, refit

_BLOCK = 2**17  # coordinates that are labelled at a time, so that they stay in the cache
_FIRST = Effort(2**18, 8)  # for the fit at t = 0, which gives the answer
_LATER = Effort(2048, 2)  # for a later fit, which mainly removes noise from earlier samples
_STEERING = Effort(8192, 4)  # for a later fit that a control follows
_PROBES = 16  # pairs of last steps from each point if g jumps, since those hold most of the noise
_EVENT_PROBES = 4  # the same for steps that end on an event
_PER_COORDINATE = 16  # paths for each coordinate, from which a plane is fitted to the values
_FITS_PER_CHOICE = 3  # fits, after which the logarithms are chosen anew
_OUTERMOST = 8  # paths at each end of a feature, which are too few to trust its units
# A later fit's features are kept until they miss so many times as much, in the mean square, as they
# did when they were found.
_STALE = 2.0
_SPARSE_DATES = 16  # From so many dates on, v is taken to be continuous across them.


class NotFinite(TrainingError):
    """A pass gave labels or a fit that were not finite."""


def rows_at_a_time(x: Tensor) -> int:
    return max(16, ops.chunk_size(_BLOCK, x.device) // x.shape[1])


def _trend(x: Tensor, values: Tensor) -> Tensor:
    """(1, d): the gradient of the plane that is nearest the values."""
    spread = x.std(0).clamp(min=1e-30)
    z = ((x - x.mean(0)) / spread).double()
    right = z.T @ (values - values.mean()).double()
    return ridge_solve(z.T @ z, right, 1e-6 * len(z)).T.to(x) / spread


def _miss(fit: Fit, x: Tensor, labels: Labels) -> Labels:
    value, gradient = fit.value_and_gradient(x)
    return Labels(labels.values - value, labels.gradients - gradient)


class Fitting:
    """One pass. It fits each time's values on the given paths, from the horizon back to t = 0."""

    def __init__(self, task: Task, schedule: Schedule, paths: Paths, refits: bool) -> None:
        """With `refits`, a step keeps the later time's features for as long as they serve."""
        self.equation = task.equation
        self.traits = task.pilot.traits
        self.schedule = schedule
        equation = self.equation
        traits = self.traits
        self.paths = paths
        self.stepper = paths.stepper
        self.key = paths.key
        self.controls = (
            Controls(equation, schedule, paths.extent().spread) if equation.control_dim else None
        )
        self.search = FeatureSearch(equation, traits)
        self.missed: Labels | None = None
        self._latest: Fit | None = None  # of the value at the end of the next step
        self._fits, self._kind = 0, (False, False)  # so far, and the logarithms that they take
        self._refits = refits
        self._usual_miss: Tensor | None = None  # of the last fit whose features were searched for
        self._compares_halves = len(task.starts) > 1
        self.halves: list[Fit] = []  # at t = 0, each from half of the paths

    def _fit(self, x: Tensor, labels: Labels, number: int) -> Fit:
        if self.controls and 2 * int((finite := labels.values[:, 0].isfinite()).sum()) > len(x):
            # A poor control may lead some paths to where the costs are undefined.
            x = x[finite]
            labels = Labels(*(column[finite] for column in labels))
        if not labels.values.sum().isfinite():
            raise NotFinite("the labels were not finite")
        key = self.key._replace(first_step=2**22 + number)
        later = _STEERING if self.controls else _LATER
        effort = later if number else _FIRST
        try:
            if self.controls or self.equation.perpetual:
                return self._logarithmic_fit(x, labels, effort, key)
            return self._plain_fit(x, labels, 0, effort, key)
        except torch.linalg.LinAlgError as error:
            raise NotFinite(str(error)) from error

    def _plain_fit(
        self, x: Tensor, labels: Labels, sense: int, effort: Effort, key: ops.Key
    ) -> Fit:
        hints = labels.gradients
        known = self.traits.differentiable
        # Gradients along paths miss what jumps add, so their mean is taken from the values.
        if not known and self.equation.jumps is not None and _PER_COORDINATE * x.shape[1] < len(x):
            hints = hints + _trend(x, labels.values) - hints.mean(0)
        features = self.search(x, hints, sense)
        gradients = labels.gradients if known else None
        return fit_units(features, x, labels.values, gradients, self._latest, effort, key)

    def _logarithmic_fit(self, x: Tensor, labels: Labels, effort: Effort, key: ops.Key) -> Fit:
        """A fit that may take the logarithms of x or of v.

        It serves a control, which follows the fit's derivatives and would exploit its errors, and
        an infinite horizon, whose paths spread over orders of magnitude.
        """
        if self._fits < _FITS_PER_CHOICE or self._fits % _FITS_PER_CHOICE == 0:
            self._kind = (best_kind if self.controls else compact_kind)(self.search, x, labels)
        logarithms = Logarithms.of(x, labels.values, *self._kind)
        self._fits = self._fits + 1
        y, labels = logarithms(x, labels)
        sense = self.equation.sense * int(logarithms.sign.prod()) if self.controls else 0
        logarithms.give_to(fit := self._plain_fit(y, labels, sense, effort, key))
        if sense and len(fit.bias):
            guard = y.new_tensor([sense, float(labels.values.median())])
            fit.hold(limits=outermost(fit.standardise(y), _OUTERMOST), guard=guard)
        return fit

    def _labels(self, later: Slice, span: TimeStep, x: Tensor) -> Labels:
        size = rows_at_a_time(x)
        key = self.paths.noise(span)
        parts = []
        jumps = isinstance(later, Given) and not self.traits.differentiable
        probes = 1 if not jumps else _PROBES if isinstance(later, Terminal) else _EVENT_PROBES
        stepper = self.stepper.with_step(span.h)
        fit = self._latest
        control_variate = (
            None if fit is None or any(self._kind) else ControlVariate.of(fit, stepper, span.t, x)
        )
        for first in range(0, len(x), size):
            rows = slice(first, first + size)
            own = key._replace(first_path=first)
            # Of several steps from one point, only the first is the path's own. It alone knows the
            # later fit's miss, so it carries that for all of them.
            missed = self.missed and Labels(*(probes * c[rows] for c in self.missed))
            keys = [own._replace(first_step=own.first_step + (k << 16)) for k in range(probes)]
            aids = [Aids(missed if each == own else None, control_variate, jumps) for each in keys]
            samples = [
                label(self.stepper, later, span, x[rows], *pair)
                for pair in zip(keys, aids, strict=True)
            ]
            parts.append([sum(c) / len(c) if jumps else c[0] for c in zip(*samples, strict=True)])
        return Labels(*map(torch.cat, zip(*parts, strict=True)))

    def _controlled_labels(
        self, controls: Controls, later: Slice, span: TimeStep
    ) -> tuple[Tensor, Labels]:
        ends = self.paths.arriving(span)
        x = self.paths.mixed(span.number)
        fit = self._latest
        assert fit is not None
        if not self.traits.differentiable and isinstance(later, Given):
            later = fit  # A jump has no slope, but the fit to it does.
        control_variate = None
        key = self.paths.noise(span)._replace(first_path=2**29)
        if not (any(self._kind) or self.equation.steers_noise):
            control_variate = ControlVariate.of(fit, self.stepper.with_step(span.h), span.t, x)
        return controls.labels(later, span, x, ends, key, control_variate)

    def earlier(self, later: Slice, span: TimeStep) -> Fit:
        if self.controls is None:
            labels = self._labels(later, span, x := self.paths.at(span.number))
        else:
            x, labels = self._controlled_labels(self.controls, later, span)
        return self.fit_to(x, labels, span)

    def fit_to(self, x: Tensor, labels: Labels, span: TimeStep) -> Fit:
        """The fit at the span's beginning."""
        if span.number and (fit := self._refit(x, labels)) is not None:
            return fit
        fit = self._fit(x, labels, span.number)
        if not span.number:
            halves = slice(len(x) // 2), slice(len(x) // 2, None)
            for rows in halves if self._compares_halves else ():
                self.halves.append(self._fit(x[rows], Labels(*(c[rows] for c in labels)), 0))
            return fit
        self._latest = fit
        # Where the new solution steers a step, that ends off the path, so the miss is of no use.
        if not self.equation.steered:
            self.missed = _miss(fit, x, labels)
            self._usual_miss = self.missed.values.square().mean() if self._refits else None
        return fit

    def _refit(self, x: Tensor, labels: Labels) -> Fit | None:
        """The later fit with new coefficients, if its features still serve. That takes a few large
        operations, and the host reads one number."""
        if self._usual_miss is None or self._latest is None:
            return None
        fit = refit(self._latest, x, labels.values)
        missed = _miss(fit, x, labels)
        if not missed.values.square().mean() <= _STALE * self._usual_miss:
            return None
        self._latest = fit
        self.missed = missed
        return fit

    def _before(self, later: Slice, span: TimeStep) -> Fit:
        """The value just before the span's end, where the data, events or an exercise give it."""
        x = self.paths.arriving(span)
        later = at_end(self.equation, later, span)

        def value(y: Tensor) -> Tensor:
            t = self.equation.full(len(y), span.t + span.h)
            held = later.value(y)
            return apply_exercise(self.equation, t, y, held)[0] if span.exercise else held

        self._usual_miss = None
        self._latest = self._fit(x, Labels(*differentiate(value, x)), span.number + 1)
        return self._latest

    def closing(self) -> Fit:
        """The fit at the horizon, which is the first to be made."""
        return self._before(Terminal(self.equation), self.schedule.spans[-1])

    def run(self) -> Slices:
        spans = self.schedule.spans
        sparse = len(self.schedule.dates) < _SPARSE_DATES
        times = [self.equation.horizon]
        fits = [self.closing()]
        for span, fit in backward(self.equation, self, self.schedule):
            times = [span.t, *times]
            fits = [fit, *fits]
            if (sparse and span.t in self.schedule.dates) or span.t in self.schedule.events:
                times = [span.t, *times]
                fits = [self._before(fit, spans[span.number - 1]), *fits]
        return self.slices(times, fits)

    def slices(self, times: list[float], fits: list[Fit]) -> Slices:
        slices = Slices().to(self.paths.starts)
        x = self.paths.starts
        values = fits[0].value(x)
        slices.fits = nn.ModuleList(fits)
        slices.hold(
            times=x.new_tensor(times, dtype=torch.float64), marks=x.new_tensor(self.schedule.marks)
        )
        slices.hold(scale=(values.std() + 0.1 * values.abs().mean() + 1e-30).view(1, 1))
        return slices
