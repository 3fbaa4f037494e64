"""The lattices and time steps of a solve, held fixed for equations that differ a little from its
own. The values then change smoothly with the equation, so that differences give derivatives."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ...paths.warp import Warp
from ...problems.conditions.exercise import SAME_TIME
from ...problems.domains import Region
from ...problems.equation import Equation
from ..sweep.backward import BeforeEvents, Slice, apply_exercise, backward
from ..sweep.schedule import Schedule
from .adjoint import Reader, elliptic_gradients, march_gradients, perpetual_gradients
from .controlled import ControlledStepper, Decision, HeldStepper
from .elliptic import solve_elliptic
from .extrapolation import estimate
from .grid import Lattice
from .infinite_horizon import solve_infinite_horizon
from .level import Level, solve_level
from .plan import Plan
from .spacing import interpolate
from .step import TimeStepper
from .thin import Thin, find_thin

MOST_NODES = 2**19
_UNSETTLED = 1e-3  # of v: an iteration that ends with a larger error gives no values
_ON_THE_EDGE = 1e-4  # of its length: an axis that ends so near a domain's side moves with it

_Fitted = tuple[Equation, Lattice, Schedule | None, Thin | None]


def _stretched(lattice: Lattice, old: Region | None, new: Region | None) -> Lattice:
    """The lattice with those of its ends that lie on the old domain's sides moved to the new's."""
    if old is None or new is None or not old.stored or old.box.equal(new.box):
        return lattice
    low, high = old.box
    slack = _ON_THE_EDGE * (lattice.high - lattice.low)
    reaches = torch.stack([lattice.low <= low + slack, lattice.high >= high - slack])
    moves = torch.where(reaches, new.box.detach() - old.box, 0)
    ends = torch.stack([lattice.low, lattice.high])
    return Lattice(
        [
            axis.nodes + interpolate(axis.nodes, own.contiguous(), move)
            for axis, own, move in zip(lattice.axes, ends.T, moves.T, strict=True)
        ]
    )


def _denser(nodes: Tensor) -> Tensor:
    """√2 times as many, which are graded alike."""
    numbers = torch.arange(len(nodes)).to(nodes)
    count = round(2**0.5 * (len(nodes) - 1)) + 1
    return interpolate(torch.linspace(0, len(nodes) - 1, count).to(nodes), numbers, nodes)


@dataclass
class Ladder:
    """The lattice solver's `Layout`.

    Attributes:
        levels: each with its values at t = 0 alone.
        schedule: that of the first level.
        average: the terminal function jumps, and is averaged over the cells. Sampled at the steps'
            ends, it would make the values a staircase in whatever moves those.
        t, x: where values are wanted.
    """

    equation: Equation
    levels: list[Level]
    schedule: Schedule | None
    thin: Thin | None
    plan: Plan
    average: bool
    t: Tensor = field(init=False)
    x: Tensor = field(init=False)
    _decisions: dict[int, dict[int, Decision]] = field(default_factory=dict)
    _iterated: dict[tuple[Equation | None, int], Level] = field(default_factory=dict)
    _solved: int = 0  # levels whose values are this equation's on this schedule

    def __post_init__(self) -> None:
        self._solved = 0 if self.average else len(self.levels)

    @property
    def depth(self) -> int:
        return len(self.levels)

    @property
    def _times(self) -> list[float]:
        return self.t.unique().tolist()

    def work(self, level: int) -> float:
        known = min(level, self.depth - 1)
        return self.levels[known].work * 2 ** ((1 + self.equation.dim / 2) * (level - known))

    def at(self, t: Tensor, x: Tensor) -> "Ladder":
        own = copy.copy(self)
        own.t = t
        own.x = x
        own.levels = list(self.levels)
        own._decisions = {}
        own._iterated = {}
        if self.schedule is not None and t.any():
            own.schedule = self.schedule.landing_on(self.equation, own._times)
            own._solved = 0
        return own

    def refine(self) -> bool:
        last = self.levels[-1]
        lattice = Lattice([_denser(axis.nodes) for axis in last.lattice.axes])
        if math.prod(lattice.shape) > MOST_NODES:
            return False
        values = last.lattice.resample(last.values, lattice)
        held = last.controls
        held = None if held is None else last.lattice.nearest(held[0], lattice)[None]
        self.levels.append(Level(lattice, [0.0], [1], values, self.work(self.depth), held))
        return True

    def _fitted(self, equation: Equation, level: int) -> _Fitted:
        """The level as it serves this equation."""
        own = self.equation
        equation = equation.replace(grows_outward=own.grows_outward)
        lattice = _stretched(self.levels[level].lattice, own.region, equation.region)
        schedule = self.schedule
        if schedule is not None and equation.finite_horizon:
            schedule = schedule.warped(equation, Warp.between(own, equation, self._times))
        for _ in range(level):
            schedule = schedule and schedule.halve()
        thin = self.thin
        if self.average or (thin and any(thin)):  # A feature may have moved by its width.
            first = self.plan.lattices[0]
            with torch.no_grad():
                thin = find_thin(equation, first, self.plan.spacing.mass(first), self.average)
        return equation, lattice, schedule, thin

    def _reader(self, equation: Equation, lattice: Lattice) -> Reader:
        """Gives v as the user means it at the points of one time, and 0 at all others."""

        def read(time: float, values: Tensor) -> Tensor | None:
            (rows,) = ((self.t[:, 0] - time).abs() <= SAME_TIME * equation.horizon).nonzero().T
            if not len(rows):
                return None
            t = equation.full(len(rows), time)
            x = equation.wrap(self.x[rows])
            inside = equation.confine(x)
            held: Slice = lattice.spline(values)
            if date := equation.date_on(time):
                held = BeforeEvents(equation, date, held)
            v = held.value(inside).double()
            if (
                equation.exercise is not None
                and equation.exercise.offer(t, inside).isfinite().any()
            ):
                v = apply_exercise(equation, t, inside, v)[0]
            if (edge := equation.edge) is not None and edge.stops:
                v = torch.where(edge.region.distance(x) <= 0, edge.data_at(t, x), v)
            return v.new_zeros(len(self.x)).index_put((rows,), v[:, 0])

        return read

    @torch.no_grad()
    def _decided(self, level: int) -> dict[int, Decision]:
        """What each step chose for the equation that was solved."""
        if level not in self._decisions:
            equation, lattice, schedule, _ = self._fitted(self.equation, level)
            assert schedule is not None
            stepper = ControlledStepper(equation, lattice, len(schedule.dates))
            steps = backward(equation, stepper, schedule)
            self._decisions[level] = {span.number: stepper.decision for span, _ in steps}
        return self._decisions[level]

    def _stepper(self, fitted: _Fitted, level: int) -> TimeStepper:
        """Toward a finite horizon, under the controls of the equation that was solved."""
        equation, lattice, schedule, thin = fitted
        assert schedule is not None
        if not equation.control_dim:
            return TimeStepper(equation, lattice, len(schedule.dates), thin)
        decisions = self._decided(level)
        return HeldStepper(equation, lattice, len(schedule.dates), decisions, self.equation.bounds)

    @torch.no_grad()
    def _settled(self, given: Equation | None, fitted: _Fitted, level: int) -> Level | None:
        """The solution without a finite horizon, if one is found."""
        equation, lattice, schedule, thin = fitted
        guess = replace(self.levels[level], lattice=lattice)
        if schedule is None:
            return solve_elliptic(equation, lattice, guess, thin)
        mass = self.plan.spacing.mass(self.levels[level].lattice)
        # From the other equation's values, a free boundary would move only a cell each round.
        guess = self._iterated.pop((given, level - 1), guess)
        solved = solve_infinite_horizon(equation, lattice, len(schedule), guess, mass, thin)
        self._iterated[given, level] = solved
        size = float(mass @ solved.values.abs().flatten())
        return solved if solved.unsettled <= _UNSETTLED * size else None

    def values(self, equation: Equation | None, level: int) -> Tensor:
        given = equation
        equation, lattice, schedule, thin = fitted = self._fitted(given or self.equation, level)
        if given is None and level < self._solved:
            kept = [(0.0, self.levels[level].values[0])]
        elif schedule is None or equation.infinite_horizon:
            settled = self._settled(given, fitted, level)
            kept = [] if settled is None else [(0.0, settled.values[0])]
        elif equation.control_dim:
            stepper = self._stepper(fitted, level)
            steps = backward(equation, stepper, schedule)
            kept = [(span.t, stepper.values) for span, _ in steps if span.t in schedule.knots]
        else:
            solved = solve_level(equation, lattice, schedule, thin)
            pairs = zip(solved.times, solved.values, strict=True)
            kept = [pair for pair in pairs if pair[0] in schedule.knots]
        read = self._reader(equation, lattice)
        parts = [part for pair in kept if (part := read(*pair)) is not None]
        whole = kept and kept[0][0] * kept[-1][0] == 0  # A sweep that overflows ends early.
        return torch.stack(parts).sum(0) if whole else self.t[:, 0].double() * math.nan

    def gradients(self, equation: Equation, level: int, leaves: Sequence[Tensor]) -> list[Tensor]:
        given = equation
        equation, lattice, schedule, thin = fitted = self._fitted(equation, level)
        read = self._reader(equation, lattice)
        if schedule is not None and equation.finite_horizon:

            def on_knots(time: float, values: Tensor) -> Tensor | None:
                return read(time, values) if time in schedule.knots else None

            return march_gradients(lambda: self._stepper(fitted, level), schedule, on_knots, leaves)
        settled = self._settled(given, fitted, level)
        if settled is None or not settled.values.sum().isfinite():
            return [self.t.double().new_full((len(self.t), *x.shape), math.nan) for x in leaves]
        if schedule is None:
            return elliptic_gradients(equation, settled, thin, read, leaves)
        return perpetual_gradients(equation, settled, len(schedule), thin, read, leaves)

    extrapolate = staticmethod(estimate)
