"""Systems and conduction with no settings, and what further members cost."""

import warnings
from typing import Any

import drdm_fast as drdm

from .record import Study, ratio, scientific
from .system_cases import UNSEEN
from .timing import now

SEEDS = 0, 1


def _timed_solve(problem: Any, seed: int = 0) -> tuple[drdm.Solution, float]:
    warnings.simplefilter("ignore")
    began = now()
    return drdm.solve(problem, seed=seed, device="cpu", progress=False), now() - began


def accuracy(name: str, seed: int) -> dict[str, Any]:
    posed = UNSEEN[name]()
    solution, seconds = _timed_solve(posed.problem, seed)
    return {
        "dim": posed.problem.dim,
        "members": posed.exact.shape[1],
        "error": posed.error(solution.value(*posed.at)),
        "doubts": solution.summary["doubts"],
        "seconds": seconds,
    }


def copies(dim: int, count: int) -> dict[str, float]:
    """Copies of one problem that read only their own column, beside as many single solves."""

    def single(own: int) -> Any:
        return drdm.InitialValueProblem(
            dim=dim,
            horizon=1.0,
            diffusion=0.5,
            reaction=lambda t, x, v: -(v[:, own] ** 2),
            initial=lambda x: x.cos().mean(1),
            start=drdm.Box(-1, 1),
        )

    alone = [_timed_solve(single(0)) for _ in range(count)]
    system, seconds = _timed_solve(drdm.System([single(k) for k in range(count)]))
    at = 1.0, [[0.3] * dim]
    return {
        "difference": float((system.value(*at) / alone[0][0].value(*at) - 1).abs().max()),
        "cost": seconds / sum(each for _, each in alone),
    }


def main() -> None:
    study, rows = Study("systems", __doc__, attempts=1), []
    copies(1, 1)  # The first solve of a process also checks the kernels.
    for name in UNSEEN:
        runs = [study.measure(f"{name}/{seed}", accuracy, name, seed) for seed in SEEDS]
        if all(runs):
            worst = max(runs, key=lambda run: run["error"])
            doubted = sum(bool(run["doubts"]) for run in runs)
            figures = scientific(worst["error"]), doubted, f"{worst['seconds']:.2g}"
            rows.append([f"`{name}`", worst["dim"], worst["members"], *figures])
    header = "problem; d; members; error; runs with a doubt; seconds"
    study.table("systems", header.split("; "), rows)

    rows = []
    for dim, count in (1, 2), (1, 20), (10, 2), (10, 20):
        if run := study.measure(f"copies/{dim}/{count}", copies, dim, count):
            rows.append([dim, count, f"{run['difference']:.1g}", ratio(run["cost"])])
    study.table("copies", ["d", "m", "relative difference", "time over that of m solves"], rows)


if __name__ == "__main__":
    main()
