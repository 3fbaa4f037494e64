"""A short case of each kind of failure, with the benchmark's independent answers."""

import math
import warnings

import pytest
import torch
from support import heat, solve, steering, tiny

import drdm_fast as drdm
from benchmarks.cases import CASES, baskets, nonlinear, options, regulators, transport
from drdm_fast import ops
from drdm_fast.solvers.network import solver as stages
from drdm_fast.trust.correction import _weighted_slope, fit_correction

pytestmark = pytest.mark.slow


def solved(case, **settings):
    """By a network, in one stage."""
    settings = {"effort": 0, "method": "network", "aim": "value"} | settings
    solution = solve(case.problem, **settings)
    return case.errors(solution), solution


@pytest.mark.parametrize("case", [lambda: transport.chain(8), lambda: baskets.max_call(10)])
def test_a_network_with_features_is_stored(case, tmp_path):
    case = case()
    solution = tiny(case.problem, out=tmp_path)
    assert len(solution._model.approximation.families) > 1
    assert torch.equal(drdm.load(tmp_path).value(0.0, case.x), solution.value(0.0, case.x))


def test_the_weak_form_gains_from_the_features_too():
    case = transport.separable(6)
    errors, solution = solved(case, method="weak", features="curves", iterations=300, depth=3)
    plain, _ = solved(case, method="weak", iterations=300, depth=3)
    assert solution._model.approximation.terms[0].table.any()
    assert errors["of_constant"] < plain["of_constant"] < 1


def test_the_strong_form_trains_the_features_too():
    errors, solution = solved(
        transport.separable(6), method="strong", features="curves", iterations=300
    )
    assert solution._model.approximation.terms[0].table.any() and errors["of_constant"] < 0.3


def test_a_density_is_learned_through_its_logarithm():
    errors, solution = solved(transport.fokker_planck(5))
    assert solution._model.blueprint.logarithmic and errors["re1"] < 0.05


def test_a_rare_payoff_is_no_divergence():
    errors, solution = solved(options.far_call())
    assert not solution.summary["recoveries"] and errors["re1"] < 0.15


def test_a_shock_is_doubted_and_does_not_meet_a_tolerance():
    with pytest.warns(drdm.AccuracyWarning, match="front"):
        errors, solution = solved(nonlinear.burgers(), effort=0.001, tolerance=0.05)
    assert errors["re1"] > 0.05 and solution.summary["tolerance_met"] is False


def test_a_poor_control_is_doubted():
    case = regulators.coupled_lq(6)
    errors, solution = solved(
        case, iterations=40, slope_feedback=False, control_every=8, descent_steps=8, trace_decay=1.0
    )
    estimate = solution.summary["estimated_error"]
    assert errors["re1"] > 0.01 and solution.summary["doubts"]
    assert estimate["second_order"] > 0 and 0.4 < estimate["re1"] / errors["re1"] < 2.5


def test_a_value_that_no_path_sees_is_doubted():
    with pytest.warns(drdm.AccuracyWarning, match="Every path gave exactly 0"):
        tiny(heat(start=0.0, terminal=lambda x: (x[:, 0] - 30).relu()))


def test_effort_follows_the_problem_and_iterations_are_obeyed():
    problem = heat(start=0.0)
    with warnings.catch_warnings():
        warnings.simplefilter("error", drdm.AccuracyWarning)
        easy = drdm.solve(problem, method="network", aim="value", progress=False)
    assert easy.summary["iterations"] == easy.config.iterations
    assert easy.value(0.0, torch.zeros(3)).item() == pytest.approx(3, rel=4e-3)
    hard = solved(transport.decayed_heat(), effort=0.06, depth=3)[1]
    assert (
        hard.summary["iterations"] > hard.config.iterations and hard.summary["work"] <= 0.06 * 141
    )
    assert drdm.solve(problem, easy.config, iterations=3).summary["iterations"] == 3


