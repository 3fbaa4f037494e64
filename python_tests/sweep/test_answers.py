"""Sweeps with no settings, against the benchmark's independent answers."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import heat

import drdm_fast as drdm
from benchmarks.cases import CASES, assorted, coordinates, few
from benchmarks.cases.base import black_scholes

pytestmark = pytest.mark.slow


def swept(case, **settings):
    solution = drdm.solve(case.problem, progress=False, **settings)
    summary, errors = solution.summary, case.errors(solution)
    assert summary["method"] == "sweep" and not summary["doubts"]
    assert errors["re1"] < max(3 * summary["estimated_error"]["re1"], 1e-3)
    return errors


@pytest.mark.parametrize(
    "name",
    """heston far_call burgers_shock barrier rod put_50_dates exchange_option stepped_volatility
    whirl cole_hopf_d2 double_barrier digital_d1 fisher_front_d3 heated_lid bratu boundary_layer
    windy_ball_d2 ruin quiet_american_put helmholtz""".split(),  # noqa: SIM905
)
def test_a_lattice_is_within_a_thousandth(name):
    assert swept(CASES[name]())["re1"] < 1e-3


@pytest.mark.parametrize("name", ["call_1d", "put_with_greeks"])
def test_a_lattice_has_smooth_derivatives(name):
    errors = swept(CASES[name]())
    assert errors["gradient"] < 1e-3 and errors["gamma"] < 1e-2


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_tolerance_is_met(dtype):
    assert swept(CASES["call_1d"](), tolerance=2e-6, dtype=dtype)["re1"] < 2e-6


@settings(max_examples=4, derandomize=True, deadline=None, database=None)
@given(st.integers(-6, 6), st.integers(-6, 6), st.integers(-6, 6))
def test_a_lattice_takes_any_units(space, time, value):
    length, horizon, unit = 10.0**space, 10.0**time, 10.0**value
    problem = drdm.ParabolicProblem(
        dim=1,
        horizon=horizon,
        diffusion=lambda t, x: 0.3 * x / horizon**0.5,
        source=lambda t, x, v: 0.1 * v / horizon,
        terminal=lambda x: (x / length - 1).relu() * unit,
        start=length,
    )
    expected = math.exp(-0.1) * black_scholes(torch.ones(1), 1, 0.0, 0.3, 1.0).item()
    found = drdm.solve(problem, progress=False).value(0.0, [length]).item()
    assert found / unit == pytest.approx(expected, rel=2e-4)


def test_a_lattice_holds_at_later_times_too():
    solution, x = drdm.solve(CASES["call_1d"]().problem, progress=False), torch.arange(70.0, 130)
    for t in 0.013, 0.4, 0.77, 0.95:
        expected = black_scholes(x, 100, 0.05, 0.2, 1 - t)
        assert (solution.value(t, x) - expected).abs().max() < 5e-3


def test_more_noises_than_coordinates():
    mixing = torch.tensor([[1.0, 0.5, 0, 0.2, 0.1], [2.0, 1.0, 0, 0.4, 0.2]])  # of rank 1
    problem = heat(dim=2, diffusion=mixing, start=0.0, terminal=lambda x: x.sum(1).cos())
    found = drdm.solve(problem, progress=False).value(0.0, [0.0, 0.0]).item()
    assert found == pytest.approx(math.exp(-9 * 1.3 / 2), rel=2e-3)


@pytest.mark.parametrize(
    ("case", "limit"),
    [
        (lambda: coordinates.separable(30), 1e-2),
        (lambda: assorted.second_neighbours(8), 5e-3),
        (lambda: assorted.fisher_front(6), 5e-3),
        (lambda: assorted.worst_of_put(5), 5e-3),
        (lambda: few.geometric_basket(6, region=True), 5e-3),
        (lambda: few.cole_hopf(6, 1.0), 5e-3),
        (CASES["three_waves_d24"], 5e-3),
        (CASES["insulated_cube_d30"], 5e-3),
        (CASES["bermudan_d10"], 5e-3),
        (CASES["default_risk_d100"], 1e-3),
    ],
)
def test_least_squares(case, limit):
    errors = swept(case())
    assert errors["re1"] < limit and errors.get("of_constant", 0) < 0.1
