"""Solves a system group by group: alone, all at once, or in turn."""

import math
from collections.abc import Callable, Iterator

import torch

from ... import clock
from ...distributed import on_every_rank
from ...errors import TrainingError
from ...paths.grid import knots
from ...paths.joint import FAST
from ...problems.traits import LOW
from ...solution import Solution
from ...solvers import SOLVERS, choose_solvers
from ...solvers.base import Solver, Task
from ...solvers.machine import threads_for
from ...survey.coupling import fastest_exchange
from ...trust.candidate import Guess
from ...trust.doubts import is_good
from ...trust.report import QUANTITIES, Report
from ..preparation import Pace
from .members import Members
from .relaxation import Relaxation

_MOST_JUDGED = 3  # times that members which are solved together are handed to the judge
_HOPELESS = 5.0  # times its aim: the error at which that ends, if they can be solved in turn


def _marks_of(tasks: dict[int, Task]) -> list[float]:
    """The times at which any of them has a mark or a date."""
    equations = [task.equation for task in tasks.values()]
    if not equations[0].finite_horizon:
        return []
    dates = [time for each in equations for time in knots(each, 0.0, ())]
    return knots(equations[0], 0.0, dates)[1:-1]


def _is_fast(members: Members, tasks: dict[int, Task]) -> bool:
    horizon = next(iter(tasks.values())).equation.horizon
    return fastest_exchange(members.coupling.mean_rates(list(tasks)) * horizon) > FAST


def _may_do_better_in_turn(members: Members, tasks: dict[int, Task]) -> bool:
    """Whether a general solver could then follow the one that takes them at once."""
    many = members.coupling.system.dim > LOW
    return many and members.config.method == "auto" and not _is_fast(members, tasks)


def _kinds(members: Members, tasks: dict[int, Task]) -> Iterator[type[Solver]]:
    """The first solver that all of them would take. If they cannot be solved in turn, any other
    that can take them follows."""
    kind, *others = {choose_solvers(task)[0] for task in tasks.values()}
    if not others:
        yield kind
    if members.config.method == "auto" and _is_fast(members, tasks):
        yield from (
            each for each in SOLVERS.values() if not any(map(each.obstacle, tasks.values()))
        )


def _together(members: Members, tasks: dict[int, Task]) -> dict[int, Solution] | None:
    """By a solver that can take them at once, if there is one. It may have no answer."""
    for kind in _kinds(members, tasks):
        if (series := kind.together(tasks, members.coupling)) is not None:
            break
    else:
        return None
    solutions: dict[int, Solution] = {}
    tolerance = members.config.tolerance
    on_trial = _may_do_better_in_turn(members, tasks)
    for _ in range(_MOST_JUDGED - on_trial):
        with torch.no_grad(), threads_for(next(iter(tasks.values())).equation, members.config):
            prepared = next(series, None)
        if prepared is None:
            break
        solutions = {
            k: members.solve(k, len(prepared) - done, prepared=own, method=kind.name)
            for done, (k, own) in enumerate(prepared.items())
        }
        reports = [Report.of(each.summary) for each in solutions.values()]
        hopeless = on_trial and any(each.excess(tolerance) > _HOPELESS for each in reports)
        if hopeless or all(is_good(each, tolerance) for each in reports):
            break
    return solutions


def _stand(members: Members, tasks: dict[int, Task], solutions: dict[int, Solution]) -> bool:
    """Whether what was found together is the answer, as solving in turn could do no better."""
    if _may_do_better_in_turn(members, tasks):
        in_time = members.world.agreed(clock.left() > 0) and members.config.effort != 0
        doubted = not solutions or any(
            each.summary["doubts"] or each.summary.get("tolerance_met") is False
            for each in solutions.values()
        )
        if doubted and (in_time or not solutions):
            return False
    if not solutions:
        raise on_every_rank(
            TrainingError(
                "the members did not stay finite, or max_seconds ran out first. Check that their"
                " functions are finite wherever paths may go"
            )
        )
    return True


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
        if found is None or not _stand(members, own, found):
            coupling.part(group)
            known = {k: guesses[k] for k in group if k in guesses}
            known |= {k: each._as_guesses()[0] for k, each in (found or {}).items()}
            found, shares = Relaxation(members, own, known, save).run()
            for k, share in shares.items():
                _add_partners_error(found[k], share)
        solutions |= found
    return [solutions[k] for k in range(count)]
