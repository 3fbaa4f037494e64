"""The steps from a lattice's nodes, and the mean of a value over their ends.

The arithmetic is in float64, so that rounding spoils neither tiny steps nor second derivatives. The
problem's functions are called in the run's own type, and never outside the lattice or the domain.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...control.q_function import turning_control
from ...problems.conditions import Mixed
from ...problems.discount import mean_weight
from ...problems.equation import Equation
from ..sweep.backward import Given, Slice, Steering, is_steered, steering
from ..sweep.schedule import Span
from .grid import Lattice, Spline
from .jumps import Leaping
from .rules import Rule, fine_rule, small_rule

_MOST_GROWTH = 3.0  # the logarithm of the factor by which a source may multiply v in one step
_SPARSE_DATES = 32  # From so many dates on, each kink is too slight to need the fine rule.


class Motion(NamedTuple):
    """μ and σ at the nodes, with no more columns in σ than there are coordinates."""

    drift: Tensor | None  # (n, d)
    columns: Tensor  # (q, n, d)


class Outside(NamedTuple):
    """The ends that left the domain. v there is Σ weights·v(points inside) + paid(t)."""

    rows: Tensor  # (m,)
    weights: Tensor  # (points for each, m, 1)
    paid: Callable[[Tensor], Tensor]  # (m, 1), from as many times
    depth: Tensor  # (m, 1): how far they are beyond faces with given values
    cells: Tensor  # (m, 1): the same in the lattice's spacing


@dataclass
class Ends:
    """Where the steps from n nodes land for the k points of a rule, in (k, n) order.

    The points that stand in for the ends outside the domain come after them.
    """

    x: Tensor
    posed: Tensor  # the same in the run's type
    weights: Tensor  # (1, k)
    outside: Outside | None
    excess: Tensor | None = None  # with a control: from x to the ends, where the lattice cuts them

    def continued(self, values: Tensor, paid: Tensor | None) -> Tensor:
        """(k, n): v at the ends, from its values at x, which it overwrites, and the edge's part."""
        if self.outside is not None:
            rows, weights = self.outside.rows, self.outside.weights
            values, inside = values.split([len(values) - weights.numel(), weights.numel()])
            ghosts = (inside.view(weights.shape) * weights).sum(0)
            values[rows] = ghosts if paid is None else ghosts.add_(paid)
        return values.view(self.weights.shape[1], -1)

    def paid(self, equation: Equation, t: float) -> Tensor | None:
        edge, outside = equation.edge, self.outside
        if edge is None or outside is None or edge.is_free:
            return None
        return outside.paid(equation.full(len(outside.rows), t))


