"""The starts at which a run is judged, and its errors there against any exact solution.

Solvers are given those points, and never the exact values.
"""

import weakref
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .. import ops
from ..catalogue.monte_carlo import REFERENCE, MonteCarloExact
from ..clock import OutOfTime
from ..distributed import World
from ..errors import InputError
from ..model.autograd import Field
from ..problems.definitions import Problem
from ..problems.domains import ShellRegion
from ..problems.equation import Equation
from ..trust.fresh import fresh_paths
from ..trust.simulator import Simulator

_KEY = ops.Key(purpose=ops.Purpose.TEST)  # The test points are the same for every seed.
_CHUNK = 2**23


def relative_errors(value: Tensor, exact: Tensor) -> dict[str, float]:
    """RE₁, RE∞ and relative L₂; absolute where the exact solution is zero throughout."""
    error = (value - exact).double().flatten()
    exact = exact.double().flatten()
    orders = {"re1": 1, "re_inf": float("inf"), "rel_l2": 2}
    return {
        name: float(error.norm(p)) / (float(exact.norm(p)) or 1.0) for name, p in orders.items()
    }


@dataclass
class Benchmark:
    """Where a run is judged at t = 0, and the reference there if the problem has one."""

    x: Tensor
    curves: dict[str, Tensor]  # each curve's parameter s, in the order of the rows of x
    exact: Tensor | None = None
    stderr: float = 0.0


_known: "weakref.WeakKeyDictionary[Problem, dict[Any, Benchmark]]" = weakref.WeakKeyDictionary()


