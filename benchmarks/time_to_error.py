"""Time to RE₁ = 3e-2 at d = 1000: the defaults against the paper's algorithm on `reference`."""

import contextlib
import math
from typing import Any

import drdm_fast as drdm

from .record import Study, ratio, scientific
from .runs import builtin
from .timing import library_noise

GOAL, TARGET = 3e-2, 20
BASELINE = {"preset": "paper", "width": 128, "depth": 4, "backend": "reference"}


def chase(name: str, patience: float, **settings: Any) -> dict[str, float]:
    """Training's seconds and error when it first meets the goal, or when patience runs out."""

    def done(state: drdm.TrainingState) -> bool:
        rows = state.solution.history
        return bool(rows) and (rows[-1]["re1"] <= GOAL or rows[-1]["seconds"] >= patience)

    with library_noise() if settings.get("backend") == "reference" else contextlib.nullcontext():
        solution = drdm.solve(
            builtin(name, 1000), callback=done, log_every=1, progress=False, **settings
        )
    row = solution.history[-2]  # The callback saw it during the iteration that followed.
    return {key: row[key] for key in ("seconds", "re1", "iteration")}


def compare(name: str, device: str) -> dict[str, dict[str, float]]:
    ours = chase(name, math.inf, device=device)
    return {"ours": ours, "paper": chase(name, TARGET * ours["seconds"], device=device, **BASELINE)}


def main() -> None:
    study, rows = Study("time_to_error", __doc__), []
    for name in "qlp1", "hjb1a":
        if result := study.measure(name, compare, name, study.device):
            ours, paper = result["ours"], result["paper"]
            bound = "" if paper["re1"] <= GOAL else "more than "
            gain = bound + ratio(paper["seconds"] / ours["seconds"], TARGET)
            times = (f"{run['seconds']:.1f}" for run in (ours, paper))
            rows.append([name, *times, paper["iteration"], scientific(paper["re1"]), gain])
    header = "problem; defaults, seconds; baseline, seconds; its iterations; its RE₁ then; gain"
    study.table("time_to_error", header.split("; "), rows)


if __name__ == "__main__":
    main()
