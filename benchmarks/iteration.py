"""One training iteration on `native` against plain PyTorch with torch.randn."""

from typing import Any

import drdm_fast as drdm

from .cases import EVERYDAY
from .record import Study, ratio
from .timing import library_noise, seconds_per_iteration

# The paper's algorithm on 4 × 128 networks. A pool of five batches refreshes as often, per
# iteration, as the paper's does.
MINIMAX = {"preset": "paper", "method": "weak", "width": 128, "depth": 4}
IN_TIME = MINIMAX | {"time_steps": 32, "paths": 64, "pool_size": 320, "test_functions": 600}
STRONG = {"preset": "paper", "method": "strong"}
SHARED = STRONG | {"shared_probes": True}
CASES: list[tuple[str, str, int, dict[str, Any]]] = [
    ("minimax", "qlp2b", 1000, IN_TIME),
    ("minimax", "allen-cahn", 10**4, MINIMAX),
    ("minimax", "qlp1", 100, IN_TIME),
    ("minimax", "hjb1a", 100, IN_TIME),
    ("strong, ℓ = 128", "allen-cahn", 10**4, STRONG),
    ("strong, ℓ = 128, shared probes", "allen-cahn", 10**4, SHARED),
    ("defaults", "qlp2b", 10**4, {}),
    # Written in plain PyTorch, as a user's problems are.
    ("minimax", "separable_d100", 100, IN_TIME),
    ("minimax", "call_1d", 1, IN_TIME),
    ("defaults", "call_1d", 1, {}),
    ("defaults", "heston", 2, {}),
    ("defaults", "chain_d20", 20, {}),
    ("defaults", "two_rates", 100, {}),
    ("defaults", "separable_d1000", 1000, {}),
]


def compare(name: str, dim: int, settings: dict[str, Any]) -> dict[str, float]:
    problem = EVERYDAY[name]().problem if name in EVERYDAY else drdm.problems.get(name, dim)
    counts = (5, 5) if settings.get("method") == "weak" else (1, 1)

    def seconds(backend: str) -> float:
        return seconds_per_iteration(problem, *counts, backend=backend, **settings)

    samples = []
    for _ in range(1 if settings.get("method") == "strong" else 3):
        with library_noise():
            eager = seconds("reference")
        samples.append((seconds("native"), eager))
    fastest = map(min, zip(*samples, strict=True))
    return dict(zip(("native", "randn"), fastest, strict=True))


def main() -> None:
    study, rows = Study("iteration", __doc__), []
    for label, name, dim, settings in CASES:
        settings = settings | {"device": study.device}
        if times := study.measure(f"{label}/{name}/{dim}", compare, name, dim, settings):
            gain = ratio(times["randn"] / times["native"])
            rows.append([label, f"`{name}`", dim, f"{1e3 * times['native']:.0f}", gain])
    header = "iteration, problem, d, native ms, faster by"
    study.table("iteration", header.split(", "), rows)


if __name__ == "__main__":
    main()
