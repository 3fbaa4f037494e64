"""Short runs against closed forms, through the public interface alone."""

import math
import runpy
import statistics

import pytest
import torch
from support import ROOT, heat, solve, steering

import drdm_fast as drdm

pytestmark = pytest.mark.slow
QUICK = {"iterations": 60, "time_steps": 10, "progress": False, "aim": "value"}
X = torch.randn(50, 3, generator=torch.Generator().manual_seed(0)).clamp(-1.5, 1.5)


def distance(found, expected):
    return float((found - expected).norm() / expected.norm())


@pytest.mark.parametrize(
    ("method", "iterations", "limit"),
    [("tangent", 60, 0.02), ("weak", 400, 0.1), ("strong", 400, 0.05)],
)
def test_heat_with_a_drift_and_a_discount(method, iterations, limit):
    problem = heat(drift=[0.5, 0, -1], source=lambda t, x, v: 0.7 * v)
    solution = drdm.solve(problem, **QUICK | {"method": method, "iterations": iterations})
    moved = X + torch.tensor([0.5, 0, -1])
    assert distance(solution.value(0.0, X), (moved.square().sum(1) + 3) * math.exp(-0.7)) < limit
    assert distance(solution.gradient(0.0, X), 2 * moved * math.exp(-0.7)) < 4 * limit
    assert torch.equal(solution.value(1.0, X), X.square().sum(1))


def test_prices_near_100_train_as_well_as_values_near_1():
    def value(unit):
        problem = heat(
            diffusion=0.3 * unit, start=torch.full((3,), unit), terminal=lambda x: x.amax(1)
        )
        return drdm.solve(problem, **QUICK).value(0.0, problem.start).item() / unit

    assert [value(1.0), value(100.0)] == pytest.approx(
        [1 + 0.3 * 1.5 / math.sqrt(math.pi)] * 2, rel=5e-3
    )


@pytest.mark.parametrize("method", ["tangent", "strong"])
def test_riccati(method):
    solution = drdm.solve(
        steering(start=X),
        method=method,
        **QUICK | {"iterations": 80 if method == "tangent" else 400},
    )
    expected = X.square().sum(1) / 2 + 0.75 * math.log(2)
    limit = 0.02 if method == "tangent" else 0.06
    assert distance(solution.value(0.0, X), expected) < limit
    assert distance(solution.control(0.0, X), -X / 2) < 5 * limit
    cost = solution.summary["control_cost"]
    assert 0 < cost["stderr"] < 0.02 * cost["mean"]


def test_an_active_bound():
    slope = torch.tensor([4.0, -3.0, 0.6])
    problem = steering(terminal=lambda x: x @ slope, control_bounds=(-1, 1))
    solution, best = drdm.solve(problem, **QUICK), (-slope / 2).clamp(-1, 1)
    assert solution.value(0.0, problem.start).item() == pytest.approx(
        float((1 + best) @ slope + best @ best), rel=0.02
    )
    assert solution.control(0.3, problem.start + 0.3 * best)[0].tolist() == pytest.approx(
        best.tolist(), abs=0.03
    )
    assert solution.control(0.5, 10 * X).abs().max() <= 1


def test_a_control_in_the_diffusion():
    """dX = (1 + u) dB with cost |u|² and g = |x|²: u = −½ halves the cost of the noise."""
    problem = steering(drift=None, diffusion=drdm.Diagonal(lambda t, x, u: 1 + u), start=X)
    solution = drdm.solve(problem, **QUICK | {"iterations": 100})
    assert distance(solution.value(0.0, X), X.square().sum(1) + 1.5) < 0.02
    assert distance(solution.control(0.5, X), torch.full_like(X, -0.5)) < 0.15


@pytest.mark.parametrize(
    ("domain", "dim"), [(drdm.Ball(2.0), 5), (drdm.Box([0, -1], [1, 2]), 2), (drdm.Box(0, 1), 6)]
)
def test_poisson_with_boundary_data(domain, dim):
    ball = isinstance(domain, drdm.Ball)
    low, high = (-2, 2) if ball else (torch.tensor(domain.low), torch.tensor(domain.high))

    def bump(x):  # zero on the boundary, and unknown to `boundary`
        return (
            4 - x.square().sum(1)
            if ball
            else 3 * torch.sin(math.pi * (x - low) / (high - low)).prod(1)
        )

    def source(x, v):
        return (
            torch.full_like(v, -2 * dim)
            if ball
            else -bump(x) * (math.pi / (high - low) * torch.ones(dim)).square().sum()
        )

    problem = drdm.EllipticProblem(
        dim=dim,
        domain=domain,
        diffusion=2**0.5,
        source=source,
        boundary=lambda x: x[:, 0],
        exact=lambda x: x[:, 0] + bump(x),
    )
    solution = drdm.solve(problem, iterations=400, aim="value", progress=False)
    assert solution.summary["errors"]["rel_l2"] < (0.01 if dim < 6 else 0.05)
    edge = torch.zeros(dim).index_fill(0, torch.tensor(0), 2.0 if ball else 1.0)
    assert solution.value(edge).item() == edge[0]


def test_the_elliptic_preset_beats_the_best_constant():
    summary = drdm.solve(
        drdm.problems.get("sine-gordon", 300), iterations=500, progress=False
    ).summary
    assert summary["errors"]["rel_l2"] < 0.2 * summary["constant_errors"]["rel_l2"]
    assert summary["relative_residual"] < 5 * summary["errors"]["rel_l2"]


def test_the_elliptic_residual_sees_the_bias_of_a_long_step():
    problem = runpy.run_path(ROOT / "examples/exit_time.py")["problem"]
    summary = drdm.solve(problem, iterations=300, step_size=2e-4, progress=False).summary
    assert summary["relative_residual"] > 0.2 * summary["errors"]["rel_l2"] > 0.004


@pytest.mark.parametrize(
    ("name", "dim", "seeds"),
    [
        *((name, 200, 1) for name in ("qlp1", "qlp2b", "cde", "hjb1a")),
        ("qlp2a", 1000, 1),
        ("qlp2a", 200, 3),  # It amplifies errors, and one run can come near the limit.
    ],
)
def test_the_estimate_of_a_run_stopped_early(name, dim, seeds):
    problem, settings = (
        drdm.problems.get(name, dim),
        {"iterations": 25, "paths": 64, "aim": "value"},
    )
    runs = [drdm.solve(problem, seed=k, progress=False, **settings).summary for k in range(seeds)]
    ratios = [run["estimated_error"]["re1"] / run["errors"]["re1"] for run in runs]
    assert 0.5 < statistics.median(ratios) < 2


def test_the_estimate_sees_the_time_step_error():
    problem = heat(source=lambda t, x, v: 2 * v)
    solution = solve(problem, **QUICK | {"time_steps": 3, "trapezoid": False})
    error = (X[:5].square().sum(1) + 3) * math.exp(-2) - solution.value(0.0, X[:5])
    estimate = solution.estimate_error(0.0, X[:5])
    assert (error.abs() > 10 * estimate.stderr).all()
    torch.testing.assert_close(estimate.error, error, rtol=0.15, atol=0)
