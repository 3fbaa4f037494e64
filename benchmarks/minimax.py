"""The minimax loop: beside its authors' code at d = 100, and with no settings from d = 10⁴ on."""

import statistics

from .paper_tables import PAPER, row
from .record import Study, scientific
from .runs import SMALL_PAPER, job, outcome
from .timing import in_new_process

SEEDS = 0, 1
HEADLINE = ("qlp1", 10**4), ("qlp2b", 10**4), ("hjb1a", 10**4), ("qlp1", 10**5), ("qlp2b", 10**5)
COLUMNS = "error", "paper's", "along paths", "whole call s", "paper's s", "peak GB"
# RE₁ of Cai, Fang and Zhou's public code with SMALL_PAPER's settings, on two seeds.
AUTHORS = {"qlp1": (3.2e-2, 3.2e-2), "qlp2b": (1.3e-1, 1.8e-1), "hjb1a": (3.3e-2, 2.1e-2)}


def paper_preset(study: Study) -> None:
    rows = []
    found = study.measure_untimed(
        {
            f"paper/{name}/{seed}": job(name, 100, seed=seed, device=study.device, **SMALL_PAPER)
            for name in AUTHORS
            for seed in range(4)  # Single runs differ by half.
        }
    )
    for name, theirs in AUTHORS.items():
        if ours := [run["error"] for key, run in found.items() if key.split("/")[1] == name]:
            cells = (", ".join(map(scientific, errors)) for errors in (ours, theirs))
            share = statistics.mean(ours) / statistics.mean(theirs)
            rows.append([f"`{name}`", *cells, f"{share:.2f}"])
    study.table("authors", ["problem", "RE₁", "the authors' code", "ratio of the means"], rows)


def fast_preset(study: Study) -> None:
    rows = []
    for name in AUTHORS:
        for seed in SEEDS:
            weak, tangent = (
                study.measure(
                    f"{method}/{name}/{seed}",
                    *(in_new_process, outcome, name, 10**4),
                    method=method,
                    seed=seed,
                    device=study.device,
                )
                for method in ("minimax", "tangent")
            )
            if weak and tangent:
                published = PAPER[10**4][name][0]
                assert published is not None
                errors = weak["error"], weak["estimate"], published, tangent["error"]
                seconds = (f"{run['whole']:.0f}" for run in (weak, tangent))
                rows.append([f"`{name}`", seed, *map(scientific, errors), *seconds])
    header = "problem, seed, RE₁, its estimate, paper's, `tangent`'s, whole call s, `tangent`'s s"
    study.table("weak", header.split(", "), rows)


def headline(study: Study) -> None:
    rows = []
    for name, dim in HEADLINE:
        key = f"minimax/{name}/0" + f"/{dim}" * (dim != 10**4)
        settings = {"method": "minimax", "device": study.device}
        if run := study.measure(key, in_new_process, outcome, name, dim, **settings):
            cells = row(name, run, PAPER[dim][name])
            rows.append([cells["problem"], f"{dim:,}", *(cells[column] for column in COLUMNS)])
    study.table("minimax headline", ["problem", "d", *COLUMNS], rows)


def main() -> None:
    study = Study("minimax", __doc__, attempts=1)
    fast_preset(study)
    headline(study)
    paper_preset(study)


if __name__ == "__main__":
    main()