def _by_rows(world: World, function: Field, t: Tensor, x: Tensor) -> Tensor:
    """function(t, x), with a block of the rows for each rank. A reference may be a simulation."""
    size = -(-len(x) // world.size)
    blocks = range(0, len(x), size)
    values = world.shared(REFERENCE, blocks, lambda k: function(t[k : k + size], x[k : k + size]))
    return values.to(x.device)


@torch.no_grad()
def benchmark_of(equation: Equation, world: World) -> Benchmark:
    """A built-in problem keeps its own, since its reference may be a long simulation."""
    cache = _known.setdefault(equation.problem, {}) if equation.problem._catalogue else {}
    place = equation.device, equation.dtype, world.size
    if place not in cache:
        cache[place] = _points(equation)
        cache[place].x = world.broadcast(cache[place].x)
    return cache[place]


@torch.no_grad()
def add_reference(benchmark: Benchmark, equation: Equation, world: World) -> None:
    """Give it the exact solution at its points, if the problem has one."""
    if equation.exact is None or all(world.gather(benchmark.exact is not None)):
        return
    x = benchmark.x
    t = equation.full(len(x), 0.0)
    if isinstance(exact := equation.problem.exact, MonteCarloExact):
        values, stderr = _by_rows(world, exact.with_stderr, t, x).split(1, 1)
        benchmark.stderr = float(stderr.sum() / values.abs().sum())
    else:
        values = _by_rows(world, equation.exact, t, x)
    if not values.isfinite().all():
        raise InputError("exact returned a non-finite value at the start")
    benchmark.exact = values


def _points(equation: Equation) -> Benchmark:
    catalogue = equation.problem._catalogue
    count = max(32, min(1000, _CHUNK // equation.dim))
    if catalogue and catalogue.curves:
        each = 41 if equation.control_dim else 101  # Cole–Hopf is simulated point by point.
        s = torch.linspace(-1, 1, each, device=equation.device, dtype=equation.dtype)
        x = torch.cat([curve(s) for curve in catalogue.curves.values()])
        return Benchmark(x, dict.fromkeys(catalogue.curves, s))
    fixed = equation.asked.points
    if fixed is None:
        starts = equation.asked.with_boundary_layer(equation.asked.draw(count, count, _KEY), _KEY)
        return Benchmark(starts, {})
    return Benchmark(fixed[:: -(-len(fixed) // count)], {})


@torch.no_grad()
def current_errors(value: Field, equation: Equation, benchmark: Benchmark) -> dict[str, float]:
    if benchmark.exact is None:
        return {}
    return relative_errors(
        value(equation.full(len(benchmark.x), 0.0), benchmark.x), benchmark.exact
    )


@torch.no_grad()
def final_errors(
    simulator: Simulator, value: Field, equation: Equation, benchmark: Benchmark
) -> dict[str, Any]:
    """The summary's errors, beside those of the best constant (of φ, for an elliptic problem)."""
    if benchmark.exact is None:
        return {}
    if simulator.model.hard_boundary:
        computed, exact, lift, factor = _elliptic_columns(simulator, equation).double().split(1, 1)
        best = lift + factor * ((exact - lift) * factor).sum() / factor.square().sum()
        return {
            "errors": relative_errors(computed, exact),
            "constant_errors": relative_errors(best, exact),
        }
    exact = benchmark.exact
    best_for = {
        "re1": exact.median(),
        "re_inf": (exact.min() + exact.max()) / 2,
        "rel_l2": exact.mean(),
    }
    return {
        "errors": current_errors(value, equation, benchmark),
        "constant_errors": {name: relative_errors(c, exact)[name] for name, c in best_for.items()},
        "reference_stderr": benchmark.stderr,
        "errors_along_paths": _along_paths(simulator, value, equation, benchmark)
        if equation.finite_horizon
        else [],
    }


def _elliptic_columns(simulator: Simulator, equation: Equation) -> Tensor:
    """At the paper's 20,000 test points, or as many as 2^28 coordinates allow."""
    model = simulator.model
    exact = equation.exact
    assert exact is not None
    total = max(256, min(20000, 2**28 // equation.dim))
    rows = max(1, _CHUNK // equation.dim)

    def columns(first: int) -> Tensor:
        x = equation.start.draw(min(rows, total - first), total, _KEY._replace(first_path=first))
        t = equation.full(len(x), 0.0)
        parts = model.value(t, x), exact(t, x), model.lift(t, x) + t, model.region.factor(x)
        return torch.cat(parts, 1)

    return simulator.world.shared("measuring the error", range(0, total, rows), columns)


def _along_paths(
    simulator: Simulator, value: Field, equation: Equation, benchmark: Benchmark
) -> list[dict[str, float]]:
    """The errors on a few paths, at a quarter, a half and three quarters of the horizon."""
    assert equation.exact is not None
    simulated = isinstance(equation.problem.exact, MonteCarloExact)
    count = 8 if simulated else max(8, min(256, 2**18 // equation.dim))
    rows = []
    try:
        times, points = fresh_paths(simulator, benchmark.x, count)
    except OutOfTime:
        return []
    for t, x in zip(times[1:-1], simulator.world.broadcast(points[1:-1]), strict=True):
        if x.isfinite().all():
            exact = _by_rows(simulator.world, equation.exact, t, x)
            time = simulator.model.blueprint.users_time(float(t[0]))
            rows.append({"t": time, **relative_errors(value(t, x), exact)})
    return rows


@torch.no_grad()
@ops.use_backend("reference")  # as a solution does, so that both give the same values
def profiles(
    value: Field, equation: Equation, benchmark: Benchmark
) -> dict[str, dict[str, list[float]]]:
    """What the solution plot shows: v̂ and the reference along each curve, or at the benchmark."""
    x = benchmark.x
    curves = benchmark.curves
    exact = benchmark.exact
    if (
        not equation.finite_horizon
        and equation.problem.start is None
        and not isinstance(equation.region, ShellRegion)
    ):
        assert equation.region is not None
        region = equation.region
        s = torch.linspace(-1, 1, 41, device=x.device, dtype=x.dtype)
        reach = region.half_width * (equation.dim**-0.5 if region.name == "ball" else 1)
        x = region.center + s[:, None] * reach
        curves = {"diagonal": s}
        exact = None if equation.exact is None else equation.exact(0 * s[:, None], x)
    columns = {"value": value(equation.full(len(x), 0.0), x)[:, 0]}
    if exact is not None:
        columns["reference"] = exact[:, 0]
    if not curves:
        order = columns.get("reference", columns["value"])[:100].argsort()
        columns = {name: column[order] for name, column in columns.items()}
        curves = {"start": torch.arange(len(order))}
    return {
        name: {
            "s": s.tolist(),
            **{k: c.view(len(curves), -1)[i].tolist() for k, c in columns.items()},
        }
        for i, (name, s) in enumerate(curves.items())
    }
