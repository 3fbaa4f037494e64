"""One training iteration on `native` against `reference`, with the same networks and batch."""

from typing import Any

import drdm_fast as drdm

from .record import Study, ratio
from .timing import library_noise, seconds_per_iteration

# The paper's algorithm on 4 × 128 networks. A pool of five batches refreshes as often, per
# iteration, as the paper's does.
MINIMAX = {"preset": "paper", "method": "weak", "width": 128, "depth": 4}
IN_TIME = MINIMAX | {"time_steps": 32, "paths": 64, "pool_size": 320, "test_functions": 600}
STRONG = {"preset": "paper", "method": "strong"}
SHARED = STRONG | {"shared_probes": True}
CASES: list[tuple[str, str, int, dict[str, Any], float]] = [
    ("minimax", "qlp2b", 1000, IN_TIME, 4),
    ("minimax", "allen-cahn", 10**4, MINIMAX, 4),
    ("minimax", "qlp1", 100, IN_TIME, 2.5),
    ("minimax", "hjb1a", 100, IN_TIME, 2.5),
    ("strong, ℓ = 128", "allen-cahn", 10**4, STRONG, 10),
    ("strong, ℓ = 128, shared probes", "allen-cahn", 10**4, SHARED, 0),
    ("defaults", "qlp2b", 10**4, {}, 0),
]


def compare(name: str, dim: int, settings: dict[str, Any]) -> dict[str, float]:
    problem = drdm.problems.get(name, dim)
    counts = (5, 5) if settings.get("method") == "weak" else (1, 1)

    def seconds(backend: str) -> float:
        return seconds_per_iteration(problem, *counts, backend=backend, **settings)

    samples = []
    for _ in range(1 if settings.get("method") == "strong" else 3):
        with library_noise():
            eager = seconds("reference")
        samples.append((seconds("native"), seconds("reference"), eager))
    fastest = map(min, zip(*samples, strict=True))
    return dict(zip(("native", "reference", "randn"), fastest, strict=True))


def main() -> None:
    study, rows = Study("iteration", __doc__), []
    for label, name, dim, settings, target in CASES:
        settings = settings | {"device": study.device}
        if times := study.measure(f"{label}/{name}/{dim}", compare, name, dim, settings):
            ratios = [ratio(times[k] / times["native"], target) for k in ("reference", "randn")]
            goal = f"{target:g}×" if target else ""
            rows.append([label, name, dim, f"{1e3 * times['native']:.0f}", *ratios, goal])
    header = "iteration, problem, d, native ms, vs `reference`, vs `reference` with randn, target"
    study.table("iteration", header.split(", "), rows)


if __name__ == "__main__":
    main()
