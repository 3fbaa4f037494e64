"""Solves some members of a system on ever finer lattices, which they share.

The lattices are laid out as for one problem, from the paths of all members and a blend of their
values. Each member is then extrapolated, and its error estimated, on its own scale.
"""

import copy
import dataclasses

import torch
from torch import Tensor

from ....paths.grid import knots
from ....problems.equation import Equation
from ....problems.members import Field
from ....spreading import GOLDEN
from ....survey.coupling import Coupling
from ...base import Task
from ...sweep.outcome import Outcome
from ...sweep.schedule import Schedule
from ..cloud import Cloud
from ..elliptic import solve_elliptic
from ..extrapolation import compare
from ..grid import Lattice
from ..infinite_horizon import solve_infinite_horizon
from ..level import Level, table_of
from ..refinement import Refinement
from ..tails import Tails, find_tails, jumps_reach_beyond
from ..thin import Thin, find_thin
from .march import march_together
from .steady import settle_together

_BLOWN_UP = 1e30
_FAST = 30.0  # the horizon times a rate of exchange, from which paths could not follow it


def _union(clouds: list[Cloud]) -> Cloud:
    return Cloud(
        torch.cat([cloud.x for cloud in clouds], 1),
        torch.cat([cloud.weights for cloud in clouds]),
        torch.stack([cloud.low for cloud in clouds]).amin(0),
        torch.stack([cloud.high for cloud in clouds]).amax(0),
        max(cloud.stiffness for cloud in clouds),
        max((cloud.poles for cloud in clouds), key=lambda poles: -poles.count(None)),
    )


