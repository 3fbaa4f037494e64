"""One training iteration on `native` against plain PyTorch with torch.randn."""

from typing import Any

import drdm_fast as drdm

from . import cases
from .record import Study, ratio
from .timing import Limits, library_noise, seconds_per_iteration

# The paper's algorithm on 4 × 128 networks. A pool of five batches refreshes as often, per
# iteration, as the paper's does.
MINIMAX: dict[str, Any] = {"preset": "paper", "method": "weak", "width": 128, "depth": 4}
IN_TIME: dict[str, Any] = MINIMAX | {
    "time_steps": 32,
    "paths": 64,
    "pool_size": 320,
    "test_functions": 600,
}
_PASSES = 22  # over the points: 3 residuals of 4, 2 backward passes of 4, and the test network's 2
ROUNDS = 3  # of which the fastest counts
TANGENT = {"method": "tangent"}  # With no settings, most of these would get a sweep.
STRONG = {"preset": "paper", "method": "strong"}
SHARED = STRONG | {"shared_probes": True}
CASES: list[tuple[str, str, int, dict[str, Any]]] = [
    *(
        ("minimax", name, dim, IN_TIME)
        for dim in (100, 10**4)
        for name in ("qlp1", "qlp2b", "hjb1a")
    ),
    ("minimax", "allen-cahn", 10**4, MINIMAX),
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
    slow = settings.get("method") == "strong" or (dim > 1000 and "pool_size" in settings)
    counts = (1 if slow else 5, 5) if settings.get("method") == "weak" else (1, 1)

    def seconds(backend: str) -> float:
        return seconds_per_iteration(problem, *counts, backend=backend, **settings)

    samples = []
    for _ in range(1 if slow else ROUNDS):
        with library_noise():
            eager = seconds("reference")
        samples.append((seconds("native"), eager))
    fastest = map(min, zip(*samples, strict=True))
    return dict(zip(("native", "randn"), fastest, strict=True))


def least_seconds(name: str, dim: int, limits: Limits) -> float:
    """Of the matrix products that an iteration of IN_TIME cannot do without, or of reading and
    writing its points."""
    width, points = IN_TIME["width"], IN_TIME["paths"] * IN_TIME["time_steps"]
    first, later = (1 + dim) * width, (IN_TIME["depth"] - 1) * width**2
    value, control = first + later + width, first + later + width * dim
    # A descent takes v̂ at both ends of each step, forward and backward. Only the far end needs the
    # gradient in x. An ascent takes both forward, and the test network forward and backward.
    each = 2 * (6 * value - first) + 2 * value
    steering = control if name.startswith("hjb") else value  # a fifth of the paths are redrawn
    each += steering / 5 + name.startswith("hjb") * (2 * (3 * control - first) + control)
    tests = 2 * dim * IN_TIME["test_functions"]
    return limits.seconds(points * dim * _PASSES, points * each, points * tests)


def beside_limit(name: str, dim: int, settings: dict[str, Any]) -> dict[str, float]:
    times = compare(name, dim, settings)
    if settings != IN_TIME | {"device": settings["device"]} or name in cases.CASES:
        return times
    limits = Limits.measure(settings["device"], IN_TIME["paths"] * IN_TIME["time_steps"] * dim)
    return times | {"limit": least_seconds(name, dim, limits)}


def main() -> None:
    study, rows = Study("iteration", __doc__), []
    for label, name, dim, settings in CASES:
        settings = settings | {"device": study.device}
        if times := study.measure(f"{label}/{name}/{dim}", beside_limit, name, dim, settings):
            seconds = times["native"]
            share = f"{times['limit'] / seconds:.0%}" if "limit" in times else ""
            cells = f"{1e3 * seconds:.0f}", ratio(times["randn"] / seconds), share
            rows.append([label, f"`{name}`", dim, *cells])
    header = "iteration, problem, d, native ms, faster by, share of limit"
    study.table("iteration", header.split(", "), rows)


if __name__ == "__main__":
    main()
