"""Turns a run's answer into its Solution, with the summary."""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from .. import ops
from ..clock import OutOfTime
from ..distributed import World
from ..memory import peak_megabytes
from ..model.reach import MARKS, paths_for
from ..paths.scheme import Scheme
from ..problems.equation import Equation, kept
from ..solution.function import ValueFunction
from ..solution.solution import Solution
from ..solvers.base import Task
from ..solvers.machine import threads_for
from ..storage import FORMAT_VERSION
from ..storage.config_file import Identity
from ..storage.run_folder import without_nan
from ..trust.candidate import Answer, Guess
from ..trust.doubts import doubts, is_good
from ..trust.fresh import fresh_paths
from ..trust.report import Cost
from ..trust.simulator import Simulator
from .driver import Driver
from .reference import final_errors, profiles

_REACH_STEPS = 64  # of the paths that show where a value can be trusted
_COST_STARTS, _COST_COORDINATES = 2**15, 2**21  # over which a control's cost is averaged, at most


@torch.no_grad()
def _over_the_start(value: ValueFunction, equation: Equation, known: Tensor, cost: Cost) -> Cost:
    """A control's cost, known over some (k, d) starting points, as a mean over all of `start`.

    v̂ at many more points gives the difference, and their sampling counts toward the error.
    """
    count = max(len(known), min(_COST_STARTS, _COST_COORDINATES // equation.dim))
    x = equation.asked.points
    key = ops.Key(purpose=ops.Purpose.TEST, iteration=2)
    if drawn := x is None or len(x) > count:
        x = equation.asked.draw(count, count, key)
    assert x is not None
    before, values = (value(equation.full(len(y), 0.0), y).double() for y in (known, x))
    sampling = float(values.std()) / math.sqrt(count) if drawn else 0.0
    return Cost(cost.mean + float(values.mean() - before.mean()), math.hypot(cost.stderr, sampling))


def _record_reach(simulator: Simulator, task: Task) -> None:
    """Note in the model where its own paths go."""
    equation = simulator.equation
    count = paths_for(equation.dim)
    try:
        points = fresh_paths(simulator.briefer(_REACH_STEPS), task.starts, count)[1]
        points[0] = equation.after_events(0.0, points[0])  # where the model is asked
    except OutOfTime:  # The pilot's paths must do.
        points = task.pilot.x[torch.linspace(0, len(task.pilot.x) - 1, MARKS).long()]
    if not equation.finite_horizon:  # All times count alike.
        points = points.flatten(0, 1).expand(len(points), -1, -1)
    simulator.model.reach.record(points)
    simulator.world.align(simulator.model.reach)


def conclude(driver: Driver, answer: Answer, identity: Identity) -> Solution:
    """All ranks get the same one, and each can then use it alone."""
    task = driver.task
    model = answer.candidate.model.freeze()
    simulator = task.simulator(model, Scheme(**model.blueprint.scheme))
    with threads_for(task.equation, task.config):
        if not model.hard_boundary and not task.traits.indefinite:
            _record_reach(simulator, task)
        summary = task.world.agreed(_summary(driver, answer, simulator, identity))
    history = task.world.agreed(driver.monitor.ledger.history)
    equation, solved = kept(driver.monitor.equation, simulator.equation)
    model.attach(equation)
    solution = Solution(model, equation, task.config, history, summary)
    solution._simulator = dataclasses.replace(simulator, equation=solved, world=World())
    solution._guess = Guess.of(answer.candidate)
    return solution


def _summary(
    driver: Driver, answer: Answer, simulator: Simulator, identity: Identity
) -> dict[str, Any]:
    config = driver.task.config
    ledger = driver.monitor.ledger
    equation = driver.monitor.equation
    benchmark = driver.monitor.benchmark
    value = ValueFunction(simulator.model, equation)
    backend = ops.current_backend(benchmark.x)
    on_cpu_kernels = backend == "native" and equation.device.type == "cpu"
    report = dataclasses.replace(answer.report, correction=None, values=None)
    if report.control_cost is not None:
        report.control_cost = _over_the_start(value, equation, benchmark.x, report.control_cost)
    summary = {
        "format_version": FORMAT_VERSION,
        "problem": identity.problem,
        "dim": identity.dim,
        "param": identity.param,
        "kind": equation.problem.kind,
        **({"time": equation.horizon} if equation.forward else {}),  # at which the start lies
        "solver": simulator.model.blueprint.solver,
        "method": answer.candidate.method,
        "backend": backend,
        "instruction_set": ops.instruction_set() if on_cpu_kernels else None,
        "device": str(equation.device),
        "ranks": simulator.world.size,
        "threads": ops.kernel_threads(),
        "seed": config.seed,
        "iterations": ledger.iteration,
        "seconds": ledger.seconds,
        "peak_memory_mb": peak_megabytes(equation.device),
        "fingerprint": driver.monitor.fingerprint,
        "recoveries": ledger.recoveries,
        **final_errors(simulator, value, equation, benchmark),
        **report.entries(),
        "last_stage": answer.candidate.discretisation,
        "doubts": doubts(report),
        **(
            {"tolerance_met": is_good(report.of_value(), config.tolerance)}
            if config.tolerance
            else {}
        ),
        "work": ledger.work,
        "profiles": profiles(value, equation, benchmark),
    }
    return without_nan(summary)
