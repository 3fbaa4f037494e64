"""Error against time, for the defaults and for the paper's own algorithm and settings."""

import time
import warnings
from typing import Any

import drdm_fast as drdm
from drdm_fast.storage.plots import panels

from .record import Study, scientific
from .runs import SMALL_PAPER, builtin

DIM, LEVELS = 100, (0.1, 0.03, 0.01)
VARIANTS: dict[str, dict[str, Any]] = {
    "defaults": {},
    "minimax, fast preset": {"method": "weak"},
    "small paper preset": SMALL_PAPER,
}


def curve(name: str, settings: dict[str, Any]) -> list[list[float]]:
    """Seconds and errors. The last pair is the whole call's, with its checks and correction."""
    warnings.simplefilter("ignore", drdm.AccuracyWarning)
    problem = builtin(name, DIM)
    # The problem keeps its reference from here.
    drdm.solve(problem, iterations=1, device=settings["device"], aim="value", progress=False)
    start = time.perf_counter()
    solution = drdm.solve(problem, aim="value", progress=False, **settings)
    last = {"seconds": time.perf_counter() - start, "re1": solution.summary["errors"]["re1"]}
    return [[round(row[key], 5) for row in (*solution.history, last)] for key in last]


def stays_below(found: list[list[float]], level: float) -> str:
    seconds, errors = found
    above = [k for k, error in enumerate(errors) if error > level]
    first = above[-1] + 1 if above else 0
    return f"{seconds[first]:.0f}" if first < len(seconds) else "never"


def main() -> None:
    study, rows = Study("convergence", __doc__, attempts=1), []
    (figure, all_axes), lines = panels(2), {}
    for name, axes in zip(("qlp1", "hjb1a"), all_axes, strict=True):
        axes.set(
            title=f"{name}, d = {DIM}",
            xlabel="seconds",
            ylabel="RE$_1$",
            xscale="log",
            yscale="log",
        )
        for index, (label, settings) in enumerate(VARIANTS.items()):
            if found := study.measure(
                f"{name}/{label}", curve, name, settings | {"device": study.device}
            ):
                (lines[label],) = axes.plot(*found, color=f"C{index}")
                reached = (stays_below(found, level) for level in LEVELS)
                end = f"{found[0][-1]:.0f}", scientific(found[1][-1])
                rows.append([f"`{name}`", label, *reached, *end])
    levels = (f"s to {level:.0%}" for level in LEVELS)
    study.table("convergence", ["problem", "settings", *levels, "whole call s", "last RE₁"], rows)
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=2)
    study.plot("convergence", figure)


if __name__ == "__main__":
    main()
