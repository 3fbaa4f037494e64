"""Samples the coefficients of each time step on a lattice, and marches with them."""

from collections.abc import Callable

from torch import Tensor

from ...problems.conditions.mixed import Mixed
from ...problems.discount import mean_weight
from ...problems.equation import Equation
from ..sweep.backward import Given, Slice, Steering, Terminal, steering
from ..sweep.schedule import TimeStep
from .ends import Ends, Motion, Sampler
from .grid import Lattice, Spline
from .jumps import JumpSampler
from .march import EdgeLayer, JumpTerm, SourceTerm, Step, complete, expectation
from .rules import Rule, fine_rule, small_rule
from .thin import Means, Thin

_MOST_GROWTH = 3.0  # the logarithm of the factor by which a source may multiply v in one step
_SPARSE_DATES = 32  # From so many dates on, each kink is too slight to need the fine rule.


class TimeStepper(Sampler):
    """Holds each time's values on the lattice.

    Attributes:
        values: (n, components), at the nodes at the earliest time so far.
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
        self.values = lattice.x.new_zeros(len(lattice.x), equation.components)
        self.rows = 0

    def earlier(self, later: Slice, span: TimeStep) -> Spline:
        equation = self.equation
        if isinstance(later, Terminal) and self._thin_terminal:
            means = Means(equation, self.lattice, self._thin_terminal)
            later = self.lattice.spline(means(later.value(means.x)))
        given = isinstance(later, Given)
        t = equation.full(len(self.posed), span.t + span.h / 2)
        steer = steering(equation, later, t, self.posed, span.h) if self._steered else Steering(t)
        ends, layer = self._ends(t, steer, span, given)
        payoff = None
        if span.exercise and equation.exercise is not None:
            times = equation.full(len(ends.x), span.t + span.h)
            payoff = equation.exercise.payoff(times, ends.posed)
        step = Step(
            span.h,
            ends,
            ends.ghost_data(equation, span.t + span.h),
            payoff,
            jumps=self.sample_jumps(span),
            layer=self.with_data(layer, span.t),
        )
        mean = expectation(later.value(ends.posed if given else ends.x).double(), step)
        step = step._replace(source=self._sample_source(t, mean, span.h, steer.rest))
        self.values = complete(self.lattice, mean, step)
        self.rows += len(ends.x)
        return self.lattice.spline(self.values)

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

    def _sample_source(
        self, t: Tensor, v: Tensor, h: float, rest: Tensor | None
    ) -> SourceTerm | None:
        """f(t, x, v) + rest + r·v for the discount r, linearised about v.

        Its slope in v is a secant's over an explicit step, which makes the step of second order.
        """
        means = self._means
        x = self.posed if means is None else means.x
        t = t[:1].expand(len(x), 1)
        source = self.equation.source
        discount = self.equation.discount
        forcing = source.forcing(t, x)
        if forcing is None and rest is None and not source.has_reaction and discount is None:
            return None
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

        f = total(v)
        if source.reaction_reads_argument:
            growth = ((total(v.sub(f, alpha=h)) - f) / f).clamp_(max=_MOST_GROWTH)
            return SourceTerm(f, v, -growth, growth.expm1().div_(growth).nan_to_num_(1.0))
        if rate is None:
            return SourceTerm(f)
        decay = h * (rate if means is None else means(rate))
        return SourceTerm(f, v, decay, mean_weight(decay))
