"""The files in examples/, solved with no settings, against published values and closed forms."""

import functools
import runpy
import time
from typing import Any

import torch

import drdm_fast as drdm

from .moving import on_device
from .record import ROOT, Study

# FILE:NAME, the argument if NAME is a function, and the published v(0, x₀) or None.
Example = tuple[str, float | None, float | None]
PUBLISHED: list[Example] = [
    ("allen_cahn.py:small", None, 0.30879),
    ("allen_cahn.py:problem", None, 0.0528),
    ("semilinear_heat.py:problem", 100, 0.31674),
    ("semilinear_heat.py:problem", 1000, 0.28753),
    ("default_risk.py:problem", None, 57.3),
    ("barenblatt.py:problem", None, 77.1049),
    ("quadratic_cost.py:problem", None, 4.5901),
    ("quadratic_cost.py:without_control", None, 4.5901),
]
CLOSED_FORM: list[Example] = [
    ("basket_option.py:problem", None, None),
    ("barenblatt.py:on_box", None, None),
    ("linear_quadratic.py:problem", None, None),
    ("merton.py:problem", 3.0, None),
    ("merton.py:problem", 0.5, None),
    ("bond.py:problem", None, None),
    ("burgers.py:problem", None, None),
    ("exit_time.py:problem", None, None),
]


def _distance(found: torch.Tensor, expected: torch.Tensor) -> float:
    return float((found - expected).norm() / expected.norm())


def solve(example: Example, device: str) -> dict[str, Any]:
    place, argument, published = example
    file, name = place.split(":")
    names = runpy.run_path(str(ROOT / "examples" / file))
    problem = names[name] if argument is None else names[name](argument)
    moved, began = on_device(problem, device), time.perf_counter()
    solution = drdm.solve(moved, device=device, aim="value", progress=False)
    result = {"dim": problem.dim, "seconds": time.perf_counter() - began}
    if published is not None:
        value = solution.value(0.0, problem.start).item()
        return result | {"value": value, "error": abs(value / published - 1)}
    result["error"] = solution.summary["errors"]["re1"]
    if callable(getattr(problem, "start", None)):
        x, t = problem.start(500, torch.Generator().manual_seed(1)), torch.zeros(500, 1)
        if "exact_control" in names:
            result["control"] = _distance(solution.control(t, x), names["exact_control"](t, x))
        if name == "on_box":
            slope = torch.func.grad(lambda y: problem.exact(t, y).sum())(x)
            result["gradient"] = _distance(solution.gradient(t, x), slope)
    return result


def _label(example: Example) -> str:
    return example[0] + ("" if example[1] is None else f"({example[1]:g})")


def _percent(error: float) -> str:
    return f"{100 * error:.2g}%"


def main() -> None:
    study, rows = Study("outside", __doc__, attempts=1), []
    for example in PUBLISHED:
        if run := study.measure(_label(example), solve, example, study.device):
            figures = example[2], f"{run['value']:.6g}", _percent(run["error"])
            seconds = f"{run['seconds']:.0f}"
            rows.append([f"`{_label(example)}`", run["dim"], *figures, seconds])
    header = ["example", "d", "published", "found", "difference", "whole call s"]
    study.table("published", header, rows)

    runs = study.measure_untimed(
        {_label(e): functools.partial(solve, e, study.device) for e in CLOSED_FORM}
    )
    rows = []
    for example in CLOSED_FORM:
        if run := runs.get(_label(example)):
            more = [f"{k} {_percent(run[k])}" for k in ("control", "gradient") if k in run]
            error = _percent(run["error"])
            rows.append([f"`{_label(example)}`", run["dim"], error, "".join(more)])
    study.table("closed_form", ["example", "d", "RE₁", "relative L₂"], rows)


if __name__ == "__main__":
    main()
