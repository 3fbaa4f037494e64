"""Problems as practitioners pose them, with no settings: error, estimate, doubts and seconds."""

import functools
import statistics
import time
import warnings
from typing import Any

import drdm_fast as drdm

from .cases import CASES, SUBJECTS, UNSEEN
from .moving import on_device
from .record import Study, scientific

# The tolerance that `refine` is asked for, where it is tried.
REFINED = {
    "call_1d": 1e-3,
    "heston": 1e-3,
    "far_call": 1e-2,
    "american_put": 5e-4,
    "put_50_dates": 5e-4,
}
SEEDS = 0, 1
BOUNDED = (
    "american_put",
    "put_50_dates",
    "put_with_greeks",
    "bermudan_d2",
    "bermudan_d5",
    "bermudan_d10",
    "bermudan_d50",
)


def solve(name: str, seed: int, device: str) -> dict[str, Any]:
    case = CASES[name]()
    problem, began = on_device(case.problem, device), time.perf_counter()
    warnings.simplefilter("ignore")
    try:
        solution = drdm.solve(problem, seed=seed, device=device, aim="value", progress=False)
    except (drdm.InputError, drdm.TrainingError) as error:
        return {"failed": str(error), "seconds": time.perf_counter() - began}
    summary = solution.summary
    row = {
        "seconds": time.perf_counter() - began,
        "work": summary["work"],
        "method": summary["method"],
        **case.errors(solution),
    }
    row |= {"estimate": summary.get("estimated_error", {}).get("re1"), "doubts": summary["doubts"]}
    middle = int((case.x[:, 0] - case.x[:, 0].mean()).abs().argmin())
    x, exact = case.x[middle, None], case.values[middle].item()
    if name in REFINED:
        began = time.perf_counter()
        found = solution.refine(0.0, x, REFINED[name], max_seconds=20, seed=seed)
        row["refined"] = [exact, *(part.item() for part in found), time.perf_counter() - began]
    if name in BOUNDED:
        row["bounds"] = [exact, *(part.item() for part in solution.bounds(0.0, x, seed=seed))]
    return row


def is_right(row: dict[str, Any]) -> bool:
    return "failed" not in row and row["re1"] <= 0.01 and row.get("of_constant", 0) <= 0.1


def miss(key: str, row: dict[str, Any]) -> list[str]:
    name, seed = key.split("/")
    if "failed" in row:
        return [f"`{name}`", seed, "failed", "", "", "yes"]
    return [
        f"`{name}`",
        seed,
        scientific(row["re1"]),
        scientific(row["estimate"]) if row["estimate"] else "",
        f"{row['of_constant']:.2f}" if "of_constant" in row else "",
        "yes" if row["doubts"] else "no",
    ]


def tally(rows: list[dict[str, Any]]) -> list[Any]:
    right, wrong = ([row for row in rows if is_right(row) == side] for side in (True, False))
    warned, doubted = (
        sum(bool(row.get("doubts") or "failed" in row) for row in part) for part in (wrong, right)
    )
    return [
        len(rows),
        len(right),
        doubted,
        len(wrong) - warned,
        f"{statistics.median(row['seconds'] for row in rows):.1f}",
    ]


def main() -> None:
    study = Study("practice", __doc__)
    jobs: dict[str, Any] = {
        f"{name}/{seed}": functools.partial(solve, name, seed, study.device)
        for seed in SEEDS
        for name in CASES
    }
    results = study.measure_untimed(jobs)
    groups: dict[str, dict[str, Any]] = {
        "subjects": SUBJECTS,
        "tally": {"tuned on": CASES.keys() - UNSEEN, "unseen": UNSEEN},
    }
    header = "problems; runs; right; right but doubted; wrong with no doubt; median seconds"
    for table, members in groups.items():
        rows = [
            [label, *tally([row for key, row in results.items() if key.split("/")[0] in names])]
            for label, names in members.items()
            # A tally of only some of the problems would leave out the slow and the hard ones.
            if all(f"{name}/{SEEDS[0]}" in results for name in names)
        ]
        study.table(table, header.split("; "), rows, results)
    misses = {key: row for key, row in sorted(results.items()) if not is_right(row)}
    header = "problem; seed; RE₁; its estimate; error ÷ best constant's; doubted"
    study.table("misses", header.split("; "), (miss(*item) for item in misses.items()), misses)
    for name, titles, digits in (
        (
            "refined",
            "problem; true value; refined; standard error; seconds",
            (".5g", ".5g", ".1e", ".0f"),
        ),
        (
            "bounds",
            "problem; reference; lower; upper; lower's standard error; upper's",
            (".5g",) * 3 + (".1e",) * 2,
        ),
    ):
        keys = [key for key, row in results.items() if name in row]
        shown = {key.split("/")[0]: results[key][name] for key in keys}
        lines = ([f"`{k}`", *map(format, numbers, digits)] for k, numbers in shown.items())
        study.table(name, titles.split("; "), lines, keys)


if __name__ == "__main__":
    main()
