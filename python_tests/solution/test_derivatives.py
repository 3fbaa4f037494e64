"""The Hessian and the derivative in time, against closed forms."""

import math

import pytest
import torch
from support import heat, solve, steering, tiny

import drdm_fast as drdm
from benchmarks.cases import CASES
from benchmarks.cases.base import black_scholes


def test_a_calls_gamma_and_theta():
    solution = solve(CASES["call_1d"]().problem)
    x = torch.linspace(80, 120, 9, dtype=torch.float64, requires_grad=True)
    price = black_scholes(x, 100, 0.05, 0.2, 0.7)
    (delta,) = torch.autograd.grad(price.sum(), x, create_graph=True)
    (gamma,) = torch.autograd.grad(delta.sum(), x)
    x = x.detach()
    theta = (
        black_scholes(x, 100, 0.05, 0.2, 0.699) - black_scholes(x, 100, 0.05, 0.2, 0.701)
    ) / 0.002
    assert solution.hessian(0.3, x).flatten().tolist() == pytest.approx(gamma.tolist(), rel=0.01)
    assert solution.time_derivative(0.3, x).tolist() == pytest.approx(theta.tolist(), rel=0.01)


def test_each_point_gets_its_own_hessian():
    problem = heat(dim=2, start=drdm.Box(-1, 1), terminal=lambda x: x[:, 0] ** 2 * x[:, 1])
    hessian = solve(problem).hessian(0.5, [[0.5, -0.25], [0.0, 1.0]])
    expected = torch.tensor([[[-0.5, 1.0], [1.0, 0.0]], [[2.0, 0.0], [0.0, 0.0]]])
    torch.testing.assert_close(hessian, expected, atol=0.01, rtol=0)


def test_an_initial_value_problems_time_runs_forward():
    problem = drdm.InitialValueProblem(
        dim=1, horizon=1.0, diffusion=2**0.5, initial=lambda x: x.cos(), start=drdm.Box(-1, 1)
    )
    assert solve(problem).time_derivative(0.5, [0.0]).item() == pytest.approx(-0.6065, rel=0.01)


def test_a_control_enters_the_derivative_in_time():
    """v = x²/(2 − t) + ¼·log(2 − t)."""
    solution = solve(steering(dim=1, control_dim=1, start=drdm.Box(0, 2)))
    assert solution.time_derivative(0.0, [2.0]).item() == pytest.approx(1 - 1 / 8, rel=0.01)


def test_a_payoff_that_is_taken_does_not_change_in_time():
    solution = solve(CASES["american_put"]().problem)
    taken, held = solution.time_derivative(0.5, [30.0, 40.0]).tolist()
    assert taken == 0 and held < -0.5


def test_a_hessian_that_cannot_fit_is_refused_with_its_size():
    solution = tiny(heat(dim=2000, start=0.0), iterations=1, paths=2, time_steps=1)
    with pytest.raises(drdm.InputError, match=r"\(50000, 2000, 2000\) needs about"):
        solution.hessian(0.0, torch.zeros(1, 2000).expand(50000, -1))


@pytest.mark.slow
@pytest.mark.filterwarnings("error::drdm_fast.AccuracyWarning")
def test_after_least_squares_a_network_gives_both():
    """v = exp((t − 1)/2)·Σ cos xᵢ."""
    problem = heat(dim=6, start=drdm.Box(-1, 1), terminal=lambda x: x.cos().sum(1))
    solution = drdm.solve(problem, progress=False)
    assert solution.summary["solver"] == "regression"
    x = torch.linspace(-0.8, 0.8, 18).view(3, 6)
    terms = x.cos() * math.exp(-0.35)
    value = solution.value(0.3, x)
    torch.testing.assert_close(solution.hessian(0.3, x), -terms.diag_embed(), atol=0.03, rtol=0)
    rate = solution.time_derivative(0.3, x)
    torch.testing.assert_close(rate, terms.sum(1) / 2, atol=0, rtol=0.02)
    assert solution.value(0.3, x).equal(value)


def test_least_squares_for_the_value_alone_warns_of_both():
    solution = solve(heat(dim=4, start=0.0), aim="value")
    for ask in solution.hessian, solution.time_derivative:
        with pytest.warns(drdm.AccuracyWarning, match="fits each time by itself"):
            ask(0.0, torch.zeros(4))
