"""A finished run's summary."""

import dataclasses
from typing import Any

from .. import ops
from ..memory import peak_megabytes
from ..storage import FORMAT_VERSION
from ..storage.config_file import Identity
from ..storage.run_folder import without_nan
from ..trust.estimate import Verdict
from .loop import Trainer
from .reference import final_errors, fresh_paths, profiles

_REACH_STEPS = 64  # of the paths that show where a swept value can be trusted


def build_summary(trainer: Trainer, identity: Identity, verdict: Verdict) -> dict[str, Any]:
    equation, position, benchmark = trainer.posed, trainer.position, trainer.benchmark
    device, backend = equation.device, ops.current_backend(benchmark.x)
    assessment = dataclasses.replace(verdict.assessment, correction=None, values=None)
    simulator = trainer.simulator(dataclasses.replace(trainer.config, **assessment.last_stage))
    errors = final_errors(simulator, trainer.value, equation, benchmark)
    if not trainer.model.anchored and not trainer.traits.indefinite:
        count = max(4, min(256, 2**20 // equation.dim))
        if trainer.model.blueprint.swept:  # A fine lattice has far more steps than this needs.
            steps = min(
                simulator.config.time_steps, _REACH_STEPS + int(4 * trainer.traits.stiffness)
            )
            simulator.config = dataclasses.replace(simulator.config, time_steps=steps)
        points = fresh_paths(simulator, benchmark.x, count)[1]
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
        "method": position.method,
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
