"""Solves a problem on ever finer lattices. Each lattice with its time steps is a level.

From one level to the next the step halves, and the spacing falls by √2. The errors of both then
halve together, so one extrapolation removes them, and one comparison tests them.
"""

import dataclasses
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ...control.greedy import first_guide
from ...memory import require_memory
from ...paths.guide import StandIn
from ...problems.equation import Equation
from ..base import Task
from ..machine import COMFORTABLE
from ..sweep.backward import Following, apply_exercise
from ..sweep.outcome import Outcome, Parts
from ..sweep.schedule import Schedule
from .cloud import Cloud, explore
from .controlled import best_control, control_table
from .duration import duration_of
from .elliptic import solve_elliptic
from .extrapolation import compare
from .far_field import FarField
from .frame import find_frame, in_frame
from .grid import Lattice
from .infinite_horizon import solve_infinite_horizon
from .inner import inner_box
from .ladder import MOST_NODES, Ladder
from .level import Level, solve_level, table_of
from .marks import graded_marks, marks_of
from .plan import Plan
from .spacing import Spacing, step_error
from .tails import Tails, find_tails, jumps_reach_beyond
from .thin import Thin, find_thin

_FIRST_NODES = (0, 96, 26**2, 12**3)  # of the coarsest lattice, indexed by the dimension
_FIRST_STEPS = (0, 16, 8, 8)  # its time steps, likewise
_MOST_STEPS = 2**15
# For each node: the ends of the fine rule, the kept times, and the next growth.
_NODE_BYTES = 12_000
_PER_CROSSING = 8  # steps for each time that the noise would carry a path across the domain
_MOST_FIRST_STEPS = 256  # that this may ask of the coarsest lattice
_MOST_TAIL_STEPS = 1024  # that far tails may ask of the coarsest lattice
_MOST_TAIL_NODES = 4096  # the same of its nodes
_USUAL_REACH = 6.0  # of a lattice, in standard deviations of the paths
_LEFT_OUT = 1e-3  # the share of the value that a far field may leave out
_FREE_NODES = 200  # Below so many, Python's calls cost more than the nodes, so these always grow.
_PER_TURN = 4  # steps of a path, for the time in which the drift changes by its own size
_FINEST = 0.15  # see `FarField.fineness`
_MOST_VOLUME_RATIO = 4.0  # the largest factor on the first nodes, where events move the state
_BLOWN_UP = 1e50  # Values of this size count as infinite, before their powers overflow.
_JUDGED = 3  # levels that give an estimate
_NEGLIGIBLE = 2e-5  # the share of v̂'s size that interpolation may add, with no need for more nodes
_OF_TOLERANCE = 0.02  # the same as a share of any tolerance, since extrapolation amplifies it
_ROUGHLY = 0.2  # Two levels roughly agree if they differ by less than this share of v̂'s size.
_BEYOND = 0.1  # A lattice is laid out anew if paths pass it by this share of its width,
_SMALL_PART = 0.3  # or if they cover less than this share of it.


def _plan_of_guess(task: Task) -> Plan | None:
    """If it serves. The reach of jumps and of an infinite horizon is found only by solving."""
    ladder = task.guess and task.guess.layout
    plain = task.equation.jumps is None and not task.equation.infinite_horizon
    usable = plain and isinstance(ladder, Ladder) and not ladder.equation.jumps
    return ladder.plan if usable and ladder.plan.serves(task.pilot) else None  # type: ignore[union-attr]


