"""A lattice's steps under the best control, and the table of that control."""

import bisect
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...control.extrapolation import Continuation, steepening_of
from ...control.fitting import instant
from ...control.greedy import terminal_of
from ...control.minimiser import Minimiser
from ...control.q_function import Later, QFunction
from ...problems.bounds import carry_over
from ...problems.conditions.exercise import SAME_TIME
from ...problems.discount import mean_weight
from ...problems.equation import Equation
from ..sweep.backward import Given, Slice, Steering, Terminal
from ..sweep.schedule import TimeStep
from .control_table import ControlTable
from .ends import Ends, Motion
from .grid import Lattice, Spline
from .march import EdgeLayer, Step, apply_edge, apply_jumps, expectation
from .rules import fine_rule, small_rule
from .spacing import subdivide
from .step import TimeStepper
from .table import Table, offset_at

_ROWS = 2**17  # points at which the control is found at a time
_RESTING_NODES = 2**12  # of the control's table, if the value's lattice moves and has fewer
_RETRIES = 12  # further descents in a lattice's first step, while some node has not settled


class Decision(NamedTuple):
    """What a step chose: the (n, m) controls, and `Continuation.steepening`."""

    controls: Tensor
    steepening: Tensor | None


class ControlledStepper(TimeStepper):
    """Steps back on a lattice, with the best control at each node.

    Noise that u does not scale is applied in two halves, before and after the control's move.

    Attributes:
        controls: (n, m), held over the step from the nodes at the earliest time so far.
        improves: whether the next step chooses them anew.
    """

    def __init__(self, equation: Equation, lattice: Lattice, dates: int) -> None:
        super().__init__(equation, lattice, dates)
        self.controls = equation.neutral_control.expand(len(self.posed), -1)
        self._minimiser = Minimiser()
        self._continuation = Continuation(equation, torch.stack([lattice.low, lattice.high]))
        self._x = lattice.x if equation.region is None else self.posed.double()
        self.improves = True
        self._before: list[Tensor] = []  # the controls of the two steps after that one
        self._last: tuple[tuple[float, bool], Ends, EdgeLayer | None] | None = None

    @property
    def decision(self) -> Decision:
        return Decision(self.controls, self._continuation.steepening)

    def _lengths(self, motion: Motion, h: float) -> Tensor | float:
        """The length of the step from each node. It is h, or less where the drift would carry a
        path further past an edge that stops it than the noise reaches."""
        edge = self.equation.edge
        x = self.lattice.x.to(self.posed)
        if edge is None or not edge.stops or motion.drift is None:
            return h
        end = x + h * motion.drift.to(x)
        before = edge.region.distance(x)
        after = edge.region.distance(end)
        noise = h**0.5 * (motion.columns * edge.region.normal(end)).sum(2, True).norm(dim=0)
        stopped = (before >= 0) & (after < -noise)
        return h * torch.where(stopped, (before + noise) / (before - after), 1)

    def _noise(self, t: float, h: float, final: bool) -> tuple[Ends, EdgeLayer | None]:
        """The ends of steps without drift, and the layer of nodes where they cross the edge."""
        diffusion = self.equation.dynamics.diffusion
        steady = isinstance(diffusion.sigma, Tensor) or diffusion.sigma.unread >= {"t", "u"}
        steady &= not getattr(self.equation.edge, "varies", False)
        if self._last is None or self._last[0] != (h, final) or not steady:
            times = self.equation.full(len(self.posed), t)
            steer = Steering(self.controls)
            motion = Motion(None, diffusion.columns(times, self.posed, steer.v, torch.float64))
            rule = (fine_rule if final else small_rule)(len(motion.columns))
            ends = self.ends(times, steer, motion, h, rule)
            self._last = (h, final), ends, self.edge_layer(ends)
        return self._last[1:]

    def _ahead(self, later: Slice) -> Later:
        if isinstance(later, Terminal):
            return terminal_of(self.equation, self.posed)
        return lambda t, y: later.value_and_gradient(y)

    def _mean(self, later: Slice, ends: Ends, t: float) -> Tensor:
        """The mean of v over the ends of each node's step, which may lie beyond the lattice."""
        assert ends.excess is not None
        x = ends.posed if isinstance(later, Given) else ends.x
        values = later.value(x).double()
        (rows,) = ends.excess.any(1).nonzero().T
        if len(rows):
            gradient = self._ahead(later)(self.equation.full(len(rows), t), x[rows])[1]
            change = self._continuation.change(gradient, ends.x[rows], ends.excess[rows], tame=True)
            values.index_add_(0, rows, change.nan_to_num(0, 0, 0))
        self.rows += len(values)
        return expectation(values, Step(0.0, ends, ends.ghost_data(self.equation, t)))

    def _hold(self, values: Tensor, layer: EdgeLayer | None, t: float) -> Spline:
        """The spline through the values, which become the current ones, mended beside the edge."""
        self.layer = self.with_data(layer, t)
        self.values = apply_edge(self.lattice, values, self.layer)
        return self.lattice.spline(self.values)

    def _q_function(self, later: Slice, span: TimeStep) -> QFunction:
        """What the span's controls are chosen by. If `improves` is set, they are chosen here."""
        x = self.posed if isinstance(later, Given) else self._x
        t = self.equation.full(len(x), span.t)
        box = self._continuation.box.to(x)
        ahead = self._ahead(later)
        steers_noise = self.equation.steers_noise
        if steers_noise and self.equation.edge is None and self.improves:
            steepening = steepening_of(lambda y: ahead(0 * y[:, :1], y)[1], box, x.median(0).values)
            self._continuation = self._continuation._replace(steepening=steepening)
        q_function = QFunction(
            self.equation, ahead, t, x, span.h, box, steepening=self._continuation.steepening
        )
        if not self.improves:
            return q_function
        guess = last = self.controls
        if len(self._before) > 1 and not (
            self._minimiser.several or self.equation.infinite_horizon
        ):
            # The gentler of its last two changes, and none where it jumped or turned.
            changes = last - self._before[1], self._before[1] - self._before[0]
            trend = torch.stack([*changes, 0 * last]).median(0).values
            guess = (last + trend).clamp(*self.equation.bounds)
        self.controls = self._minimiser(q_function, guess)
        self._before = [*self._before[-1:], last]
        # The first guess may be far off, and a spline would spread one node's fault to the others.
        for _ in range(_RETRIES if len(self._before) == 1 else 0):
            if not self._minimiser.unsettled.any():
                break
            self.controls = self._minimiser(q_function, self.controls)
        return q_function

    def _split(self, later: Slice, span: TimeStep) -> Spline:
        """One step, for noise that u does not scale."""
        t, h = span.t, span.h
        ends, layer = self._noise(t + 0.75 * h, h / 2, isinstance(later, Given))
        if noisy := ends.weights.numel() > 1:
            later = self._hold(self._mean(later, ends, t + h), layer, t + h / 2)
        moved = self._q_function(later, span).value(self.controls, tame=True).double()
        later = self._hold(apply_jumps(self.lattice, moved, self.sample_jumps(span)), None, t)
        self.rows += len(self.values)
        if not noisy:
            return later
        ends, layer = self._noise(t + 0.25 * h, h / 2, False)
        return self._hold(self._mean(later, ends, t + h / 2), layer, t)

    def earlier(self, later: Slice, span: TimeStep) -> Spline:
        equation = self.equation
        edge = self.equation.edge
        if not equation.steers_noise:
            return self._split(later, span)
        t = self._q_function(later, span).t + span.h / 2
        u = self.controls
        motion = self.motion(t, Steering(u))
        rule = fine_rule if isinstance(later, Given) else small_rule
        h = self._lengths(motion, span.h)
        ends = self.ends(t, Steering(u), motion, h, rule(len(motion.columns)))
        values = self._mean(later, ends, span.t + span.h)
        f = equation.source(t, self.posed, u, None)
        if equation.discount is not None:
            z = h * equation.discount.rate(t, self.posed).double()
            values = values * (-z).exp()
            f = f * mean_weight(z)
        values = apply_jumps(self.lattice, values - h * f, self.sample_jumps(span))
        # No control can keep a path on the edge from stopping, so the layer is that of the noise.
        layer = self._noise(span.t, span.h, False)[1] if edge and edge.has_values else None
        return self._hold(values, layer, span.t)


