"""One training iteration on `native` against plain PyTorch with torch.randn."""

from typing import Any

import drdm_fast as drdm

from . import cases
from .record import Study, ratio
from .timing import SQUARE_FLOP, library_noise, race, seconds_per_iteration, square_product

# The paper's algorithm on 4 × 128 networks. A pool of five batches refreshes as often, per
# iteration, as the paper's does.
MINIMAX: dict[str, Any] = {"preset": "paper", "method": "weak", "width": 128, "depth": 4}
IN_TIME: dict[str, Any] = MINIMAX | {
    "time_steps": 32,
    "paths": 64,
    "pool_size": 320,
    "test_functions": 600,
}
ROUNDS = 3  # of which the fastest counts
TANGENT = {"method": "tangent"}  # With no settings, most of these would get a sweep.
STRONG = {"preset": "paper", "method": "strong"}
SHARED = STRONG | {"shared_probes": True}
CASES: list[tuple[str, str, int, dict[str, Any]]] = [
    ("minimax", "qlp2b", 1000, IN_TIME),
    ("minimax", "allen-cahn", 10**4, MINIMAX),
    ("minimax", "qlp1", 100, IN_TIME),
    ("minimax", "hjb1a", 100, IN_TIME),
    ("strong, ℓ = 128", "allen-cahn", 10**4, STRONG),
    ("strong, ℓ = 128, shared probes", "allen-cahn", 10**4, SHARED),
    ("tangent", "qlp2b", 10**4, TANGENT),
    # Written in plain PyTorch, as a user's problems are.
    ("minimax", "separable_d100", 100, IN_TIME),
    ("minimax", "call_1d", 1, IN_TIME),
    ("tangent", "call_1d", 1, TANGENT),
    ("tangent", "heston", 2, TANGENT),
    ("tangent", "chain_d20", 20, TANGENT),
    ("tangent", "two_rates", 100, TANGENT),
    ("tangent", "separable_d1000", 1000, TANGENT),
]


def compare(name: str, dim: int, settings: dict[str, Any]) -> dict[str, float]:
    problem = cases.CASES[name]().problem if name in cases.CASES else drdm.problems.get(name, dim)
    counts = (5, 5) if settings.get("method") == "weak" else (1, 1)

    def seconds(backend: str) -> float:
        return seconds_per_iteration(problem, *counts, backend=backend, **settings)

    samples = []
    for _ in range(1 if settings.get("method") == "strong" else ROUNDS):
        with library_noise():
            eager = seconds("reference")
        samples.append((seconds("native"), eager))
    fastest = map(min, zip(*samples, strict=True))
    return dict(zip(("native", "randn"), fastest, strict=True))


def operations(name: str, dim: int) -> float:
    """In the matrix products that an iteration of IN_TIME cannot do without."""
    width, points = IN_TIME["width"], IN_TIME["paths"] * IN_TIME["time_steps"]
    first, later = (1 + dim) * width, (IN_TIME["depth"] - 1) * width**2
    value, control = first + later + width, first + later + width * dim
    # A descent takes v̂ at both ends of each step, forward and backward. Only the far end needs the
    # gradient in x. An ascent takes both forward, and the test network forward and backward.
    each = 2 * (6 * value - first) + 2 * value + 2 * dim * IN_TIME["test_functions"]
    steering = control if name.startswith("hjb") else value  # a fifth of the paths are redrawn
    each += steering / 5 + name.startswith("hjb") * (2 * (3 * control - first) + control)
    return 2.0 * points * each


def against_product(name: str, dim: int, device: str) -> dict[str, float]:
    """The best rates of an iteration and of the library's product, which take turns."""
    problem, product = drdm.problems.get(name, dim), {"product": square_product(device)}
    samples = [
        (
            seconds_per_iteration(problem, 5, 5, device=device, **IN_TIME),
            race(product, 2)["product"],
        )
        for _ in range(8)
    ]
    seconds, square = map(min, zip(*samples, strict=True))
    return {"seconds": seconds, "operations": operations(name, dim), "rate": SQUARE_FLOP / square}


def rates(study: Study) -> None:
    rows = []
    for name in "qlp1", "hjb1a":
        if found := study.measure(f"rate/{name}/100", against_product, name, 100, study.device):
            seconds, work, rate = found["seconds"], found["operations"], found["rate"]
            cells = f"{work / 1e9:.1f}", f"{1e3 * seconds:.0f}", f"{rate / 1e9:.0f}"
            rows.append([f"`{name}`", *cells, f"{work / seconds / rate:.0%}"])
    study.table("rates", ["problem", "GFLOP", "ms", "GFLOP/s of `matmul`", "share of it"], rows)


def main() -> None:
    study, rows = Study("iteration", __doc__), []
    rates(study)
    for label, name, dim, settings in CASES:
        settings = settings | {"device": study.device}
        if times := study.measure(f"{label}/{name}/{dim}", compare, name, dim, settings):
            gain = ratio(times["randn"] / times["native"])
            rows.append([label, f"`{name}`", dim, f"{1e3 * times['native']:.0f}", gain])
    header = "iteration, problem, d, native ms, faster by"
    study.table("iteration", header.split(", "), rows)


if __name__ == "__main__":
    main()
