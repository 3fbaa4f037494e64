"""The lattice as a solver: when to stop refining, and when to hand a level in."""

import contextlib
import copy
import dataclasses
import functools
import math
import time
from collections.abc import Iterator

from ... import clock
from ...model.blueprint import Blueprint
from ...model.model import Model
from ...problems.traits import LOW
from ...survey.coupling import Coupling
from ...trust.candidate import Answer, Candidate
from ...trust.report import GOAL, QUANTITIES
from ..base import Monitor, Prepared, State, Task
from ..own import OwnParts
from ..sweep.outcome import Outcome
from ..sweep.solver import TOLERANCE_EFFORT, Sweep, size_of
from .control_table import ControlTable
from .coupled.refinement import CoupledRefinement
from .refinement import refine_lattices
from .table import Table
from .volumes import refinement as volumes

# The error to aim at, as a share of v̂'s size; with a `tolerance`, half of that instead.
_AIM = 5e-4
_VARIATION_AIM = 5e-3  # the same as a share of v̂'s variation over the starts
_LEAST_VARIATION = 1e-3  # That variation counts as at least this share of v̂'s size.
_WORK = 12.0  # that effort = 1 allows toward the aim
_MOST_WORK = 50.0  # that it allows while the error is still above the looser `GOAL`
_STALLED = 0.7  # An error above this share of the last test's has stopped falling.
_LEAST_LEVELS = 3  # for an estimate
_MOST_BLANK = 5  # levels that give exactly 0, after which a finer one is not expected to differ
_TEST_STEPS = 1 / 32  # the share of the lattice's time steps that the paths which test it take
_LATER_STEPS = 1 / 4  # the same for `refine` and `bounds`
_LEAST_STEPS = 16  # of either kind of path
_MOST_TEST_STEPS = 64  # of the first kind


def _aim(task: Task, outcome: Outcome) -> float:
    size = size_of(task, outcome)
    if task.config.tolerance:
        return task.config.tolerance / 2 * size
    variation = max(outcome.variation, _LEAST_VARIATION * size)
    return min(_AIM * size, _VARIATION_AIM * variation if outcome.variation else math.inf)


def _refine_together(tasks: dict[int, Task], coupling: Coupling) -> Iterator[Prepared]:
    """Each time that all members are within their aims, and at the end."""
    refinement = CoupledRefinement(tasks, coupling)
    config = refinement.task.config
    growth = 2 ** (1 + refinement.equation.dim / 2)
    allowed = len(tasks) * (config.effort or 1.0) * (TOLERANCE_EFFORT if config.tolerance else 1)
    history: list[list[Outcome]] = []
    spent = 0.0
    began = time.perf_counter()
    levels = iter(refinement)
    fields = None
    with contextlib.suppress(clock.OutOfTime):
        for number, blend in enumerate(levels, 1):
            spent += blend.work
            error = math.inf
            ready = False
            if blend.finite:
                history.append(refinement.outcomes())
                fields = functools.partial(copy.copy(refinement).fields, refinement.levels)
                pairs = list(zip(tasks.values(), history[-1], strict=True))
                error = max(each.error / (size_of(task, each) or 1.0) for task, each in pairs)
                ready = all(each.error <= _aim(task, each) for task, each in pairs)
                ready &= number >= _MOST_BLANK or any(each.size for each in history[-1])
            left = allowed * (_WORK if error <= GOAL else _MOST_WORK) - spent
            left = min(left, clock.left() * spent / (time.perf_counter() - began))
            if number >= _LEAST_LEVELS and refinement.task.world.agreed(growth * blend.work > left):
                break
            if ready and fields is not None:
                coupling.hold(fields())
                yield dict(zip(tasks, zip(*history[-2:], strict=True), strict=True))
                fields = None
    if fields is not None:
        coupling.hold(fields())
        yield dict(zip(tasks, zip(*history[-2:], strict=True), strict=True))


