"""Paths that are walked forward once, and then visited backward with little memory."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ... import ops
from ...paths.stepper import Stepper
from ...spreading import GOLDEN
from ..sweep.schedule import TimeStep

_STORED = 2**24  # coordinates, up to which every time's points are kept
# Where the solution steers the paths, an earlier guess steers these. Each then has its own multiple
# of the noise, with a logarithm of up to this size, so that they also cover where it was wrong.
_NOISE_SPREAD = 0.7
_NEARBY = 1 / 16  # of the horizon: noise for so long scatters starts that were given as points
# A control may draw paths together, or there may be no noise. So they get noise of their own, which
# over the horizon is this share of their spread.
_JITTER = 0.15
_SOME = 256  # paths on which that spread is measured
_MIXED = 4  # With a control, one path in so many is taken at another time.
_SHIFT = 0.3  # It is shifted by up to this share of the steps.
# A path has run away if its coordinates are so many times as large as on earlier paths, in the root
# mean square.
_FAR = 5.0


def _stride(steps: int, coordinates: int) -> int:
    """The steps between two times whose points are kept."""
    return 1 if steps * coordinates <= _STORED else math.ceil(steps**0.5)


def times_held(steps: int, coordinates: int) -> int:
    """For how many times at most `Paths` holds points, if one time has so many coordinates."""
    stride = _stride(steps, coordinates)
    return steps // stride + stride + 1


class Extent(NamedTuple):
    """The mean and the spread of each coordinate, over paths and times."""

    mean: Tensor
    spread: Tensor

    @staticmethod
    def of(x: Tensor) -> "Extent":
        return Extent(x.double().mean(0).to(x), x.double().std(0).to(x))

    def is_far(self, x: Tensor) -> Tensor:
        """(n, 1): which paths have run away, as they may under a poor control.

        They would spoil the fit, so they begin again at their starts. That does no harm, since a
        label with a control spans a single step.
        """
        sizes = ((x - self.mean) / (self.spread + self.mean.abs())).nan_to_num(0, 0, 0)
        return sizes.square().mean(1, keepdim=True) > _FAR**2


class Paths:
    """Beyond a size, it keeps the points of every √N-th time, and walks again from those.

    The noise is a function of its key, so the second walk is the same as the first.
    """

    def __init__(
        self,
        stepper: Stepper,
        spans: list[TimeStep],
        count: int,
        key: ops.Key,
        known: Extent | None,
    ) -> None:
        """With a control, `known` is where earlier paths went."""
        self.stepper = stepper
        self.spans = spans
        self.key = key._replace(paths=count)
        self._known = known
        self.starts = x = self._starts(count)
        self._noise_factor = None
        if stepper.equation.steered:
            # A control in the diffusion answers more noise with more risk, which compounds.
            self._noise_factor = (
                (_NOISE_SPREAD / 3 if stepper.equation.steers_noise else _NOISE_SPREAD)
                * ops.noise(x, 1, self.key._replace(first_step=2**23 + 1)).tanh()
            ).exp()
        stride = _stride(len(spans), x.numel())
        self._points = {0: x}
        self._shifted = x.new_empty(len(spans) * (known is not None), *x[::_MIXED].shape)
        for span in spans:
            if known is not None:
                self._shifted[span.number] = x[::_MIXED]
            x = self._next(span, x)
            if (span.number + 1) % stride == 0 or span is spans[-1]:
                self._points[span.number + 1] = x

    def _starts(self, count: int) -> Tensor:
        equation = self.stepper.equation
        key = self.key._replace(first_step=2**23)
        x = equation.start.draw(count, count, key)
        if equation.start.points is None:
            return x
        h = min(_NEARBY * equation.horizon, self.spans[0].h)
        return self._jitter(self.stepper.diffuse(x, h, key), equation.horizon / 4, key)

    def _jitter(self, x: Tensor, h: float, key: ops.Key) -> Tensor:
        """x with extra noise for a time h, if there is a control. No coordinate changes its sign by
        it, since prices and rates must keep theirs."""
        if self._known is None:
            return x
        equation = self.stepper.equation
        key = key._replace(first_path=2**30)
        size = _JITTER * (h / equation.horizon) ** 0.5 * self._known.spread
        y = torch.addcmul(x, size, ops.noise(x, x.shape[1], key))
        return equation.confine(torch.where(x * y < 0, x, y))

    def extent(self) -> Extent:
        return Extent.of(torch.cat([x[:_SOME] for x in self._points.values()]))

    def mixed(self, number: int) -> Tensor:
        """The points of `at`, with some of them taken from an earlier or a later time.

        A better control may take paths to the same places sooner or later than this one.
        """
        x = self.at(number)
        times, count, _ = self._shifted.shape
        rows = torch.arange(count, device=x.device)
        shifts = ((rows * GOLDEN % 1 - 0.5) * (2 * _SHIFT * times)).round().long()
        return x.index_copy(
            0, rows * _MIXED, self._shifted[(number + shifts).clamp(0, times - 1), rows]
        )

    def noise(self, span: TimeStep) -> ops.Key:
        return self.key._replace(first_step=span.number)

    def arriving(self, span: TimeStep) -> Tensor:
        """The points at the span's end, before any events there."""
        if span.date is None:
            return self.at(span.number + 1)
        return self._step(span, self.at(span.number))

    def _next(self, span: TimeStep, x: Tensor) -> Tensor:
        y = self._step(span, x)
        return y if span.date is None else span.date.passed(y).x

    def _step(self, span: TimeStep, x: Tensor) -> Tensor:
        stepper = self.stepper.with_step(span.h)
        point = stepper.steer(stepper.equation.full(len(x), span.t), x)
        noise: ops.Key | Tensor = self.noise(span)
        if self._noise_factor is not None:
            noise = ops.noise(x, stepper.equation.dynamics.diffusion.noise_dim, self.noise(span))
            noise *= self._noise_factor
        y = stepper.land(point, stepper.advance(point, noise), self.noise(span), self.starts).x[0]
        y = self._jitter(y, span.h, self.noise(span))
        if self._known is not None:
            y = torch.where(self._known.is_far(y), self.starts, y)
        if (ruin := stepper.equation.singular.ruin) is not None:
            y = torch.where(ruin.reached(y), self.starts, y)
        return torch.where(y.sum(1, keepdim=True).isfinite(), y, x)

    def at(self, number: int) -> Tensor:
        """The points after so many steps. Those of later times are forgotten."""
        self._points = {k: x for k, x in self._points.items() if k <= number}
        for span in self.spans[max(self._points) : number]:
            self._points[span.number + 1] = self._next(span, self._points[span.number])
        return self._points[number]
