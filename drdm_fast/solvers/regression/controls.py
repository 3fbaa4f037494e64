"""What a pass of least squares needs for a control: where its paths go, and the best u on them."""

import bisect
import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ... import ops
from ...control.fitting import Visit, rows_for
from ...control.greedy import Ahead, Greedy, terminal_of
from ...control.minimiser import Minimiser
from ...control.q_function import Later, QFunction
from ...paths.jumps import JumpNoise, sample_jumps
from ...problems.conditions import Landing
from ...problems.conditions.exercise import SAME_TIME
from ...problems.equation import Equation
from ..sweep.backward import Slice, Terminal, tangent
from ..sweep.schedule import Schedule, TimeStep
from .control_variate import ControlVariate
from .fits import Slices
from .labels import Labels
from .paths import Paths

_MARGIN = 0.1  # of the paths' range, by which a fit is trusted beyond them
_BEYOND = 3.0  # times the paths' spread over all times, by which a slope is trusted beyond them
_VISITS = 12  # evenly spaced times at which the control is stored, and more toward the horizon
# Labels whose control did not settle are left out only if this share of the others remains, and so
# many of them for each coordinate.
_SOME, _PER_COORDINATE = 0.25, 4
# New paths have strayed if their distance from the earlier paths' mean is above the first of these,
# or their spread below the second. Both are root mean squares, in units of the earlier paths'
# standard deviations.
_STRAYED, _SHRUNK = 1.5, 0.3


def _box(*clouds: Tensor) -> Tensor:
    low = torch.stack([x.amin(0) for x in clouds]).amin(0)
    high = torch.stack([x.amax(0) for x in clouds]).amax(0)
    margin = _MARGIN * (high - low) + 1e-3 * (low.abs() + high.abs())
    return torch.stack([low - margin, high + margin])


def _later(equation: Equation, later: Slice, x: Tensor) -> Later:
    if isinstance(later, Terminal):
        return terminal_of(equation, x)
    return lambda t, y: later.value_and_gradient(y)