class LatticeSolver(Sweep):
    """Solves on finer and finer lattices, and hands in one that its own estimate finds good."""

    name = "lattice"
    methods = "lattice", "sweep"
    title = "the lattice"
    corrects = False
    adopts = False  # Paths could not confirm its accuracy. It takes a guess's lattices instead.

    @classmethod
    def obstacle(cls, task: Task) -> str:
        too_many = f"a lattice cannot take more than {LOW} dimensions" * (task.equation.dim > LOW)
        return super().obstacle(task) or too_many

    @classmethod
    def layers_obstacle(cls, task: Task) -> str:
        return f"more than {LOW} dimensions" * (task.equation.dim > LOW) or volumes.obstacle(
            task.equation
        )

    @classmethod
    def together(cls, tasks: dict[int, Task], coupling: Coupling) -> Iterator[Prepared] | None:
        if any(volumes.is_needed(task.equation) for task in tasks.values()):
            return None
        starting = {
            k: dataclasses.replace(task, starts=task.equation.after_events(0.0, task.starts))
            for k, task in tasks.items()
        }
        return _refine_together(starting, coupling)

    def __init__(
        self, task: Task, monitor: Monitor, guess: Answer | None, state: State | None
    ) -> None:
        super().__init__(task, monitor, guess, state)
        refine = volumes.refine_meshes if volumes.is_needed(task.equation) else refine_lattices
        self.passes = iter(task.prepared) if task.prepared else refine(self.task)
        self._levels = 0
        self._blanks = 0
        self._judged_error = math.inf

    def improve(self) -> Candidate | None:
        while (outcome := self.next_pass()) is not None:
            self._levels += 1
            error = math.inf
            if outcome.finite:
                error = outcome.error / (self.size(outcome) or 1.0)
                self._blanks += not outcome.size
                self.log(error)
                meaningful = outcome.size or self._blanks >= _MOST_BLANK
                if (
                    meaningful
                    and outcome.error <= _aim(self.task, outcome)
                    and self._levels >= len(self.task.prepared)
                ):
                    break
            self.finished = not self._can_afford_more(outcome, error)
        return self._hand_in() if self.unjudged else None

    def review(self, answer: Answer) -> None:
        assert self.outcome is not None
        error = answer.report.error
        # What paths hold against a control, a finer lattice seldom mends.
        stalled = self.task.equation.control_dim > 0 and error > _STALLED * self._judged_error
        settled = not error > max(GOAL, self.config.tolerance)
        settled &= not any(row.error > QUANTITIES[row.quantity].aim for row in answer.report.rest)
        self.finished |= stalled or settled or not self._can_afford_more(self.outcome, error)
        self._judged_error = error

    def _can_afford_more(self, last: Outcome, error: float) -> bool:
        growth = 2 ** (1 + self.task.equation.dim / 2)  # of the work, from level to level
        left = self.work_left(_WORK if error <= GOAL else _MOST_WORK)
        return self._levels < _LEAST_LEVELS or growth * last.work <= left

    def _hand_in(self) -> Candidate:
        outcome = self.outcome
        assert outcome is not None
        least = max(_LEAST_STEPS, outcome.fewest_steps)
        candidate = self.hand_in(max(least, int(outcome.steps * _LATER_STEPS)))
        simulator = candidate.simulator
        # Toward an infinite horizon, a path has as many steps however short they are.
        if not self.task.equation.infinite_horizon:
            steps = min(max(least, int(outcome.steps * _TEST_STEPS)), _MOST_TEST_STEPS)
            simulator = self.task.simulator(candidate.model, self.scheme(steps))
        before = self.previous
        coarser = None if before is None else functools.partial(self.model_of, before)
        return dataclasses.replace(
            candidate,
            simulator=simulator,
            own_error=outcome.error,
            coarser=coarser,
            layout=outcome.layout,
            beyond_paths=outcome.beyond_paths,
        )

    @staticmethod
    def words(method: str) -> str:
        return "on a lattice"

    @staticmethod
    def build(blueprint: Blueprint, own: OwnParts) -> Model:
        return Model(blueprint, Table(), ControlTable() if blueprint.control_dim else None)


SOLVER = LatticeSolver
