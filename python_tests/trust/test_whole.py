"""The rows for the gradient, later times and the control, on models whose errors are known."""

import warnings

import pytest
import torch
from harness import task_of
from support import heat, solve, steering

import drdm_fast as drdm
from drdm_fast import ops
from drdm_fast.model.base import Approximation, Policy
from drdm_fast.model.model import Model
from drdm_fast.paths.scheme import Scheme
from drdm_fast.trust.candidate import Allowance, Candidate
from drdm_fast.trust.whole import whole_rows


class Given(Approximation):
    def __init__(self, function):
        super().__init__()
        self.forward = function


class Feedback(Policy):
    bounds = torch.tensor([[-9.0], [9.0]])

    def __init__(self, function):
        super().__init__()
        self.forward = function


def judged(problem, value, control=None):
    """Each quantity's errors, in the order of time."""
    task = task_of(problem)
    model = Model(task.blueprint(), Given(value), control and Feedback(control))
    scheme = Scheme(12, corrector=True, control_corrector=True)
    candidate = Candidate(task.simulator(model, scheme), "", allowance=Allowance(20000))
    rows = whole_rows(candidate, task.starts, ops.Key())
    return {row.quantity: [r.error for r in rows if r.quantity == row.quantity] for row in rows}


@pytest.mark.parametrize(("unit", "level"), [(1.0, 0.0), (100.0, 0.0), (1.0, 30.0)])
def test_a_tenth_too_much_shows_in_any_units_and_at_any_level(unit, level):
    problem = heat(
        dim=6,
        diffusion=unit,
        start=drdm.Box(-unit, unit),
        terminal=lambda x: level + (x / unit).square().sum(1),
    )
    errors = judged(
        problem, lambda t, x: level + 1.1 * ((x / unit).square().sum(1, True) + 6 * (1 - t))
    )
    assert errors["gradient"] + errors["later_gradient"] == pytest.approx([1 / 11] * 4, rel=0.2)
    assert errors["later"] == pytest.approx([0.8 / (8.8 + level)] * 3, rel=0.2)


@pytest.mark.parametrize("widening", [1.0, 1.3])
def test_a_payoff_that_jumps_is_judged_without_its_gradient(widening):
    problem = heat(dim=4, start=drdm.Box(-1, 1), terminal=lambda x: (x.sum(1) > 0).to(x))

    def value(t, x):
        return torch.special.ndtr(x.sum(1, True) / (2 * widening * (1.000001 - t).sqrt()))

    (error,) = judged(problem, value)["gradient"]
    assert error < 0.05 if widening == 1 else 0.5 < error / 0.25 < 2  # The true error is 25%.


@pytest.mark.parametrize("bend", [0.0, 0.3])
def test_a_thin_layer_beside_an_edge_shows_in_the_gradient(bend):
    problem = heat(
        dim=4,
        domain=drdm.Box([0, -9, -9, -9], 9),
        boundary=lambda t, x: x[:, 0],
        terminal=lambda x: x[:, 0],
        start=drdm.Box([0, -1, -1, -1], [1e-3, 1, 1, 1]),
        diffusion=0.5,
    )

    def value(t, x):
        return x[:, :1] + bend * 1e-3 * (1 - (-x[:, :1] / 1e-3).exp())

    (error,) = judged(problem, value)["gradient"]
    assert error > 0.03 if bend else error < 0.01


def test_curvature_beside_an_edge_is_no_error_of_the_gradient():
    def value(t, x):
        return (4 * x[:, :1] + 2 * (1 - t)).exp()

    problem = heat(
        dim=4,
        domain=drdm.Box([-9, -9, -9, -9], [0, 9, 9, 9]),
        boundary=value,
        terminal=lambda x: (4 * x[:, 0]).exp(),
        start=drdm.Box([-1e-3, -1, -1, -1], [0, 1, 1, 1]),
        diffusion=0.5,
    )
    assert judged(problem, value)["gradient"][0] < 0.015


@pytest.mark.parametrize("gain", [1.0, 1.2])
def test_a_control_that_is_too_strong(gain):
    def value(t, x):
        return x.square().sum(1, True) / (2 - t) + 0.75 * (2 - t).log()

    errors = judged(steering(), value, lambda t, x: -gain * x / (2 - t))
    assert errors["control"] == pytest.approx([gain - 1] * 4, abs=0.04)


def test_the_rest_is_in_the_summary_the_message_and_the_plot(capsys):
    solution = drdm.solve(steering(dim=1, control_dim=1, start=drdm.Box(0, 1)))
    estimate = solution.summary["estimated_error"]
    assert all(estimate[name] < 0.01 for name in ("gradient", "later", "later_gradient", "control"))
    assert "The rest, by the same estimate: gradient 0." in capsys.readouterr().err
    assert "estimated errors" in [axes.get_title() for axes in solution.plot().axes]
    with warnings.catch_warnings(action="error"):
        solution.gradient(0.5, [0.3])


def test_a_doubt_names_its_part_and_leaves_the_value_alone():
    problem = heat(dim=6, start=0.0, terminal=lambda x: 20 + x.amax(1))
    solution = solve(problem, effort=0)
    assert any(doubt.startswith("Later gradients may be") for doubt in solution.summary["doubts"])
    assert "The value is within" in repr(solution) and "later gradients in doubt" in repr(solution)


@pytest.mark.parametrize("ask", [lambda s: s.gradient(0.0, [0.0]), lambda s: s.value(0.5, [0.0])])
def test_a_solution_for_the_value_alone_says_so_once(ask, tmp_path):
    solve(heat(dim=1, start=0.0), aim="value", out=tmp_path)
    solution = drdm.load(tmp_path)
    with warnings.catch_warnings(record=True, action="always") as caught:
        solution.value(0.0, [0.0])
        assert not caught
        ask(solution), ask(solution)
    assert len(caught) == 1 and 'its aim was "value"' in str(caught[0].message)


def test_a_digital_is_right_a_day_before_its_end():
    problem = heat(
        dim=1, diffusion=0.3, terminal=lambda x: (x > 0.1).to(x), start=drdm.Box(-0.5, 0.5)
    )
    solution = drdm.solve(problem, progress=False)
    for left in 1 / 52, 1 / 365:
        deviation = 0.3 * left**0.5
        z = torch.linspace(-4, 4, 101)[:, None]
        delta = (-z.square() / 2).exp() / (deviation * (2 * torch.pi) ** 0.5)
        found = solution.gradient(1 - left, 0.1 + deviation * z)
        assert (found - delta).norm() < 0.01 * delta.norm()


@pytest.mark.parametrize("dim", [1, 6])
def test_a_value_of_zero_is_judged_against_what_cancels_in_it(dim):
    problem = heat(dim=dim, source=float(dim), start=0.0)  # v = |x|²
    solution = drdm.solve(problem, aim="value", progress=False)
    estimate = solution.summary["estimated_error"]
    assert not solution.summary["doubts"] and "near 0" in repr(solution)
    assert estimate["relative_to"] == pytest.approx(dim / 4, rel=0.2)
    assert abs(solution.value(0.0, torch.zeros(1, dim))) < 0.01 * estimate["relative_to"]


def test_a_small_value_of_one_sign_keeps_its_relative_error():
    problem = heat(dim=1, terminal=lambda x: (x - 3).relu(), start=0.0)
    assert "relative_to" not in drdm.solve(problem, progress=False).summary["estimated_error"]
