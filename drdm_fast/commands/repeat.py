"""--repeat: one run for each of several seeds, with their mean and standard deviation."""

import dataclasses
import statistics
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..config import Config, override
from ..run.single import is_leader
from ..solution import Solution
from ..storage import guard, run_folder
from ..storage.config_file import read_config


def repeat(
    run_one: Callable[[Config, Path], Solution],
    config: Config,
    folder: Path,
    count: int,
    resume: bool,
) -> list[str]:
    """Run each seed in a folder of its own, and return the lines that sum them up."""
    begun = guard.repeated_runs(folder) if resume else {}
    first = min(begun, default=0) if config.seed is None else config.seed
    seeds = range(first, first + count)
    folders = [guard.seed_folder(folder, seed) for seed in seeds]
    if is_leader():
        guard.admit_repeats(folder, seeds, resume)
    # Seeds that had not begun take the settings of one that had.
    later = config
    for path in list(begun.values())[:1]:
        later = override(read_config(path / guard.CONFIG)[1], config)
    runs = [
        run_one(dataclasses.replace(config if seed in begun else later, seed=seed), target)
        for seed, target in zip(seeds, folders, strict=True)
    ]
    summaries = [solution.summary for solution in runs]
    figures = [_figures(summary) for summary in summaries]
    columns = {name: [row[name] for row in figures] for name in figures[0]}
    columns = {name: values for name, values in columns.items() if None not in values}
    mean = {name: statistics.fmean(values) for name, values in columns.items()}
    deviation = {name: statistics.stdev(values) for name, values in columns.items()}
    if is_leader():
        shared = {
            name: summaries[0][name]
            for name in ("format_version", "problem", "dim", "method", "backend")
        }
        run_folder.write_summary(
            folder, shared | {"runs": [f.name for f in folders], "mean": mean, "std": deviation}
        )
    if is_leader() and run_folder.can_hold_pictures(folder):
        from ..storage.plots import write_plots  # Importing matplotlib takes a second.

        write_plots(folder, [solution.history for solution in runs], summaries)
    return [
        f"{name}: mean {mean[name]:.3g}, std {deviation[name]:.2g} over {count} seeds"
        for name in mean
    ]


def _figures(summary: dict[str, Any]) -> dict[str, Any]:
    figures = summary.get("errors", {}) | {"seconds": summary["seconds"]}
    if "estimated_error" in summary:
        figures["estimated_re1"] = summary["estimated_error"]["re1"]
    if "relative_residual" in summary:
        figures["relative_residual"] = summary["relative_residual"]
    if (value := single_value(summary)) is not None:
        figures["value"] = value
    return figures


def single_value(summary: dict[str, Any]) -> float | None:
    """v̂(0, start), if the start is one point."""
    values = summary["profiles"].get("start", {}).get("value", [])
    return values[0] if len(values) == 1 else None
