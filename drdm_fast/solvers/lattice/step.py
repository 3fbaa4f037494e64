"""Samples the coefficients of each time step on a lattice, and marches with them."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...problems.callbacks import ignores_time
from ...problems.conditions.mixed import Mixed
from ...problems.discount import mean_weight
from ...problems.equation import Equation
from ...spreading import GOLDEN
from ..sweep.backward import Given, Slice, Steering, Terminal, steering
from ..sweep.schedule import TimeStep
from .ends import Ends, Motion, Sampler
from .grid import Lattice, Spline
from .jumps import JumpSampler
from .march import EdgeLayer, JumpTerm, SourceTerm, Step, complete, expectation
from .rules import Rule, fine_rule, small_rule
from .steady import repeat_step
from .thin import Means, Thin

_MOST_GROWTH = 3.0  # the logarithm of the factor by which a source may multiply v in one step
_LINEAR = 1e-5  # of its terms: the most by which a source that counts as linear in v may miss that
_TINY = 1e-30
_SPARSE_DATES = 32  # From so many dates on, each kink is too slight to need the fine rule.


class TimeStepper(Sampler):
    """Holds each time's values on the lattice.

    Attributes:
        values: (n, components), at the nodes at the earliest time so far.
        layer: with which they were last mended beside the edge.
        rows: how many ends have been evaluated, which measures the work.
    """

    def __init__(
        self, equation: Equation, lattice: Lattice, dates: int, thin: Thin | None = None
    ) -> None:
        super().__init__(equation, lattice)
        self._means = Means(equation, lattice, thin.source) if thin and thin.source else None
        self._thin_terminal = thin and thin.terminal
        self._kinked = dates < _SPARSE_DATES
        self._steered = equation.steered
        edge_varies = isinstance(equation.edge, Mixed) and equation.edge.varies
        self._fixed = not (self._steered or equation.dynamics.reads_time or edge_varies)
        self.jumps = None if equation.jumps is None else JumpSampler(equation, lattice, self.posed)
        self._motion: Motion | None = None
        self._known: dict[Callable[[int], Rule], tuple[float, Ends, EdgeLayer | None]] = {}
        self._steady: bool | None = None  # whether `repeat` serves, once that is known
        self.values = lattice.x.new_zeros(len(lattice.x), equation.components)
        self.layer: EdgeLayer | None = None
        self.rows = 0

    def earlier(self, later: Slice, span: TimeStep) -> Spline:
        known = later
        equation = self.equation = self.equation.following(lambda t, x: known.value(x))
        if isinstance(later, Terminal) and self._thin_terminal:
            means = Means(equation, self.lattice, self._thin_terminal)
            later = self.lattice.spline(means(later.value(means.x)))
        given = isinstance(later, Given)
        t = equation.full(len(self.posed), span.t + span.h / 2)
        steer = steering(equation, later, t, self.posed, span.h) if self._steered else Steering(t)
        ends, step = self._sample(t, steer, span, given)
        mean = expectation(later.value(ends.posed if given else ends.x).double(), step)
        step = step._replace(source=self._sample_source(t, mean, span.h, steer.rest))
        self.values = complete(self.lattice, mean, step)
        self.layer = step.layer
        self.rows += len(ends.x)
        return self.lattice.spline(self.values)

    def repeat(self, span: TimeStep, runs: list[int]) -> Tensor | None:
        """(runs, nodes): the values after each run of so many steps like this one, in one compiled
        call. It does nothing and gives None if t changes a coefficient, or v the source's slope.

        The step before them must have been taken by this stepper, and no date may lie among them.
        """
        if self._steady is None:
            self._steady = self._ignores_time()
        if not self._steady:
            return None
        t = self.equation.full(len(self.posed), span.t + span.h / 2)
        ends, step = self._sample(t, Steering(t), span, False)
        source = self._sample_source(t, self.values, span.h, None, linear=True)
        kept = repeat_step(self.lattice, self.values, step._replace(source=source), runs)
        if self.equation.source.reaction_reads_argument:
            self._steady = source is not None and self._is_linear(t, source, span.h, kept)
        if not self._steady:
            return None
        self.values = kept[-1, :, None]
        self.rows += len(ends.x) * sum(runs)
        return kept

    def _ignores_time(self) -> bool:
        equation = self.equation
        if not self._fixed or self.jumps is not None or self._means is not None:
            return False
        if equation.source.reads_time or (equation.discount and equation.discount.reads_time):
            return False
        x = self.posed
        t = equation.full(len(x), equation.horizon / 2)
        if equation.exercise is not None and not ignores_time(equation.exercise.payoff, t, x):
            return False
        edge = equation.edge
        if edge is None or not callable(edge.data):
            return True
        return ignores_time(edge.data, t, edge.region.nearest(x))

    def _is_linear(self, t: Tensor, line: SourceTerm, h: float, values: Tensor) -> bool:
        """Whether the source follows that line on the way through these (times, nodes) values.

        Each node is tried at its own place between two times, so that no range of v is left out.
        """
        assert line.decay is not None
        about = self.values.T
        places = torch.arange(values.shape[1]).to(values) * GOLDEN % 1
        values = values.lerp(torch.cat([about, values[:-1]]), places)
        t, x = (each.repeat(len(values), 1) for each in (t, self.posed))
        f = self._source_function(t, x, None)[0](values.view(-1, 1)).view_as(values)
        slope = line.decay.T / h
        miss = f - line.value.T - slope * (values - about)
        size = line.value.T.abs() + slope.abs() * (values.abs() + about.abs())
        return bool((miss.abs() <= _LINEAR * size).all())

    def _sample(self, t: Tensor, steer: Steering, span: TimeStep, final: bool) -> tuple[Ends, Step]:
        """The step without its source."""
        equation = self.equation
        ends, layer = self._ends(t, steer, span, final)
        payoff = None
        if span.exercise and equation.exercise is not None:
            times = equation.full(len(ends.x), span.t + span.h)
            payoff = equation.exercise.payoff(times, ends.posed)
        return ends, Step(
            span.h,
            ends,
            ends.ghost_data(equation, span.t + span.h),
            payoff,
            jumps=self.sample_jumps(span),
            layer=self.with_data(layer, span.t),
        )

    def _ends(
        self, t: Tensor, steer: Steering, span: TimeStep, final: bool
    ) -> tuple[Ends, EdgeLayer | None]:
        rule = fine_rule if final or (span.left == 1 and self._kinked) else small_rule
        if (known := self._known.get(rule)) and abs(known[0] - span.h) < 1e-6 * span.h:
            return known[1:]
        motion = self._motion or self.motion(t, steer)
        ends = self.ends(t, steer, motion, span.h, rule(len(motion.columns)))
        layer = self.edge_layer(ends)
        if self._fixed:
            self._motion = motion
            self._known[rule] = span.h, ends, layer
        return ends, layer

    def sample_jumps(self, span: TimeStep) -> JumpTerm | None:
        term = None if self.jumps is None else self.jumps.sample(span)
        if term is not None:
            self.rows += len(term.x) * len(term.chances)
        return term

    def _source_function(
        self, t: Tensor, x: Tensor, rest: Tensor | None
    ) -> tuple[Callable[[Tensor], Tensor], Tensor | None]:
        """f(t, x, v) + rest + r·v as a function of the nodes' v, and the discount r at x."""
        means = self._means
        source = self.equation.source
        discount = self.equation.discount
        forcing = source.forcing(t, x)
        rate = None if discount is None else discount.rate(t, x).double()
        reads_value = rate is not None or source.reaction_reads_argument

        def total(v: Tensor) -> Tensor:
            if means is not None:
                v = means.spread(v) if reads_value else t
                self.rows += len(x)
            f = source(t, x, v.to(x.dtype), forcing)
            f = f if rate is None else f + rate * v
            f = f if means is None else means(f)
            return f if rest is None else f + rest

        return total, rate

    def _sample_source(
        self, t: Tensor, v: Tensor, h: float, rest: Tensor | None, linear: bool = False
    ) -> SourceTerm | None:
        """The source with the discount, linearised about v.

        Its slope in v is a secant's over an explicit step, which makes the step of second order. If
        it is taken to be `linear`, the secant is long, so that rounding does not spoil it.
        """
        equation = self.equation
        if equation.source.is_absent and rest is None and equation.discount is None:
            return None
        means = self._means
        x = self.posed if means is None else means.x
        total, rate = self._source_function(t[:1].expand(len(x), 1), x, rest)
        f = total(v)
        if equation.source.reaction_reads_argument:
            if linear:
                change = v.abs() + v.abs().median() + equation.horizon * f.abs() + _TINY
                growth = (f - total(v + change)) * (h / change)
            else:
                growth = (total(v.sub(f, alpha=h)) - f) / f
            growth = growth.clamp(max=_MOST_GROWTH)
            return SourceTerm(f, v, -growth, (growth.expm1() / growth).nan_to_num(1.0))
        if rate is None:
            return SourceTerm(f)
        decay = h * (rate if means is None else means(rate))
        return SourceTerm(f, v, decay, mean_weight(decay))
