"""Solves on ever finer meshes. From one level to the next, all cells and steps are halved."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ....paths.guide import StandIn
from ....problems.conditions.exercise import SAME_TIME
from ....problems.equation import Equation
from ...base import Task
from ...machine import COMFORTABLE
from ...sweep.outcome import Outcome, Parts
from ...sweep.schedule import Schedule
from ..cloud import explore
from ..duration import duration_of
from ..extrapolation import compare
from ..table import Table
from .balance import Balance
from .implicit import Implicit
from .layout import adapted, extent, first_mesh
from .mesh import Mesh, extended

_FIRST_STEPS = 8
_GRADED = 0, 10, 6, 4  # halvings of the step toward the data, by the dimension
_ADAPTATIONS = 0, 3, 2, 1  # of the first mesh to its own values, likewise
_MOST_NODES = 0, 2**17, 2**19, 2**18  # likewise
_NODE_BYTES = 6000
_INNER = 0.45  # of the way from the starts to an end that is no edge: up to there, v holds
# In the units of `Ledger.work`: of a solve's calls, and for each node, by the dimension, of a solve
# and of a factoring.
_CALL_WORK = 3e-4
_SOLVE_WORK = 0, 2e-7, 6e-7, 3e-5
_FACTOR_WORK = 0, 2e-6, 1.5e-5, 1e-5


def obstacle(equation: Equation) -> str:
    """What the equation has, and finite volumes cannot take, or ""."""
    conduction = equation.conduction
    region = equation.region
    endless = region is not None and region.stored and not region.bounded
    parts = {
        "a control": equation.control_dim,
        "exercise": equation.exercise,
        "events": (equation.unmarked or equation).events,
        "jumps": equation.jumps,
        "an infinite horizon": equation.infinite_horizon,
        "a gradient_source": conduction and conduction.has_gradient_source,
        "an elliptic problem in an endless box": endless and not equation.finite_horizon,
    }
    return next((name for name, part in parts.items() if part), "")


def is_needed(equation: Equation) -> bool:
    conduction = equation.conduction
    nonlinear = conduction is not None and conduction.reads_value and not obstacle(equation)
    return equation.layered or nonlinear


class _Level(NamedTuple):
    """`times` is empty without a horizon, and `values` is then (1, *shape)."""

    mesh: Mesh
    times: list[float]
    values: Tensor
    table: Table
    work: float

    def at(self, t: float, x: Tensor) -> Tensor:
        x = x.double()
        return self.table(torch.full_like(x[:, :1], t), x)[:, 0]


def _solve(
    equation: Equation, mesh: Mesh, schedule: Schedule | None, guess: _Level | None
) -> _Level:
    balance = Balance(equation, mesh)
    implicit = Implicit(balance)
    times: list[float] = []
    if schedule is not None:
        times, values = implicit.march(schedule)
    elif guess is not None:
        values = implicit.steady_state(guess.at(0.0, mesh.x))
    else:
        x = equation.confine(mesh.x.to(equation.dtype))
        values = implicit.steady_state(
            StandIn(equation).value(equation.full(len(x), 0.0), x).double()
        )
    values = extended(values, balance.inside, mesh)
    each = implicit.solves * _SOLVE_WORK[mesh.dim] + implicit.factorings * _FACTOR_WORK[mesh.dim]
    work = implicit.solves * _CALL_WORK + each * len(mesh.x)
    return _Level(
        mesh, times, values, mesh.table(times, values, SAME_TIME * equation.horizon), work
    )


def _parts(task: Task, levels: list[_Level], weights: list[float], scale: float) -> Parts:
    """Σ weight·level, on the last level's nodes and times."""
    equation = task.equation
    last = levels[-1]
    mesh = last.mesh
    values = weights[-1] * last.values
    for level, weight in zip(levels[:-1], weights, strict=False):
        values += weight * torch.stack([level.at(t, mesh.x) for t in last.times or [0.0]]).view_as(
            values
        )
    table = mesh.table(last.times, values, SAME_TIME * equation.horizon)
    box = torch.stack([mesh.x[0], mesh.x[-1]])
    inner = torch.stack(task.starts.double().aminmax(dim=0)).lerp(box, _INNER)
    if (region := equation.region) is not None:
        inner = torch.where(box == region.box, box, inner) if region.stored else box
    table.hold(scale=equation.full(1, min(scale, 1e30)), inner=inner)
    table.hold(marks=values.new_tensor(equation.marks))
    return Parts(table)


def refine_meshes(task: Task) -> Iterator[Outcome]:
    """An outcome for each level."""
    equation = task.equation
    dim = equation.dim
    cloud = explore(
        equation, StandIn(equation), task.starts, duration_of(task.pilot), task.config.seed
    )
    probes = cloud.probes(equation, task.starts)
    schedule = None
    if equation.finite_horizon:
        graded = (equation.horizon * (1 - 2.0**-k) for k in range(1, 1 + _GRADED[dim]))
        schedule = Schedule.of(equation, _FIRST_STEPS, graded)
    mesh = first_mesh(equation, extent(equation, cloud, task.starts))
    for _ in range(_ADAPTATIONS[dim]):
        trial = _solve(equation, mesh, schedule, None)
        if trial.values.isfinite().all():  # The data themselves may jump.
            mesh = adapted(mesh, trial.values[:-1] if trial.times else trial.values)
    levels: list[_Level] = []
    while len(mesh.x) <= min(_MOST_NODES[dim], COMFORTABLE * task.machine.memory / _NODE_BYTES):
        level = _solve(equation, mesh, schedule, levels[-1] if levels else None)
        levels = [*levels[-4:], level] if level.values.isfinite().all() else []
        if not levels:
            yield Outcome(level.work)
        else:
            values = [each.at(0.0, probes) for each in levels]
            weights, error, size, variation, scale = compare(values, len(task.starts))
            build = functools.partial(_parts, task, levels[-len(weights) :], weights, scale)
            steps = len(schedule or ())
            yield Outcome(
                level.work, build, steps, error, size, variation, beyond_paths=equation.layered
            )
        mesh = mesh.halved()
        schedule = schedule and schedule.halve()
