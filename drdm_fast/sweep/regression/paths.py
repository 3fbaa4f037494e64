"""Paths that are walked forward once, and then visited backward with little memory."""

import math

import torch
from torch import Tensor

from ... import ops
from ...paths.stepper import Stepper
from ..backward import is_steered
from ..schedule import Span

_STORED = 2**24  # coordinates, up to which every time's points are kept
# Where the solution steers the paths, an earlier guess steers these. Each then has its own multiple
# of the noise, with a logarithm of up to this size, so that they also cover where it was wrong.
_HEAT = 0.7
_NEARBY = 1 / 16  # of the horizon: noise for so long scatters starts that were given as points


class Paths:
    """Beyond a size, it keeps the points of every √N-th time, and walks again from those.

    The noise is a function of its key, so the second walk is the same as the first.
    """

    def __init__(self, stepper: Stepper, spans: list[Span], count: int, key: ops.Key) -> None:
        self.stepper, self.spans, self.key = stepper, spans, key._replace(paths=count)
        self.starts = x = self._starts(count)
        self._heat = None
        if is_steered(stepper.equation):
            self._heat = (
                _HEAT * ops.noise(x, 1, self.key._replace(first_step=2**23 + 1)).tanh()
            ).exp()
        small = len(spans) * x.numel() <= _STORED
        self._stride = 1 if small else math.ceil(len(spans) ** 0.5)
        self._points = {0: x}
        for span in spans:
            x = self._next(span, x)
            if (span.number + 1) % self._stride == 0 or span is spans[-1]:
                self._points[span.number + 1] = x

    def _starts(self, count: int) -> Tensor:
        equation, key = self.stepper.equation, self.key._replace(first_step=2**23)
        x = equation.start.draw(count, count, key)
        if equation.start.points is None:
            return x
        # A fit at one point alone would say nothing of v's derivatives there.
        point, diffusion = (
            self.stepper.steer(equation.full(count, 0.0), x),
            equation.dynamics.diffusion,
        )
        xi = ops.noise(x, diffusion.noise_dim, key)
        shock = diffusion.times(point.t, x, point.t if point.a is None else point.a, xi)
        h = min(_NEARBY * equation.horizon, self.spans[0].h)
        return equation.confine(x + h**0.5 * shock)

    def noise(self, span: Span) -> ops.Key:
        return self.key._replace(first_step=span.number)

    def _next(self, span: Span, x: Tensor) -> Tensor:
        stepper = self.stepper.with_step(span.h)
        point = stepper.steer(stepper.equation.full(len(x), span.t), x)
        noise: ops.Key | Tensor = self.noise(span)
        if self._heat is not None:
            noise = ops.noise(x, stepper.equation.dynamics.diffusion.noise_dim, self.noise(span))
            noise *= self._heat
        y = stepper.land(point, stepper.advance(point, noise), self.starts).x[0]
        return torch.where(y.sum(1, keepdim=True).isfinite(), y, x)

    def at(self, number: int) -> Tensor:
        """The points after so many steps. Those of later times are forgotten."""
        self._points = {k: x for k, x in self._points.items() if k <= number}
        for span in self.spans[max(self._points) : number]:
            self._points[span.number + 1] = self._next(span, self._points[span.number])
        return self._points[number]
