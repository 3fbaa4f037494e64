"""The errors of the defaults at d = 1000, of the minimax loop, and of the error estimate."""

from typing import Any

from .record import Study, against, at_most, scientific
from .runs import ELLIPTIC, job

TARGETS = {
    "qlp1": 1.2e-2,
    "qlp2a": 2.5e-2,
    "qlp2b": 2e-2,
    "cde c=1": 1.5e-2,
    "cde c=5": 1.5e-2,
    "hjb1a": 1e-2,
    "hjb1b": 2e-2,
    "hjb2": 2e-2,
    "allen-cahn": 6e-4,
    "sine-gordon": 6e-4,
}
PRINTED = {f"{name} printed_sign=1": TARGETS[name] for name in ("qlp1", "qlp2a", "qlp2b")}
WEAK = {"qlp1": 2e-2, "qlp2a": 5e-2, "qlp2b": 5e-2, "cde c=1": 5e-2, "hjb1a": 5e-2}


def defaults(study: Study) -> dict[str, Any]:
    jobs = {
        f"default/{label}/{seed}": job(label, 1000, seed=seed, device=study.device)
        for label in TARGETS | PRINTED
        for seed in range(3 if label in TARGETS else 1)
    }
    results, rows = study.measure_untimed(jobs), []
    for label, target in (TARGETS | PRINTED).items():
        if runs := [run for key, run in results.items() if key.split("/")[1] == label]:
            errors = ", ".join(at_most(run["error"], target) for run in runs)
            rows.append([label, errors, scientific(target), scientific(runs[0]["constant"])])
    study.table("d1000", ["problem", "error of each seed", "target", "best constant"], rows)
    return results


def minimax(study: Study) -> None:
    weak = {"method": "weak", "device": study.device}
    jobs = {f"weak/{label}/100/fast": job(label, 100, **weak) for label in WEAK}
    jobs["weak/allen-cahn/1000/paper"] = job("allen-cahn", 1000, preset="paper", **weak)
    rows = []
    for key, run in study.measure_untimed(jobs).items():
        _, label, dim, preset = key.split("/")
        error = at_most(run["error"], WEAK.get(label, 1))
        target = scientific(WEAK[label]) if label in WEAK else "about 6.2e-3"
        rows.append([label, dim, preset, error, target, scientific(run["constant"])])
    study.table("minimax", ["problem", "d", "preset", "error", "target", "best constant"], rows)


def estimates(study: Study, trained: dict[str, Any]) -> None:
    def cells(run: dict[str, Any]) -> list[str]:
        factor = run["estimate"] / run["error"]
        return [scientific(run["error"]), against(f"{factor:.2f}", 0.5 <= factor <= 2)]

    labels = [label for label in TARGETS if label not in ELLIPTIC]
    early = study.measure_untimed(
        {f"early/{label}": job(label, 1000, iterations=15, device=study.device) for label in labels}
    )
    rows = [
        [label, *cells(trained[f"default/{label}/0"]), *cells(early[f"early/{label}"])]
        for label in labels
        if f"early/{label}" in early and f"default/{label}/0" in trained
    ]
    header = ["problem", "RE₁, trained", "estimate ÷ RE₁", "RE₁, 15 iterations", "estimate ÷ RE₁"]
    study.table("estimate", header, rows)


def main() -> None:
    study = Study("accuracy", __doc__)
    trained = defaults(study)
    minimax(study)
    estimates(study, trained)


if __name__ == "__main__":
    main()