def test_a_stage_that_ends_worse_is_undone(monkeypatch):
    changes = iter([{"learning_rate": 50.0}, None])
    monkeypatch.setattr(stages, "next_stage", lambda *_: next(changes))
    undone = tiny(heat(), iterations=30)
    monkeypatch.undo()
    x = torch.eye(3)
    assert "undone" in undone.summary["recoveries"][0]
    assert torch.equal(undone.value(0.0, x), tiny(heat(), iterations=30).value(0.0, x))


def test_refine_removes_the_time_step_error_and_its_intervals_hold():
    problem = heat(dim=1, start=1.0, diffusion=lambda t, x: 0.5 * x, terminal=lambda x: x**3)
    solution = tiny(problem, iterations=60, paths=64, second_order=False)
    assert abs(solution.value(0.0, [1.0]).item() / math.exp(0.75) - 1) > 0.03
    value, stderr = solution.refine(0.0, torch.ones(40), tolerance=0.02, max_seconds=600)
    assert (2 * stderr <= 0.02 * value).all()
    assert ((value - math.exp(0.75)).abs() < 1.96 * stderr).float().mean() >= 0.85


def test_refines_interval_holds_where_the_step_converges_slowly():
    """Heston's variance reaches 0, where its root spoils the order that extrapolation assumes."""
    case = options.heston()
    solution = tiny(case.problem, iterations=60, paths=64)
    value, stderr = solution.refine(0.0, case.x, tolerance=0.04)
    assert abs(value - case.exact) < 2 * stderr <= 0.04 * value


def test_refine_says_what_its_paths_cannot_confirm():
    """The rule of exercise was learned on the lattice's steps, and loses on any shorter ones."""
    case = CASES["american_put"]()
    solution = drdm.solve(case.problem, progress=False)
    with pytest.warns(drdm.AccuracyWarning, match="cannot confirm"):
        value, stderr = solution.refine(0.0, case.x, tolerance=5e-4)
    assert abs(value - case.exact) < 2 * stderr < 0.003 * value


def test_refines_interval_covers_what_a_poor_control_loses():
    """The least cost is 1.5 + 0.75·log 2, and paths can show only that of the learned control."""
    solution = tiny(steering(), iterations=1, slope_feedback=False, fitted_control=False)
    value, stderr = solution.refine(0.0, torch.ones(3), tolerance=0.02)
    assert 0.05 * value < value - 1.5 - 0.75 * math.log(2) < 3 * stderr


def test_later_checks_take_the_steps_of_the_last_stage(monkeypatch, tmp_path):
    changes = iter([{"learning_rate": 0.01, "time_steps": 12}, None])
    monkeypatch.setattr(stages, "next_stage", lambda *_: next(changes))
    tiny(heat(), iterations=10, out=tmp_path)
    with drdm.load(tmp_path, heat())._simulating("") as simulator:
        assert simulator.scheme.time_steps == 12


def test_one_wild_path_corrects_nothing(monkeypatch):
    simulator = tiny(heat())._simulator

    def errors(t, x, pairs, key, rough, rows):
        samples = torch.ones(len(rows), 1)
        samples[0] = 1e6
        return samples

    monkeypatch.setattr(simulator, "samples", errors)
    found = fit_correction(simulator, torch.ones(1, 3), 0.0, 256, 256, ops.Key())
    assert found.constant == 0 and found.rarity > 0.9


@pytest.mark.parametrize("seed", range(5))
def test_a_correction_keeps_the_noise_of_long_paths_off_the_edge(seed):
    generator = torch.Generator().manual_seed(seed)
    held = torch.rand(1000, generator=generator, dtype=torch.float64) ** 6
    errors = held * (0.01 + 0.1 * torch.randn(1000, generator=generator))
    mean = float(errors.mean())
    at_the_edge = mean - _weighted_slope(errors, held, mean) * float(held.mean())
    assert abs(at_the_edge) < 0.1 * float(errors.std()) / 1000**0.5