@dataclass
class Controls:
    """Chooses the controls and gives the labels of one pass, from its last step to its first.

    Attributes:
        spread: (d,), of the paths over all times.
        boxes: by the number of the step, the box in which the value at its end is known.
        visits: the points and controls of some of the steps, earliest first.
    """

    equation: Equation
    schedule: Schedule
    spread: Tensor
    boxes: dict[int, Tensor] = field(default_factory=dict)
    visits: list[Visit] = field(default_factory=list)
    _minimiser: Minimiser = field(default_factory=Minimiser)
    _u: Tensor | None = None

    def _diffuse(self, t: Tensor, x: Tensor, h: float, xi: Tensor) -> Landing:
        """Where the points land after a time h of the noise ξ alone, with no drift."""
        diffusion = self.equation.dynamics.diffusion
        edge = self.equation.edge
        u = self.equation.neutral_control.expand(len(x), -1)
        one = torch.ones_like(t)[None]
        ends = (x + h**0.5 * diffusion.times(t + h / 2, x, u, xi))[None]
        if edge is None:
            return Landing(ends, one, 0 * one)
        return edge.land(t, x, h, ends, diffusion.spread(t, x, u), x.detach())

    def _best(self, q_function: QFunction) -> Tensor:
        guess = (
            self.equation.neutral_control.expand(len(q_function.x), -1)
            if self._u is None
            else self._u
        )
        self._u = self._minimiser(dataclasses.replace(q_function, x=q_function.x.detach()), guess)
        return self._u

    def _is_reliable(self, q_function: QFunction, y: Tensor) -> Tensor:
        """(n,): where the control has settled, and leads to a point y at which v̂ is known."""
        assert q_function.box is not None
        known = ((y >= q_function.box[0]) & (y <= q_function.box[1])).all(1)
        return known & ~self._minimiser.unsettled[:, 0]

    def _split(
        self, ahead: Later, span: TimeStep, x: Tensor, key: ops.Key
    ) -> tuple[Tensor, Tensor]:
        """Samples of the value at x, and which of them are `_is_reliable`, for noise that u does
        not scale.

        A step is half of the noise, the best move, and the other half. A sample is the mean of such
        a step and its mirror image.
        """
        equation = self.equation
        h = span.h
        q = self.equation.dynamics.diffusion.noise_dim
        t = equation.full(2 * len(x), span.t)
        total = ops.noise(x, q, key)
        apart = ops.noise(x, q, key._replace(first_path=key.first_path + len(x)))
        first, second = (torch.cat([xi, -xi]) / 2**0.5 for xi in (total + apart, total - apart))
        before = self._diffuse(t, x.repeat(2, 1), h / 2, first)
        q_function = QFunction(equation, ahead, t, before.x[0], h, self.boxes[span.number])
        y, paid, keep = q_function.move(self._best(q_function))
        after = self._diffuse(t + h / 2, equation.confine(y), h / 2, second)
        assert before.keep is not None and before.paid is not None
        assert after.keep is not None and after.paid is not None
        with torch.no_grad():
            value, gradient = ahead(t, after.x[0].detach())
        value = (after.paid + after.keep * tangent(value, gradient, after.x[0]))[0]
        value = before.paid + before.keep * (paid + (value if keep is None else keep * value))
        return value.view(2, -1, 1).mean(0), self._is_reliable(q_function, y).view(2, -1).all(0)

    def _with_jumps(
        self, span: TimeStep, x: Tensor, key: ops.Key
    ) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """x followed by the ends of two jumps from each point, and a function that averages the
        values at all of these by their chances."""
        jumps = self.equation.jumps
        t = self.equation.full(len(x), span.t + span.h / 2)
        if jumps is None:
            return x, lambda values: values
        chance, (y, keep, paid) = sample_jumps(
            jumps, t, x.expand(2, -1, -1), span.h, JumpNoise(key)
        )

        def mixed(values: Tensor) -> Tensor:
            stayed, jumped = values.view(3, -1, 1).split([1, 2])
            return stayed[0].lerp((paid + keep * jumped).mean(0), chance[0])

        return torch.cat([x, y.flatten(0, 1)]), mixed

    def labels(
        self,
        later: Slice,
        span: TimeStep,
        x: Tensor,
        ends: Tensor,
        key: ops.Key,
        control_variate: ControlVariate | None,
    ) -> tuple[Tensor, Labels]:
        """The points among x at which the best control was found, and samples of v and ∇v there.

        `ends` are the points on which the `later` value was fitted. The gradients hold u fixed,
        since at the best u its change would not alter them.
        """
        equation = self.equation
        ahead = _later(self.equation, later, x)
        box = _box(x, ends)
        # A fit keeps its slope far beyond its paths, but not the curvature, which a control in the
        # diffusion follows.
        if not equation.steers_noise:
            box += _BEYOND * torch.stack([-self.spread, self.spread]).expand_as(box)
        if equation.singular.poles is not None:  # The box ends halfway from the paths to a pole.
            signs, _, origin = equation.singular.poles
            nearest = (signs * (torch.cat([x, ends]) - origin)).amin(0) / 2
            beyond = (signs != 0) & (signs * (box - origin) < nearest)
            box = torch.where(beyond, origin + signs * nearest, box)
        self.boxes[span.number] = box
        with torch.enable_grad():
            start = x.detach().requires_grad_()
            y, mixed = self._with_jumps(span, start, key)
            if equation.steers_noise:
                q_function = QFunction(
                    equation, ahead, equation.full(len(y), span.t), y, span.h, box
                )
                values = q_function.value(self._best(q_function), tame=True)
                reliable = self._is_reliable(q_function, y)
            else:
                values, reliable = self._split(ahead, span, y, key)
            values = values if control_variate is None else values - control_variate.noise(y, key)
            values = mixed(values)
            reliable = reliable[: len(x)]
            (gradients,) = torch.autograd.grad(values.sum(), start, materialize_grads=True)
        if span.date is not None:  # The control jumps there.
            eve = span.date.t - 2 * SAME_TIME * equation.horizon
            self._visit(span._replace(t=max(eve, span.t + span.h / 2), number=0), ends, box)
        self._visit(span, x, box)
        reliable &= values[:, 0].isfinite()
        rows = (
            reliable
            if int(reliable.sum()) > max(_SOME * len(x), _PER_COORDINATE * x.shape[1])
            else slice(None)
        )
        return x[rows], Labels(values.detach()[rows], gradients.nan_to_num(0, 0, 0)[rows])

    def _visit(self, span: TimeStep, x: Tensor, box: Tensor | None) -> None:
        """Keep the points and their controls, if this is one of the times at which the control is
        stored."""
        assert self._u is not None
        u = self._u[: len(x)]
        stride = min(len(self.schedule) // _VISITS, span.left // 3)
        last = self.visits[0].t if self.visits else torch.inf
        if (
            not span.number
            or span.t in self.schedule.knots
            or last - span.t > (stride - 0.5) * span.h
        ):
            rows = rows_for(self.equation)
            self.visits.insert(0, Visit(span.t, span.h, x[:rows].clone(), u[:rows].clone(), box))

    def guide(self, slices: Slices, x: Tensor) -> Greedy:
        """What steers the next pass's paths: the best control against this one's values."""
        equation = self.equation
        spans = self.schedule.spans
        close = SAME_TIME * equation.horizon
        fitted = slices.times.tolist()
        times = [span.t - close for span in spans]

        def ahead(equation: Equation, t: float) -> Ahead:
            span = spans[bisect.bisect_right(times, t) - 1]
            after = slices.fits[bisect.bisect_left(fitted, span.t + span.h - close)]
            later = Terminal(equation) if span is spans[-1] else after
            return Ahead(span.h, _later(equation, later, x), self.boxes[span.number])

        return Greedy(equation, ahead=ahead)

    def strayed(self, paths: Paths) -> bool:
        """Whether these paths, on the same schedule, go where the pass's own did not."""
        distances = []
        spreads = []
        numbers = {span.t: span.number for span in self.schedule.spans}
        for visit in (visit for visit in reversed(self.visits) if visit.t in numbers):
            mean = visit.x.mean(0)
            spread = visit.x.std(0)
            z = ((paths.at(numbers[visit.t]) - mean) / spread)[:, spread > 1e-5 * mean.abs()]
            distances.append(z.square().mean())
            spreads.append(z.var(0).mean())
        far, narrow = (float(torch.stack(each).mean()) ** 0.5 for each in (distances, spreads))
        return far > _STRAYED or narrow < _SHRUNK