class HeldStepper(ControlledStepper):
    """Takes the decisions of another equation's steps, by their numbers, and does not choose.
    Autograd can follow its steps."""

    def __init__(
        self,
        equation: Equation,
        lattice: Lattice,
        dates: int,
        decisions: dict[int, Decision],
        bounds: Tensor,
    ) -> None:
        """The `bounds` are those of that equation's control."""
        super().__init__(equation, lattice, dates)
        self.improves = False
        self._decisions = decisions
        self._bounds = bounds

    def _ahead(self, later: Slice) -> Later:
        plain = super()._ahead(later)

        def tracked(t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
            value, gradient = plain(t, y)
            live = later.value(y)
            return value + (live - live.detach()).to(value), gradient

        return tracked if torch.is_grad_enabled() else plain

    def _q_function(self, later: Slice, span: TimeStep) -> QFunction:
        controls, steepening = self._decisions[span.number]
        self.controls = carry_over(controls, self._bounds, self.equation.bounds)
        self._continuation = self._continuation._replace(steepening=steepening)
        return replace(super()._q_function(later, span), tracked=torch.is_grad_enabled())


def control_table(
    equation: Equation,
    lattice: Lattice,
    times: list[float],
    controls: Tensor,
    several: bool = False,
) -> ControlTable:
    """The stored control, from its (times, nodes, m) values.

    If there are `several` local minima, a control between two of them may be poor, so the table
    does not interpolate across large jumps.
    """
    table = ControlTable()
    nodes = [axis.nodes for axis in lattice.axes]
    if len(times) == 1:  # It does not depend on the time.
        times = [0.0, 1.0]
        controls = controls.repeat(2, 1, 1)
    table.hold(
        nodes=torch.cat([nodes[0].new_tensor(times), *nodes]), bounds=equation.bounds.clone()
    )
    table.hold(values=controls.view(len(times), *lattice.shape, -1))
    if several:
        some = controls.flatten(0, 1)[:: 1 + controls[..., 0].numel() // 2**16]
        table.hold(jumps=(some.quantile(0.9, 0) - some.quantile(0.1, 0)) / 2)
    return table


def best_control(
    equation: Equation,
    lattice: Lattice,
    value: Table,
    times: list[float],
    held: Tensor,
    h: float,
    offsets: Tensor | None = None,
) -> ControlTable:
    """The table of the best controls at the times themselves. The search sets out from the (times,
    nodes, m) controls that were `held` over a whole step from each time.

    With a frame's `offsets`, the arguments are in its coordinates, and the result in the user's.
    """
    box = torch.stack([lattice.low, lattice.high])
    for date in equation.events.inner if equation.events else ():  # The control jumps there.
        k = bisect.bisect_left(times, date.t)
        eve = date.t - 2 * SAME_TIME * equation.horizon
        if eve > times[k - 1]:
            times = [*times[:k], eve, *times[k:]]
            held = torch.cat([held[:k], held[k - 1 :]])
    nodes = lattice if offsets is None else _resting_lattice(lattice, offsets)
    x = equation.confine(nodes.x.to(equation.dtype))
    count = max(1, _ROWS // len(x))
    controls = []
    minimiser = Minimiser(thorough=offsets is not None)
    guide = control_table(equation, lattice, times, held)
    for some, guess in zip(x.new_tensor(times).split(count), held.split(count), strict=True):
        t = some.repeat_interleave(len(x))[:, None]
        points = x.double().repeat(len(some), 1)
        guess = guess.flatten(0, 1)
        if offsets is not None:
            points = (points - offset_at(offsets, t)).clamp(*box)
            guess = guide(t, points.to(t))
        q_function = instant(equation, value.value_and_gradient, t, points, h, box)
        controls.append(minimiser(q_function, guess))
    best = torch.cat(controls).unflatten(0, (len(times), -1))
    return control_table(equation, nodes, times, best, minimiser.several)


def _resting_lattice(lattice: Lattice, offsets: Tensor) -> Lattice:
    """A moving lattice as it lies at t = 0, and finer. A control such as a share of the wealth is
    singular where the wealth is 0, so that is put midway between two nodes."""
    parts = max(1, _RESTING_NODES // len(lattice.x))
    axes = []
    for axis, shift in zip(lattice.axes, offsets[0, 1:].tolist(), strict=True):
        nodes = shift + subdivide(axis.nodes, parts if shift else 1)
        if shift and nodes[0] < 0 < nodes[-1]:
            nodes = nodes - (nodes[nodes < 0][-1] + nodes[nodes >= 0][0]) / 2
        axes.append(nodes)
    return Lattice(axes)
