"""The defaults against the paper's tables, from d = 10⁴ on."""

from collections.abc import Iterable
from typing import Any

from .record import Study, scientific
from .runs import outcome
from .timing import in_new_process

# The published error, RE∞ and seconds (Cai, Fang and Zhou).
Published = tuple[float | None, float | None, float | None]
PAPER: dict[int, dict[str, Published]] = {
    10**4: {
        "qlp1": (1.98e-2, 3.91e-2, 1585),
        "qlp2a": (2.82e-2, 9.08e-2, 1589),
        "qlp2b": (5.77e-2, 1.12e-1, 1602),
        "hjb1a": (8.76e-3, 3.76e-2, 2709),
        "hjb1b": (1.73e-2, 4.74e-2, 2707),
        "hjb2": (None, None, None),
        "allen-cahn": (3.12e-3, None, 95),
        "sine-gordon": (3.12e-3, None, None),
    },
    10**5: {
        "qlp1": (1.29e-2, 3.20e-2, 3761),
        "qlp2a": (4.06e-2, 1.37e-1, 3773),
        "qlp2b": (5.19e-2, 1.05e-1, 3822),
        "hjb1a": (None, None, None),
        "allen-cahn": (7.38e-4, None, 796),
        "sine-gordon": (4.77e-3, None, None),
    },
    10**6: {"qlp1": (None, None, None), "hjb1a": (None, None, None)},
}
HEADER = (
    "problem; error; paper's; best constant; RE∞; paper's RE∞; seconds; paper's seconds; peak GB"
)
HEADLINE = "qlp1", "qlp2b", "hjb1a", "allen-cahn"


def row(name: str, run: dict[str, Any], published: Published) -> list[str]:
    error, re_inf, seconds = published
    return [
        f"`{name}`",
        *(
            scientific(x) if x else ""
            for x in (run["error"], error, run["constant"], run["re_inf"], re_inf)
        ),
        f"{run['seconds']:.0f}",
        f"{seconds or ''}",
        f"{run['peak_memory_mb'] / 1e3:.1f}",
    ]


def main() -> None:
    study, header = Study("paper_tables", __doc__, attempts=1), HEADER.split("; ")

    def rows(dim: int, names: Iterable[str]) -> list[list[str]]:
        runs = {
            name: study.measure(
                f"{dim}/{name}/0", in_new_process, outcome, name, dim, device=study.device
            )
            for name in names
        }
        return [row(name, run, PAPER[dim][name]) for name, run in runs.items() if run]

    for dim, published in PAPER.items():
        study.table(f"d{dim}", header, rows(dim, published))
    brief = [[cells[k] for k in (0, 1, 2, 6, 7)] for cells in (header, *rows(10**4, HEADLINE))]
    study.table("headline", brief[0], brief[1:])


if __name__ == "__main__":
    main()
