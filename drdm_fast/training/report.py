"""A finished run's summary, and the lines that present it."""

from typing import Any

from .. import ops
from ..memory import peak_megabytes
from ..storage import FORMAT_VERSION
from ..storage.config_file import Identity
from ..storage.run_folder import without_nan
from ..trust.reference import final_errors, profiles
from .loop import Trainer


def build_summary(trainer: Trainer, identity: Identity, trust: dict[str, Any]) -> dict[str, Any]:
    equation, position, benchmark = trainer.equation, trainer.position, trainer.benchmark
    assert benchmark is not None
    device, backend = equation.device, ops.current_backend(benchmark.x)
    errors = final_errors(trainer.model, equation, benchmark, trainer.config.time_steps)
    summary = {
        "format_version": FORMAT_VERSION,
        "problem": identity.problem,
        "dim": identity.dim,
        "param": identity.param,
        "kind": equation.problem.kind,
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
        "last_stage": position.changes,
        "recoveries": position.recoveries,
        **errors,
        **trust,
        "profiles": profiles(trainer.model, equation, benchmark),
    }
    return without_nan(summary)


def _figure(value: float | None) -> str:
    return "not finite" if value is None else f"{value:.2e}"


def trust_lines(summary: dict[str, Any]) -> list[str]:
    """What the run says about its own accuracy."""
    lines = []
    for name, error in summary.get("errors", {}).items():
        constant = summary["constant_errors"][name]
        lines.append(
            f"{name}: {_figure(error)}" + (f" (best constant: {constant:.2e})" if constant else "")
        )
    if estimate := summary.get("estimated_error"):
        noise = _figure(estimate["stderr"])
        lines.append(f"estimated re1: {_figure(estimate['re1'])} (Monte Carlo noise {noise})")
    if "relative_residual" in summary:
        lines.append(f"relative residual: {_figure(summary['relative_residual'])}")
    if (cost := summary.get("control_cost")) and cost["mean"] is not None:
        lines.append(
            f"cost of the learned control: {cost['mean']:.6g} +- {_figure(cost['stderr'])}"
        )
    main = "rel_l2" if summary["kind"] == "elliptic" else "re1"
    if "errors" in summary and 0 < 0.9 * summary["constant_errors"][main] <= (
        summary["errors"][main] or 0
    ):
        lines.append("warning: this is hardly better than the best constant")
    if summary.get("tolerance_met") is False:
        lines.append("warning: the tolerance was not reached")
    return lines
