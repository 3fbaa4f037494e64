"""The defaults against the paper's tables, at d = 10⁴ and 10⁵."""

from typing import Any

from .record import Study, at_most, scientific
from .runs import job, outcome
from .timing import in_new_process

# The published error, RE∞ and seconds (Cai, Fang and Zhou), then this project's target.
Published = tuple[float | None, float | None, float | None, float | None]
PAPER: dict[int, dict[str, Published]] = {
    10**4: {
        "qlp1": (1.98e-2, 3.91e-2, 1585, 0.99e-2),
        "qlp2a": (2.82e-2, 9.08e-2, 1589, 1.41e-2),
        "qlp2b": (5.77e-2, 1.12e-1, 1602, 2.9e-2),
        "hjb1a": (8.76e-3, 3.76e-2, 2709, 4.4e-3),
        "hjb1b": (1.73e-2, 4.74e-2, 2707, 8.7e-3),
        "hjb2": (None, None, None, 2e-2),
        "allen-cahn": (3.12e-3, None, 95, 3.1e-4),
        "sine-gordon": (3.12e-3, None, None, 3.1e-4),
    },
    10**5: {
        "qlp1": (1.29e-2, 3.20e-2, 3761, 1.29e-2),
        "qlp2a": (4.06e-2, 1.37e-1, 3773, 4.06e-2),
        "qlp2b": (5.19e-2, 1.05e-1, 3822, 5.19e-2),
        "hjb1a": (None, None, None, None),
        "allen-cahn": (7.38e-4, None, 796, 7.4e-5),
        "sine-gordon": (4.77e-3, None, None, 7.4e-5),
    },
}
HEADER = (
    "problem; error of each seed; target; paper; best constant; worst RE∞; paper's RE∞; seconds;"
    " paper's seconds; peak GB"
)


def row(name: str, runs: list[dict[str, Any]], published: Published) -> list[str]:
    error, re_inf, seconds, target = published
    return [
        name,
        ", ".join(at_most(run["error"], target or 1) for run in runs),
        f"{target:.3g}" if target else "",
        f"{error:.3g}" if error else "",
        scientific(runs[0]["constant"]),
        at_most(max(run["re_inf"] for run in runs), re_inf or 1),
        f"{re_inf:.3g}" if re_inf else "",
        f"{runs[0]['seconds']:.0f}",
        f"{seconds or ''}",
        f"{runs[0]['peak_memory_mb'] / 1e3:.1f}",
    ]


def main() -> None:
    study = Study("paper_tables", __doc__, attempts=1)
    for dim, published in PAPER.items():
        # Seed 0 has the machine to itself, and gives the time and the memory.
        timed = {
            name: study.measure(
                f"{dim}/{name}/0", in_new_process, outcome, name, dim, device=study.device
            )
            for name in published
        }
        others = study.measure_untimed(
            {
                f"{dim}/{name}/{seed}": job(name, dim, seed=seed, device=study.device)
                for seed in ((1, 2) if dim <= 10**4 else ())
                for name in published
            }
        )
        rows = [
            row(name, [run, *(v for k, v in others.items() if f"/{name}/" in k)], published[name])
            for name, run in timed.items()
            if run
        ]
        study.table(f"d{dim}", HEADER.split("; "), rows)


if __name__ == "__main__":
    main()