class CoupledRefinement(Refinement):
    """Its own outcomes are of the blend. After each that is finite, `outcomes` has the members'."""

    moves = False

    def __init__(self, tasks: dict[int, Task], coupling: Coupling) -> None:
        self.tasks = tasks
        self.coupling = coupling
        self._thins: list[Thin] = []
        self._blend: list[float] = []
        traits = [task.traits for task in tasks.values()]
        lead = max(tasks.values(), key=lambda task: (task.equation.steered, task.equation.horizon))
        self._is_fast = any(each.stiffness > _FAST for each in traits)
        self._is_fast |= any(
            lead.equation.horizon * coupling.rates(k)[:, k].max() > _FAST for k in tasks
        )
        most = dataclasses.replace(lead.traits, crowding=max(each.crowding for each in traits))
        starts = torch.cat([task.starts for task in tasks.values()]).unique(dim=0)
        pilot = dataclasses.replace(lead.pilot, traits=most)
        super().__init__(dataclasses.replace(lead, pilot=pilot, starts=starts, guess=None))

    @property
    def _equations(self) -> dict[int, Equation]:
        outward = self.equation.grows_outward
        return {k: task.equation.replace(grows_outward=outward) for k, task in self.tasks.items()}

    def _schedule_of(self, equation: Equation) -> Schedule | None:
        """The shared steps, with the member's own dates."""
        if self.schedule is None:
            return None
        marks = self.schedule.knots[1:-1]
        horizon = self.schedule.knots[-1]
        own = Schedule.of(equation.replace(horizon=horizon), 1, marks)
        return dataclasses.replace(own, counts=self.schedule.counts)

    def _first_cloud(self, task: Task) -> Cloud:
        return _union([Refinement._first_cloud(self, each) for each in self.tasks.values()])

    def _steered_cloud(self, equation: Equation, level: Level, schedule: Schedule | None) -> Cloud:
        pairs = zip(self._equations.values(), level.members, strict=True)
        with self.coupling.partners.holding(self.fields([level])):
            clouds = [
                Refinement._steered_cloud(self, own, each, self._schedule_of(own))
                for own, each in pairs
            ]
        return _union(clouds)

    def _find_tails(self) -> Tails | None:
        found = [find_tails(each, self.cloud) for each in self._equations.values()]
        if not (some := [each for each in found if each is not None]):
            return None
        paths, pulls, growths = zip(*some, strict=True)
        return Tails(torch.cat(paths, 1), max(pulls), max(growths))

    def _jumps_reach_beyond(self) -> bool:
        return any(jumps_reach_beyond(each, self.cloud) for each in self._equations.values())

    def _marks(self, equation: Equation, steps: int) -> list[float]:
        """The dates come first, so that no mark takes the place of one."""
        members = self._equations.values()
        dates = [time for each in members for time in knots(each, 0.0, ())[1:-1]]
        return dates + [time for each in members for time in Refinement._marks(self, each, steps)]

    def _solve_members(self, lattice: Lattice, guess: Level | None) -> list[Level]:
        equations = self._equations
        members = list(equations.values())
        mass = self.spacing.mass(lattice)
        self._thins = self._thins or [find_thin(each, lattice, mass) for each in members]
        if self.equation.finite_horizon:
            schedules = [own for each in members if (own := self._schedule_of(each))]
            return march_together(self.coupling, equations, lattice, schedules, self._thins)

        def solve(place: int, own: Level | None) -> Level:
            thin = self._thins[place]
            if self.schedule is None:
                return solve_elliptic(members[place], lattice, own, thin)
            equation = members[place].replace(horizon=self.equation.horizon)
            return solve_infinite_horizon(equation, lattice, len(self.schedule), own, mass, thin)

        return settle_together(
            self.coupling, list(equations), guess.members if guess else (), solve
        )

    def _solve(self, lattice: Lattice, guess: Level | None) -> Level | None:
        members = self._solve_members(lattice, guess)
        work = sum(level.work for level in members)
        self.work += work
        if not all(level.values.abs().max() < _BLOWN_UP for level in members):
            return None
        if not self._blend:  # Irregular weights keep two members from cancelling.
            mass = self.spacing.mass(lattice)
            sizes = [float(level.values.flatten(1).abs().mean(0) @ mass) for level in members]
            self._blend = [
                (1 + k * GOLDEN % 1) / size if size else 0.0 for k, size in enumerate(sizes)
            ]
        pairs = list(zip(self._blend, members, strict=True))
        return dataclasses.replace(
            members[0],
            values=torch.stack([weight * level.values for weight, level in pairs]).sum(0),
            work=work,
            controls=None,
            unsettled=sum(weight * level.unsettled for weight, level in pairs),
            members=members,
        )

    def _values(self, level: Level, x: Tensor) -> Tensor:
        return level.lattice.spline(level.values[0]).value(x.double())[:, 0]

    def _ladder(self) -> None:
        return None

    def _member(self, place: int, levels: list[Level]) -> Refinement:
        """As if that member alone had been refined."""
        number = list(self.tasks)[place]
        single = Refinement.__new__(_Single)
        vars(single).update(vars(self), task=self.tasks[number], thin=self._thins[place])
        single.equation = self._equations[number]
        single.schedule = self._schedule_of(single.equation)
        single.levels = [level.members[place] for level in levels]
        single.work = single.levels[-1].work
        single.far_field = copy.copy(self.far_field)
        single.far_field.rest /= self._blend[place] or 1.0
        single._has_tails |= self._is_fast
        return single

    def outcomes(self) -> list[Outcome]:
        return [self._member(place, self.levels)._outcome() for place in range(len(self.tasks))]

    def fields(self, levels: list[Level]) -> dict[int, Field]:
        """Each member's values, extrapolated from these levels."""
        fields: dict[int, Field] = {}
        for place, number in enumerate(self.tasks):
            single = self._member(place, levels)
            values = [single._values(level, single._probes()) for level in single.levels]
            weights = compare(values, len(single.task.starts)).weights
            last = single.levels[-len(weights) :]
            fields[number] = table_of(single.equation, last, weights, single.schedule)
        return fields


class _Single(Refinement):
    def _ladder(self) -> None:
        """Its lattices could not serve another equation without its partners."""