class Stepping:
    """Builds the ends of steps from one lattice's nodes."""

    def __init__(self, equation: Equation, lattice: Lattice) -> None:
        self.equation, self.lattice = equation, lattice
        self.posed = equation.confine(lattice.x.to(equation.dtype))

    def motion(self, t: Tensor, steer: Steering) -> Motion:
        dynamics, x, v = self.equation.dynamics, self.posed, steer.v
        drift, diffusion = dynamics.drift(t, x, v), dynamics.diffusion
        if steer.push is not None:
            drift = steer.push if drift is None else drift + steer.push
        n, d = x.shape
        columns = diffusion.columns(t, x, v, torch.float64)
        return Motion(None if drift is None else drift.double().expand(n, d), columns)

    def ends(
        self, t: Tensor, steer: Steering, motion: Motion, h: Tensor | float, rule: Rule
    ) -> Ends:
        """The ends of steps from the nodes, by Euler's step with Heun's correction of the drift."""
        equation, lattice, (xi, weights) = self.equation, self.lattice, rule.beside(motion.columns)
        centre = lattice.x if motion.drift is None else lattice.x + h * motion.drift
        shocks = (xi @ motion.columns.flatten(1)).view(len(xi), *centre.shape)
        y = shocks.mul_(h**0.5).add_(centre)
        if equation.dynamics.drift_reads_point and motion.drift is not None:
            there = equation.wrapped(y).clamp(lattice.low, lattice.high)
            there = equation.confine(there.flatten(0, 1).to(t.dtype))
            a = turning_control(equation, steer.v)
            after = equation.dynamics.drift(t.repeat(len(y), 1), there, a.repeat(len(y), 1))
            before = equation.dynamics.drift(t, self.posed, a)
            assert after is not None and before is not None
            y += (after.view(len(y), len(t), -1) - before) * (h / 2)
        y, outside = self._ghosted(t, equation.wrapped(y.flatten(0, 1)))
        x = y.clamp(lattice.low, lattice.high)
        excess = y.sub_(x) if equation.control_dim else None
        return Ends(x, equation.confine(x.to(t.dtype)), weights[None], outside, excess)

    def _ghosted(self, t: Tensor, y: Tensor) -> tuple[Tensor, Outside | None]:
        """The ends, followed by the points that give v at those outside the domain."""
        edge = self.equation.edge
        if edge is None:
            return y, None
        region, posed = edge.region, y.to(self.equation.dtype)
        (rows,) = (region.distance(posed)[:, 0] < 0).nonzero().T
        if not len(rows):
            return y, None
        feet = region.confine(posed[rows])
        inward = feet.double() - y[rows]
        # Points less than a cell apart would amplify the spline's own errors.
        cells = (inward / self.lattice.spacing(feet.double())).norm(dim=1, keepdim=True)
        if isinstance(edge, Mixed):
            return self._mirrored(edge, t[:1].expand(len(rows), 1), y, rows, cells)
        depth, share = inward.norm(dim=1, keepdim=True), cells.clamp(1e-9, 1)
        inward = inward / share
        marching = self.equation.timed or self.equation.lasting
        ghost = edge.ghost(share, inward.norm(dim=1, keepdim=True), marching)
        inside = torch.addcmul(feet, ghost.distances, inward).flatten(0, 1)
        rounded = inside.to(feet.dtype)
        inside += region.confine(rounded) - rounded
        return torch.cat([y, inside]), Outside(
            rows, ghost.weights, lambda t: ghost.of_data * edge.data_at(t, feet), depth, cells
        )

    def _mirrored(
        self, edge: Mixed, t: Tensor, y: Tensor, rows: Tensor, cells: Tensor
    ) -> tuple[Tensor, Outside]:
        ends, posed = y[rows], y[rows].to(t.dtype)
        depths = (-edge.region.gaps(posed)).relu().double()
        weights, paid = edge.continuation(t, posed, depths)
        inside = 2 * edge.region.confine(posed).double() - ends
        inside += edge.region.confine(inside.to(t.dtype)) - inside.to(t.dtype)

        def later(t: Tensor) -> Tensor:
            return edge.continuation(t, posed, depths)[1] if edge.functions else paid

        depth = (depths * edge.fixed).norm(dim=1, keepdim=True)
        return torch.cat([y, inside]), Outside(rows, weights[None], later, depth, cells)


def _reacted(
    equation: Equation, t: Tensor, x: Tensor, v: Tensor, h: float, rest: Tensor | None
) -> Tensor:
    """v after a time h of dv/ds = −f(t, x, v) − rest − r·v, for the discount r.

    With z = −h·∂f/∂v − h·r from a secant, the change is −h·(f + r·v)·(eᶻ − 1)/z. That is of second
    order, exact where f is linear in v, and stable however fast v decays.
    """
    source = equation.source
    forcing = source.forcing(t, x)
    forcing = rest if forcing is None else forcing if rest is None else forcing + rest
    rate = None if equation.discount is None else equation.discount.rate(t, x).double()
    if not source.has_reaction and rate is None:
        return v if forcing is None else v.sub(forcing, alpha=h)

    def decay(v: Tensor) -> Tensor:
        f = source(t, x, v.to(x.dtype), forcing)
        return f if rate is None else f + rate * v

    f = decay(v)
    explicit = v.sub(f, alpha=h)
    if not source.reaction_reads_argument:
        return explicit if rate is None else v.addcmul(f, mean_weight(h * rate), value=-h)
    z = ((decay(explicit) - f) / f).clamp_(max=_MOST_GROWTH)
    return v.addcmul(f, z.expm1().div_(z).nan_to_num_(1.0), value=-h)


