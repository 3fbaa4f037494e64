"""The lattice beyond its value at the start."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import heat

import drdm_fast as drdm
from benchmarks.cases import CASES
from benchmarks.cases.base import black_scholes

pytestmark = pytest.mark.slow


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


def test_a_wealth_with_an_income_may_pass_its_pole_and_the_solution_is_stored(tmp_path):
    def income(t):
        return 3 / 0.02 * (1 - math.exp(-0.02 * (10 - t)))

    problem = drdm.ControlProblem(
        dim=1,
        horizon=10.0,
        control_dim=1,
        maximize=True,
        drift=lambda t, x, u: 0.02 * x + 0.06 * u + 3,
        diffusion=lambda t, x, u: 0.2 * u,
        terminal=lambda x: -1 / x,
        start=drdm.Box(2, 20),
    )
    drdm.solve(problem, out=tmp_path, progress=False, aim="value")
    solution, x = drdm.load(tmp_path), torch.linspace(2, 20, 19)
    for t in 0.0, 4.0:
        value = -math.exp(-(0.02 + 0.3**2 / 4) * (10 - t)) / (x + income(t))
        torch.testing.assert_close(solution.value(t, x), value, rtol=5e-3, atol=0)
        best = 0.75 * (x + income(t))
        torch.testing.assert_close(solution.control(t, x)[:, 0], best, rtol=0.03, atol=0)
    arguments = torch.full((19,), 4.0), x[:, None]
    exported = torch.export.export(solution.module(), arguments).module()
    torch.testing.assert_close(exported(*arguments), solution.value(4.0, x))
