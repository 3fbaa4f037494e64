"""Simulated paths, whose mean payoff must be a value that is known from elsewhere."""

import math

import pytest
import torch
from support import heat, solve, steering

import drdm_fast as drdm
from benchmarks.cases import CASES


@pytest.mark.parametrize(
    "name",
    """call_1d barrier american_put cash_dividend crash_call_d1 monitored_barrier cooling_slab ruin
    lasting_firm""".split(),  # noqa: SIM905
)
def test_the_mean_payoff_is_the_value(name):
    case = CASES[name]()
    middle = len(case.x) // 2
    payoff = solve(case.problem, aim="value").simulate(case.x[middle], paths=4000).payoff
    exact = float(case.values[middle])
    assert abs(payoff.mean() - exact) < 3.5 * payoff.std() / 4000**0.5 + 0.015 * abs(exact)


def test_a_path_stays_where_it_ended_and_collects_only_what_it_reached():
    problem = heat(dim=1, start=0.0, domain=drdm.Box(-1, 1), boundary=1.0, terminal=0.0)
    times, states, controls, payoff, ends = solve(problem, aim="value").simulate([0.0])
    assert states.shape == (len(times), 1000, 1) and controls is None
    assert torch.all(((payoff - 1).abs() < 0.02) | (payoff.abs() < 0.02))
    assert payoff.mean() == pytest.approx(1 - 4 / math.pi * math.exp(-(math.pi**2) / 8), abs=0.05)
    assert (payoff[ends < 1] > 0.98).all()
    assert (states[..., 0] == states[-1, :, 0])[times[:, None] >= ends].all()


def test_controls_are_those_of_the_solution_and_a_seed_repeats():
    solution = solve(steering(dim=1, control_dim=1, start=1.0))
    record = solution.simulate([[1.0], [0.5]], paths=6, seed=3)
    assert record.states[0, :, 0].tolist() == [1, 1, 1, 0.5, 0.5, 0.5]
    expected = -record.states[:-1] / (2 - record.times[:-1, None, None])
    torch.testing.assert_close(record.controls, expected, atol=0.01, rtol=0)
    assert record.payoff.equal(solution.simulate([[1.0], [0.5]], paths=6, seed=3).payoff)
    with pytest.raises(drdm.InputError, match="multiple of the 2 points"):
        solution.simulate([[1.0], [0.5]], paths=5)