class Layer(NamedTuple):
    """The nodes whose steps cross an edge with given values, and a correction of their results.

    Beyond such an edge, v is taken as its odd mirror image, which misses depth²·∂²v/∂n². On the
    edge itself, the given values show how large that miss is. Each node is corrected by a share of
    it: the mean of depth² over its own step, divided by that mean on the edge.
    """

    nodes: Tensor  # (m,)
    feet: Tensor  # (m, d)
    shares: Tensor  # (m, 1)

    @staticmethod
    def of(stepping: Stepping, ends: Ends) -> "Layer | None":
        edge, lattice, outside = stepping.equation.edge, stepping.lattice, ends.outside
        if edge is None or not edge.has_values or outside is None:
            return None
        squares = lattice.x.new_zeros(ends.weights.shape[1], len(lattice.x))
        squares.view(-1, 1)[outside.rows] = outside.depth.square()
        squares = (ends.weights @ squares).T
        (nodes,) = squares[:, 0].nonzero().T
        if not len(nodes):
            return None
        feet = edge.valued_feet(lattice.x[nodes].to(stepping.posed))
        at_feet = lattice.spline(squares).value(feet.double())
        return Layer(nodes, feet, squares[nodes] / at_feet.maximum(squares[nodes]))

    def mend(self, equation: Equation, lattice: Lattice, t: float, values: Tensor) -> None:
        assert equation.edge is not None
        data = equation.edge.data_at(equation.full(len(self.feet), t), self.feet)
        missing = data - lattice.spline(values).value(self.feet.double())
        values.index_put_((self.nodes,), self.shares * missing, accumulate=True)


class Marching(Stepping):
    """Holds each time's values on the lattice.

    Attributes:
        values: (n, 1), at the nodes at the earliest time so far.
        rows: how many ends have been evaluated, which measures the work.
    """

    def __init__(self, equation: Equation, lattice: Lattice, dates: int) -> None:
        super().__init__(equation, lattice)
        self._kinked = dates < _SPARSE_DATES
        self._steered = is_steered(equation)
        self._fixed = not self._steered and not equation.dynamics.reads_time
        self._fixed &= not (isinstance(equation.edge, Mixed) and equation.edge.varies)
        self.leaping = None if equation.jumps is None else Leaping(equation, lattice, self.posed)
        self._motion: Motion | None = None
        self._known: dict[Callable[[int], Rule], tuple[float, Ends, Layer | None]] = {}
        self.values, self.rows = lattice.x[:, :1], 0

    def _leapt(self, values: Tensor, span: Span) -> Tensor:
        """The values, changed by the jumps that occur within the span."""
        if self.leaping is None:
            return values
        values = self.leaping.applied(values, span.t + span.h / 2, span.h, span.number)
        self.rows, self.leaping.rows = self.rows + self.leaping.rows, 0
        return values

    def _ends(
        self, t: Tensor, steer: Steering, span: Span, final: bool
    ) -> tuple[Ends, Layer | None]:
        rule = fine_rule if final or (span.left == 1 and self._kinked) else small_rule
        if (known := self._known.get(rule)) and abs(known[0] - span.h) < 1e-6 * span.h:
            return known[1:]
        motion = self._motion or self.motion(t, steer)
        ends = self.ends(t, steer, motion, span.h, rule(len(motion.columns)))
        layer = Layer.of(self, ends)
        if self._fixed:
            self._motion, self._known[rule] = motion, (span.h, ends, layer)
        return ends, layer

    def earlier(self, later: Slice, span: Span) -> Spline:
        equation, end = self.equation, span.t + span.h
        t = equation.full(len(self.posed), span.t + span.h / 2)
        steer = steering(equation, later, t, self.posed, span.h) if self._steered else Steering(t)
        ends, layer = self._ends(t, steer, span, final=isinstance(later, Given))
        values = later.value(ends.posed if isinstance(later, Given) else ends.x).double()
        if span.exercise and equation.exercise is not None:
            values = values.maximum(
                equation.exercise.payoff(equation.full(len(values), end), ends.posed)
            )
        mean = (ends.weights @ ends.continued(values, ends.paid(equation, end))).T
        self.values = self._leapt(_reacted(equation, t, self.posed, mean, span.h, steer.rest), span)
        if layer is not None:
            layer.mend(equation, self.lattice, span.t, self.values)
        self.rows += len(values)
        return self.lattice.spline(self.values)
