"""A finished run's summary."""

import dataclasses
import math
from typing import Any

import torch

from .. import ops
from ..memory import peak_megabytes
from ..model.reach import paths_for
from ..solvers.network.training import Trainer
from ..storage import FORMAT_VERSION
from ..storage.config_file import Identity
from ..storage.run_folder import without_nan
from ..trust.fresh import fresh_paths
from ..trust.report import Cost, Verdict
from .reference import final_errors, profiles

_REACH_STEPS = 64  # of the paths that show where a swept value can be trusted
_COST_STARTS, _COST_COORDINATES = 2**15, 2**21  # over which a control's cost is averaged, at most


@torch.no_grad()
def _over_the_start(trainer: Trainer, cost: Cost) -> Cost:
    """A control's cost, known over the benchmark's starting points, as a mean over all of `start`.

    v̂ at many more points gives the difference, and their sampling counts toward the error.
    """
    equation, known = trainer.posed, trainer.benchmark.x
    count = max(len(known), min(_COST_STARTS, _COST_COORDINATES // equation.dim))
    x, key = equation.asked.points, ops.Key(purpose=ops.Purpose.TEST, iteration=2)
    if drawn := x is None or len(x) > count:
        x = equation.asked.draw(count, count, key)
    assert x is not None
    before, values = (trainer.value(equation.full(len(y), 0.0), y).double() for y in (known, x))
    sampling = float(values.std()) / math.sqrt(count) if drawn else 0.0
    return Cost(cost.mean + float(values.mean() - before.mean()), math.hypot(cost.stderr, sampling))


def build_summary(trainer: Trainer, identity: Identity, verdict: Verdict) -> dict[str, Any]:
    equation, position, benchmark = trainer.posed, trainer.position, trainer.benchmark
    device, backend = equation.device, ops.current_backend(benchmark.x)
    assessment = dataclasses.replace(verdict.assessment, correction=None, values=None)
    if assessment.control_cost is not None:
        assessment.control_cost = _over_the_start(trainer, assessment.control_cost)
    simulator = trainer.simulator(dataclasses.replace(trainer.config, **assessment.last_stage))
    errors = final_errors(simulator, trainer.value, equation, benchmark)
    if not trainer.model.anchored and not trainer.traits.indefinite:
        if trainer.model.blueprint.swept:  # A fine lattice has far more steps than this needs.
            simulator = simulator.briefer(_REACH_STEPS)
        points = fresh_paths(simulator, benchmark.x, paths_for(equation.dim))[1]
        if equation.lasting:  # All times count alike.
            points = points.flatten(0, 1).expand(len(points), -1, -1)
        trainer.model.reach.record(points)
    summary = {
        "format_version": FORMAT_VERSION,
        "problem": identity.problem,
        "dim": identity.dim,
        "param": identity.param,
        "kind": equation.problem.kind,
        **({"time": equation.horizon} if equation.forward else {}),  # at which the start lies
        "method": "minimax" if trainer.config.method == "minimax" else position.method,
        "backend": backend,
        "instruction_set": ops.instruction_set()
        if (backend, device.type) == ("native", "cpu")
        else None,
        "device": str(device),
        "ranks": trainer.world.size,
        "threads": ops.kernel_threads(),
        "seed": trainer.config.seed,
        "iterations": position.iteration,
        "seconds": position.seconds,
        "peak_memory_mb": peak_megabytes(device),
        "fingerprint": trainer.fingerprint,
        "recoveries": position.recoveries,
        **errors,
        **assessment.entries(),
        "doubts": verdict.doubts,
        **({} if verdict.tolerance_met is None else {"tolerance_met": verdict.tolerance_met}),
        "work": position.work,
        "profiles": profiles(trainer.value, equation, benchmark),
    }
    return without_nan(summary)
