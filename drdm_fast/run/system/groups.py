"""Solves a system group by group: alone, all at once, or in turn."""

import math
from collections.abc import Callable

import torch

from ...distributed import on_every_rank
from ...errors import TrainingError
from ...paths.grid import knots
from ...solution import Solution
from ...solvers import choose_solvers
from ...solvers.base import Task
from ...solvers.machine import threads_for
from ...trust.candidate import Guess
from ...trust.doubts import is_good
from ...trust.report import QUANTITIES, Report
from ..preparation import Pace
from .members import Members
from .relaxation import Relaxation

_MOST_JUDGED = 3  # times that members which are solved together are handed to the judge


def _marks_of(tasks: dict[int, Task]) -> list[float]:
    """The times at which any of them has a mark or a date."""
    equations = [task.equation for task in tasks.values()]
    if not equations[0].finite_horizon:
        return []
    dates = [time for each in equations for time in knots(each, 0.0, ())]
    return knots(equations[0], 0.0, dates)[1:-1]


def _together(members: Members, tasks: dict[int, Task]) -> dict[int, Solution] | None:
    """By the first solver that all of them would take, if that can take them at once."""
    kind, *others = {choose_solvers(task)[0] for task in tasks.values()}
    series = None if others else kind.together(tasks, members.coupling)
    if series is None:
        return None
    solutions: dict[int, Solution] = {}
    tolerance = members.config.tolerance
    for _ in range(_MOST_JUDGED):
        with torch.no_grad(), threads_for(next(iter(tasks.values())).equation, members.config):
            prepared = next(series, None)
        if prepared is None:
            break
        solutions = {
            k: members.solve(k, 1, prepared=own, method=kind.name) for k, own in prepared.items()
        }
        if all(is_good(Report.of(each.summary), tolerance) for each in solutions.values()):
            break
    if not solutions:
        raise on_every_rank(
            TrainingError(
                "the members did not stay finite, or max_seconds ran out first. Check that their"
                " functions are finite wherever paths may go"
            )
        )
    return solutions


def _add_partners_error(solution: Solution, share: float) -> None:
    """Its own judge took the other members' values as exact."""
    summary = solution.summary
    estimate = summary.get("estimated_error")
    if estimate is None or estimate.get("re1") is None:
        return
    doubted = estimate["re1"] > QUANTITIES["value"].limit
    estimate["re1"] = math.hypot(estimate["re1"], share)
    estimate["second_order"] += share
    if estimate["re1"] > QUANTITIES["value"].limit and (not doubted or share > estimate["re1"] / 2):
        summary["doubts"].append(
            f"The value may be {100 * estimate['re1']:.2g}% off, since the members that it reads"
            " are not accurate or have not settled. Raise effort."
        )


def solve_groups(
    members: Members, guesses: dict[int, Guess], save: Callable[[dict[int, Solution]], None]
) -> list[Solution]:
    """`save` is given the members that are solved in turn, after each round."""
    coupling = members.coupling
    count = len(coupling.system)
    tasks = {k: members.task(k) for k in range(count) if coupling.is_linked(k)}
    solutions: dict[int, Solution] = {}
    for group in coupling.groups():
        members.pace = None
        if (first := group[0]) not in tasks:
            solutions[first] = members.solve(
                first, count - len(solutions), guess=guesses.get(first)
            )
            continue
        own = {k: tasks[k] for k in group}
        members.pace = Pace(_marks_of(own))
        found = _together(members, own)
        if found is None:
            known = {k: guesses[k] for k in group if k in guesses}
            found, shares = Relaxation(members, own, known, save).run()
            for k, share in shares.items():
                _add_partners_error(found[k], share)
        solutions |= found
    return [solutions[k] for k in range(count)]
