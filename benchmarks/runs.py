"""Whole training runs of the built-in problems, reduced to the figures that tables show."""

import functools
import time
from collections.abc import Callable
from typing import Any

import drdm_fast as drdm
from drdm_fast.config import INTERNAL

ELLIPTIC = ("allen-cahn", "sine-gordon")
# The paper preset with networks, batches and a length that fit two cores.
SMALL_PAPER: dict[str, Any] = {
    "preset": "paper",
    "width": 64,
    "depth": 4,
    "time_steps": 16,
    "paths": 64,
    "test_functions": 300,
    "iterations": 3000,
}


@functools.lru_cache(1)  # A problem keeps its Monte Carlo reference from seed to seed.
def builtin(label: str, dim: int) -> Any:
    """`label` is a name with optional parameters, as in "cde c=5"."""
    name, *pairs = label.split()
    parameters = {key: int(value) for key, value in (pair.split("=") for pair in pairs)}
    return drdm.problems.get(name, dim, **parameters)


def solve(problem: Any, **settings: Any) -> drdm.Solution:
    """`drdm.solve`, in silence and for the value at the start, which is what the tables show.

    Unlike a user, a benchmark may set the solvers' own switches.
    """
    internal = {name: settings.pop(name) for name in INTERNAL if name in settings}
    return drdm.solve(problem, drdm.Config(internal, aim="value", progress=False), **settings)


def outcome(label: str, dim: int, **settings: Any) -> dict[str, Any]:
    """`error` is RE₁, or relative L₂ for an elliptic problem. `seconds` are training's."""
    start = time.perf_counter()
    summary = solve(builtin(label, dim), **settings).summary
    measure = "rel_l2" if label in ELLIPTIC else "re1"
    return {
        "error": summary["errors"][measure],
        "re_inf": summary["errors"]["re_inf"],
        "along": max((row["re1"] for row in summary.get("errors_along_paths", [])), default=None),
        "whole": time.perf_counter() - start,
        "doubts": len(summary["doubts"]),
        "constant": summary["constant_errors"][measure],
        "estimate": summary.get("estimated_error", {}).get("re1"),
        **{k: summary[k] for k in ("seconds", "threads", "peak_memory_mb", "recoveries")},
    }


def job(label: str, dim: int, **settings: Any) -> Callable[[], dict[str, Any]]:
    return functools.partial(outcome, label, dim, **settings)
