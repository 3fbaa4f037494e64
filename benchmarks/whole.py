"""The whole solution with no settings, wherever it is known: gradients, later times, ∂t v and the
Hessian, beside the run's own estimates."""

import functools
import statistics
import time
import warnings
from typing import Any

import torch
from torch import Tensor

import drdm_fast as drdm

from . import cases, functions
from .cases.base import Builders, Case
from .moving import on_device
from .record import Study

SEEDS = 0, 1
LATER = 0.25, 0.5, 0.9  # of the way from where the answer is wanted to the data
# The errors up to which a part is right.
LIMITS = {"value": 0.01, "gradient": 0.03, "later": 0.015, "later_gradient": 0.05}
UNJUDGED = "time_derivative", "hessian"  # The solver has no estimate of these.
# The practitioners' problems whose answer is a function.
PRACTICE = (
    "channel_d2",
    "channel_d5",
    "overshoot_d1",
    "overshoot_d2",
    "growing_wave_d40",
    "oscillators_d4",
)
CASES: Builders = (
    {name: cases.CASES[name] for name in PRACTICE} | functions.DENSE | functions.UNSEEN
)


def relative(found: Tensor, exact: Tensor, order: int = 2) -> float:
    return float((found.cpu() - exact).norm(order) / exact.norm(order))


def errors_at(case: Case, solution: Any, t: float, x: Tensor, second: bool) -> dict[str, float]:
    """RE₁ of the value, and the relative L₂ errors of its derivatives."""
    assert case.function is not None
    y = x.double().requires_grad_()
    s = y.new_full((len(y), 1), t).requires_grad_()
    value = case.function(s, y).flatten()
    gradient, rate = torch.autograd.grad(value.sum(), (y, s), create_graph=second)
    errors = {
        "value": relative(solution.value(t, x), value.detach(), 1),
        "gradient": relative(solution.gradient(t, x), gradient.detach()),
    }
    if second:
        rows = [torch.autograd.grad(each.sum(), y, retain_graph=True)[0] for each in gradient.T]
        errors["hessian"] = relative(solution.hessian(t, x), torch.stack(rows, 1))
        errors["time_derivative"] = relative(solution.time_derivative(t, x), rate.detach()[:, 0])
    return errors


def errors(case: Case, solution: Any) -> dict[str, float]:
    """Later ones are the worst of those where the solution's own paths are at the later times."""
    forward = case.problem.kind == "initial-value"
    found = errors_at(case, solution, case.problem.horizon * forward, case.x.float(), True)
    paths = solution.simulate(case.x.float(), seed=3)
    later = []
    for share in LATER:
        t = case.problem.horizon * (1 - share if forward else share)
        step = int((paths.times - t).abs().argmin())
        later.append(
            errors_at(case, solution, float(paths.times[step]), paths.states[step].cpu(), False)
        )
    return found | {
        "later": max(each["value"] for each in later),
        "later_gradient": max(each["gradient"] for each in later),
    }


def solve(name: str, seed: int, device: str, **settings: Any) -> dict[str, Any]:
    case = CASES[name]()
    warnings.simplefilter("ignore")
    problem, began = on_device(case.problem, device), time.perf_counter()
    solution = drdm.solve(problem, seed=seed, device=device, progress=False, **settings)
    row = {"seconds": time.perf_counter() - began, "solver": solution.summary["solver"]}
    estimate = solution.summary["estimated_error"]
    estimates = {part: estimate.get("re1" if part == "value" else part) for part in LIMITS}
    doubts = solution.summary["doubts"]
    return row | errors(case, solution) | {"estimates": estimates, "doubts": doubts}


def tally(rows: list[dict[str, Any]]) -> list[Any]:
    right = [sum(row[part] <= limit for row in rows) for part, limit in LIMITS.items()]
    silent = sum(
        any(row[part] > 2 * limit for part, limit in LIMITS.items()) and not row["doubts"]
        for row in rows
    )
    return [len(rows), *right, silent, f"{statistics.median(row['seconds'] for row in rows):.0f}"]


def line(key: str, rows: list[dict[str, Any]]) -> list[str]:
    """The worse of the seeds' errors, in per cent, and the mean of their seconds."""
    worst = (f"{100 * max(row[part] for row in rows):.2g}" for part in (*LIMITS, *UNJUDGED))
    seconds = statistics.mean(row["seconds"] for row in rows)
    return [f"`{key}`", *worst, str(sum(bool(row["doubts"]) for row in rows)), f"{seconds:.0f}"]


def main() -> None:
    study = Study("whole", __doc__)
    jobs: dict[str, Any] = {}
    for seed in SEEDS:
        for name in CASES:
            jobs[f"{name}/{seed}"] = functools.partial(solve, name, seed, study.device)
        for name in functions.DENSE:
            by_minimax = functools.partial(solve, name, seed, study.device, method="minimax")
            jobs[f"{name}, minimax/{seed}"] = by_minimax
    results = study.measure_untimed(jobs)
    by_name: dict[str, list[dict[str, Any]]] = {}
    for key, row in results.items():
        by_name.setdefault(key.partition("/")[0], []).append(row)
    parts = "value; gradient; later values; later gradients"
    groups = {"tuned on": CASES.keys() - functions.UNSEEN, "unseen": functions.UNSEEN.keys()}
    tallies = (
        [label, *tally([row for name in names for row in by_name[name]])]
        for label, names in groups.items()
        if names <= by_name.keys()
    )
    header = f"problems; runs; {parts}; twice the limit with no doubt; median seconds"
    study.table("whole tally", header.split("; "), tallies, results)
    header = f"problem; {parts}; ∂t v; Hessian; runs with a doubt; seconds"
    study.table("whole", header.split("; "), (line(*each) for each in by_name.items()), results)


if __name__ == "__main__":
    main()
