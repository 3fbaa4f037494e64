"""The defaults against the paper's tables, from d = 10⁴ on."""

from collections.abc import Iterable, Sequence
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
    10**6: dict.fromkeys(("qlp1", "hjb1a", "allen-cahn"), (None, None, None)),
}
HEADLINE = "qlp1", "qlp2b", "hjb1a", "allen-cahn"
BRIEF = "problem", "error", "paper's", "along paths", "training s", "paper's s", "whole call s"


def row(name: str, run: dict[str, Any], published: Published) -> dict[str, str]:
    error, re_inf, seconds = published
    errors = {
        "error": run["error"],
        "paper's": error,
        "along paths": run.get("along"),
        "best constant": run["constant"],
        "RE∞": run["re_inf"],
        "paper's RE∞": re_inf,
    }
    times = {"training s": run["seconds"], "paper's s": seconds, "whole call s": run.get("whole")}
    return {
        "problem": f"`{name}`",
        **{column: scientific(x) if x else "" for column, x in errors.items()},
        **{column: f"{x:.0f}" if x else "" for column, x in times.items()},
        "peak GB": f"{run['peak_memory_mb'] / 1e3:.1f}",
    }


def table(
    study: Study, marker: str, dim: int, names: Iterable[str], columns: Sequence[str] = ()
) -> None:
    rows = []
    for name in names:
        arguments = f"{dim}/{name}/0", in_new_process, outcome, name, dim
        if run := study.measure(*arguments, device=study.device):
            rows.append(row(name, run, PAPER[dim][name]))
    header = columns or [c for c in next(iter(rows), ()) if any(cells[c] for cells in rows)]
    study.table(marker, header, ([cells[column] for column in header] for cells in rows))


def main() -> None:
    for dim, published in PAPER.items():
        study = Study("paper_tables", __doc__, attempts=1, part=f"d{dim}")
        table(study, f"d{dim}", dim, published)
        if dim == 10**4:
            table(study, "headline", dim, HEADLINE, BRIEF)


if __name__ == "__main__":
    main()