class Refinement:
    moves = True  # whether its lattices may move with a pole

    def __init__(self, task: Task) -> None:
        frame = find_frame(task) if self.moves else None
        self._offsets = None if frame is None else frame.stored
        self.task = task = task if frame is None else in_frame(task, frame)
        self.equation = task.equation
        self._steers = not self.equation.control_dim  # whether paths move as the solution's do
        plan = _plan_of_guess(task)
        self.cloud = self._first_cloud(task) if plan is None else plan.cloud
        tails = self._find_tails()
        self.spacing = Spacing(self.cloud)
        self._paths = task.pilot.x if plan is None else plan.paths
        self._planned = [] if plan is None or tails is not None else plan.lattices
        self._lattices: list[Lattice] = []  # of all levels so far
        self.nodes = float(_FIRST_NODES[self.equation.dim])
        self.thin: Thin | None = None
        self._has_tails = tails is not None
        if self.equation.event_times:
            self.nodes *= min(_MOST_VOLUME_RATIO, self.cloud.volume_ratio)
        self.schedule: Schedule | None = None
        if self.equation.finite_horizon:
            steps = max(_FIRST_STEPS[self.equation.dim], math.ceil(self.cloud.stiffness))
            steps = max(
                steps, min(_MOST_FIRST_STEPS, math.ceil(_PER_CROSSING * task.pilot.traits.crowding))
            )
            if tails is not None:
                steps = self._cover(tails, steps)
            self.schedule = Schedule.of(self.equation, steps, self._marks(self.equation, steps))
        self.far_field = FarField(self.equation)
        if self.equation.infinite_horizon:  # The steps of a mean lifetime.
            turns = self.cloud.stiffness * self.equation.horizon / self._duration()
            steps = math.ceil(max(_FIRST_STEPS[self.equation.dim], _PER_TURN * turns))
            if self.equation.edge is not None:  # A step's jumps all come after its drift.
                steps = max(steps, math.ceil(task.traits.jumps))
            self.schedule = Schedule.of(self.equation, steps)
        self.levels: list[Level] = []
        self._followed = not self.equation.steered
        self._moves = 0
        self._trial: Level | None = None  # from which a first level's iteration sets out
        self.work = 0.0  # since the last outcome

    def _first_cloud(self, task: Task) -> Cloud:
        equation = task.equation
        guide = StandIn(equation)
        least = 0
        if equation.control_dim and equation.finite_horizon:
            guide = first_guide(equation, task.pilot.x[-1], task.traits.stiffness)
            least = math.ceil(_PER_TURN * task.traits.stiffness)
        return self._explore(guide, least)

    def _find_tails(self) -> Tails | None:
        return find_tails(self.equation, self.cloud)

    def _jumps_reach_beyond(self) -> bool:
        return jumps_reach_beyond(self.equation, self.cloud)

    def _marks(self, equation: Equation, steps: int) -> list[float]:
        graded = self.task.config.aim == "solution" and not equation.control_dim
        return marks_of(equation, self.cloud, steps) + (graded_marks(equation) if graded else [])

    def _cover(self, tails: Tails, steps: int) -> int:
        """Let the lattices reach along the tails. Returns the steps of the first, which must
        already carry v all that way: coarser ones could agree that nothing arrives."""
        self.spacing = Spacing(self.cloud.with_paths(tails.paths), uniform=True)
        steps = max(steps, min(_MOST_TAIL_STEPS, math.ceil(max(tails.growth, tails.pull**2 / 4))))
        across = (tails.pull + _USUAL_REACH) * steps**0.5
        self.nodes = max(self.nodes, min(_MOST_TAIL_NODES, across**self.equation.dim))
        return steps

    def _duration(self) -> float:
        return duration_of(self.task.pilot, self._steers)

    def _explore(self, guide: StandIn, least: int = 0) -> Cloud:
        task = self.task
        return explore(
            guide.equation, guide, task.starts, self._duration(), task.config.seed, least
        )

    def _solve(self, lattice: Lattice, guess: Level | None) -> Level | None:
        if self.schedule is None:
            level = solve_elliptic(self.equation, lattice, guess, self.thin)
        elif self.equation.infinite_horizon:
            mass = self.spacing.mass(lattice)
            level = solve_infinite_horizon(
                self.equation, lattice, len(self.schedule), guess, mass, self.thin
            )
        else:
            level = solve_level(self.equation, lattice, self.schedule, self.thin)
        self.work += level.work
        return level if level.values.abs().max() < _BLOWN_UP else None

    def _adapt_lattice(self, level: Level, nodes: float) -> tuple[Lattice, float]:
        """A lattice that suits the level's values, and what interpolation on it adds to them."""
        if self.far_field.rounds:
            level = FarField.without(level, self.cloud.low, self.cloud.high)
        shares = level.values.new_tensor(level.times) / self.equation.horizon
        x = level.lattice.x.to(self.equation.dtype)
        region = self.equation.region
        inside = x[:, 0].isfinite() if region is None else ~region.outside(x)
        demands = self.spacing.demands(
            level.lattice,
            shares,
            shares.new_tensor(level.steps),
            level.values,
            inside.view(level.lattice.shape),
        )
        lattice = self.spacing.fitted(demands, nodes)
        steps = max(lattice.shape) ** 2 if self.schedule is None else len(self.schedule)
        return self.far_field.around(lattice), steps * step_error(demands, lattice)

    def _widen(self, core: Lattice) -> Level | None:
        """Give it a far field. If the widest would still leave a part of the value out, v is
        continued beyond it as the data grow."""
        level = self.far_field.widen(core, self._solve, self.task.starts)
        if level is None or self.equation.control_dim or self.equation.grows_outward:
            return level
        if self.far_field.rest > _LEFT_OUT * float(
            self._values(level, self.task.starts).abs().mean()
        ):
            self.equation = self.equation.replace(grows_outward=True)
            level = self.far_field.widen(core, self._solve, self.task.starts)
        return level

    def _first_lattice(self) -> Lattice | None:
        """The coarsest lattice. A trial sweep, on nodes that only follow the paths, shows where the
        value needs them. None if that sweep does not stay finite."""
        lattice = self.spacing.first(round(self.nodes))
        self.thin = self.thin or find_thin(self.equation, lattice, self.spacing.mass(lattice))
        if self.thin.source and self.equation.finite_horizon and not self._has_tails:
            # Cells that crowded around it would be too thin for the points of a step's rule.
            self.spacing = Spacing(self.cloud, uniform=True)
            lattice = self.spacing.first(round(self.nodes))
        if any(self.thin):
            self._planned = []
        if self._planned:
            return self._planned[0]
        if self.equation.infinite_horizon:
            level = self._trial = self._widen(lattice)
        elif self.equation.finite_horizon and not self._has_tails and self._jumps_reach_beyond():
            level = self._widen(lattice)
        else:
            level = self._solve(lattice, None)
        return None if level is None else self._adapt_lattice(level, self.nodes)[0]

    def _roughly_agree(self, coarse: Level, fine: Level) -> bool:
        before, now = (self._values(level, self._probes()) for level in (coarse, fine))
        return bool((now - before).abs().mean() <= _ROUGHLY * now.abs().mean())

    def _is_spoiled(self, level: Level | None, error: float) -> bool:
        """Whether a new level is worse than those before it, which had this `error`: its iteration
        no longer settles, or it has broken away from a value that they agreed on."""
        if level is not None and level.unsettled > error:
            return True
        if not self.equation.control_dim:
            return False
        broken = level is None or not self._roughly_agree(self.levels[-1], level)
        steady = all(self._roughly_agree(each, self.levels[-1]) for each in self.levels[-3:-1])
        return broken and steady

    def _steered_cloud(self, equation: Equation, level: Level, schedule: Schedule | None) -> Cloud:
        """Of paths that follow the level's values and controls."""
        guide = Following(equation, swept=table_of(equation, [level], [1.0], schedule))
        least = 0
        if level.controls is not None:  # With longer steps than its own, a control would overshoot.
            guide.table = control_table(equation, level.lattice, level.times, level.controls)
            least = round(len(schedule or ()) * self._duration() / equation.horizon)
        return self._explore(guide, least)

    def _relocate(self) -> bool:
        """Whether the lattice has been laid out anew, so that refinement must begin again.

        This concerns problems whose solution steers the paths. Once two levels roughly agree, paths
        follow their solution. The lattice moves if these leave it, or keep to a small part of it.
        """
        if self._followed or len(self.levels) < 2:
            return False
        if not self._roughly_agree(*self.levels[-2:]):
            return False
        old = self.cloud
        self._steers = True
        new = self._steered_cloud(self.equation, self.levels[-1], self.schedule)
        self._followed = True
        width = old.high - old.low
        beyond = torch.maximum(old.low - new.low, new.high - old.high) / width
        if self.equation.control_dim and self._moves:
            # Outlying paths follow the control beyond any lattice, where it is only a guess.
            plain = new.x[:, ::3].flatten(0, 1)
            beyond = _BEYOND + torch.maximum(old.low - plain, plain - old.high).amax(0) / width
            beyond = beyond.minimum(torch.maximum(old.low - new.low, new.high - old.high) / width)
        if beyond.max() < _BEYOND and ((new.high - new.low) / width).min() > _SMALL_PART:
            return False
        self.cloud = new
        self.spacing = Spacing(new)
        self._followed = bool(beyond.max() < _BEYOND)
        self._moves += 1
        return True

    def _probes(self) -> Tensor:
        return self.cloud.probes(self.equation, self.task.starts)

    def _values(self, level: Level, x: Tensor) -> Tensor:
        equation = self.equation
        exercise = self.equation.exercise
        values = level.lattice.spline(level.values[0]).value(x.double())
        t = equation.full(len(x), 0.0)
        if exercise is not None and exercise.offer(t, x).isfinite().any():
            values = apply_exercise(equation, t, x, values)[0]
        return values[:, 0]

    def _ladder(self) -> Ladder | None:
        if self._offsets is not None or len(self.levels) < _JUDGED:
            return None
        levels = [
            dataclasses.replace(
                level,
                values=level.values[:1].clone(),
                controls=None if level.controls is None else level.controls[:1].clone(),
            )
            for level in self.levels
        ]
        schedule = self.schedule and self.schedule.coarsen(len(levels) - 1)
        plan = Plan(self._paths, self.equation.region, self.cloud, self.spacing, self._lattices)
        average = self.task.traits.terminal_jumps and not self.equation.control_dim
        return Ladder(self.equation, levels, schedule, self.thin, plan, average)

    def _outcome(self) -> Outcome:
        x = self._probes()
        values = [self._values(level, x) for level in self.levels]
        weights, error, size, variation, scale = compare(values, len(self.task.starts))
        error += self.levels[-1].unsettled + self.far_field.rest
        levels = self.levels[-len(weights) :]
        schedule = self.schedule

        def build() -> Parts:
            equation = self.equation
            last = levels[-1]
            table = table_of(equation, levels, weights, schedule)
            table.hold(scale=equation.full(1, min(scale, 1e30)))
            table.hold(inner=inner_box(equation, last, self.task.starts, scale))
            if last.controls is None or schedule is None:
                return Parts(table)
            h = schedule.shortest
            offsets = self._offsets
            control = best_control(
                equation, last.lattice, table, last.times, last.controls, h, offsets
            )
            if offsets is not None:
                table.hold(offsets=offsets)
            return Parts(table, control)

        work = self.work
        self.work = 0.0
        fewest = math.ceil(_PER_TURN * self.cloud.stiffness)
        beyond_paths = self._has_tails or any(self.thin or ())
        steps = len(self.schedule or ())
        return Outcome(
            work,
            build,
            steps,
            error,
            size,
            variation,
            fewest,
            beyond_paths=beyond_paths,
            layout=self._ladder(),
        )

    def __iter__(self) -> Iterator[Outcome]:
        growth = 2 ** (self.equation.dim / 2)
        earlier = self.schedule
        error = math.inf
        negligible = min(_NEGLIGIBLE, _OF_TOLERANCE * self.task.config.tolerance or math.inf)
        # Toward an infinite horizon, a level costs the same however short its step is.
        most = _MOST_STEPS * (
            len(self.schedule or ()) // 16 + 1 if self.equation.infinite_horizon else 1
        )
        room = COMFORTABLE * self.task.machine.memory
        advice = "Free some memory."
        require_memory(self.nodes * _NODE_BYTES, room, self.equation.device, "a lattice", advice)
        affordable = room / _NODE_BYTES
        while self.nodes <= min(MOST_NODES, affordable) and len(self.schedule or ()) <= most:
            last = self.levels[-1] if self.levels else None
            if last is None:
                lattice = self._first_lattice()
            elif len(self._lattices) < len(self._planned):
                lattice = self._planned[len(self._lattices)]
                self.nodes = len(lattice.x)
            else:
                size = float(self._values(last, self.task.starts).abs().mean())
                lattice, added = self._adapt_lattice(last, self.nodes)
                if (
                    not added < negligible * size
                    or self.schedule is None
                    or self.nodes < _FREE_NODES
                ):
                    self.nodes *= growth
                    lattice = self._adapt_lattice(last, self.nodes)[0]
            level = None if lattice is None else self._solve(lattice, last or self._trial)
            if len(self.levels) >= _JUDGED and self._is_spoiled(level, error):
                return  # The levels so far are the best.
            self.levels = [] if level is None else [*self.levels[-4:], level]
            self._lattices = [] if level is None else [*self._lattices, level.lattice]
            self._planned = [] if level is None else self._planned
            if self._relocate():
                self.levels = []
                self._lattices = []
                self.nodes = self.nodes / growth
                self.far_field.fineness = 1.0
                yield Outcome(self.work)
                self.work = 0.0
                self.schedule = earlier
                continue
            if level is None:
                yield Outcome(self.work)
                self.work = 0.0
                self.nodes = self.nodes * growth
            else:
                error = (outcome := self._outcome()).error
                yield outcome
                if len(self.levels) >= _JUDGED and error < 1.1 * self.far_field.rest:
                    return  # Finer lattices cannot mend what lies beyond them.
            self.far_field.fineness = max(_FINEST, 0.5 ** (len(self.levels) / 2))
            earlier = self.schedule
            self.schedule = self.schedule and self.schedule.halve()


def refine_lattices(task: Task) -> Iterator[Outcome]:
    """An outcome for each level."""
    yield from Refinement(task)
