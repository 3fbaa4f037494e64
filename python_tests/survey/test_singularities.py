"""Controls whose formulas make no sense for a wealth, a variance or a consumption below 0."""

import dataclasses
import math

import pytest
import torch
from harness import plan

import drdm_fast as drdm
from benchmarks.cases import CASES
from benchmarks.cases.economies import consumer
from drdm_fast.control.extrapolation import Continuation, steepening_of


def investor(unit=1.0, **changes):
    arguments = {
        "dim": 2,
        "horizon": 1.0,
        "control_dim": 1,
        "maximize": True,
        "drift": lambda t, x, u: [0.04 * u[:, 0] * x[:, 0], 0.0],
        "diffusion": lambda t, x, u: [0.2 * u[:, 0] * x[:, 0], 0.1],
        "terminal": lambda x: -1 / x[:, 0] + x[:, 1] / unit,
        "start": drdm.Box([unit, 1.0], [2 * unit, 2.0]),
    }
    return drdm.ControlProblem(**arguments | changes)


@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e6])
@pytest.mark.parametrize(
    ("utility", "power"),
    [(lambda w: -(w**-2), -2), (torch.log, 0), (lambda w: w.relu().sqrt(), 0.5)],
)
def test_a_utility_shows_its_pole_and_its_power_in_any_unit(utility, power, unit):
    ruin = plan(
        investor(unit, terminal=lambda x: utility(x[:, 0]) + x[:, 1])
    ).equation.singular.ruin
    assert ruin.signs.tolist() == [[1, 0]]
    assert ruin.powers[0, 0] == pytest.approx(power, abs=1e-3)


@pytest.mark.parametrize(
    "terminal",
    [lambda x: -x.square().sum(1), lambda x: -x[:, 0].abs().sqrt(), lambda x: -(-x[:, 0]).exp()],
)
def test_a_function_that_is_smooth_or_best_at_zero_has_no_pole(terminal):
    assert plan(investor(terminal=terminal)).equation.singular.poles is None


def test_a_wealth_with_an_income_may_pass_zero_before_the_horizon():
    equation = plan(investor(drift=lambda t, x, u: [1 + 0.04 * u[:, 0], 0.0])).equation
    assert equation.singular.poles.signs.tolist() == [[1, 0]] and equation.singular.ruin is None


@pytest.mark.parametrize(
    "changes",
    [
        {"diffusion": 0.5},
        {"drift": lambda t, x, u: [u[:, 0] * x[:, 0] - 1, 0.0]},
        {"diffusion": lambda t, x, u: [u[:, 0], 0.1], "control_bounds": (0, 2)},
    ],
)
def test_a_limited_liability_that_paths_can_reach_is_taken_as_it_stands(changes):
    problem = investor(terminal=lambda x: x[:, 0].relu().sqrt(), **changes)
    assert plan(problem).equation.singular.poles is None


def test_only_a_variance_has_a_floor():
    floors = plan(CASES["heston_investor"]().problem).equation.singular.floors
    assert floors.signs.tolist() == [[0, 1]] and abs(floors.origin[0, 1]) < 1e-6
    assert plan(investor()).equation.singular.floors is None
    assert plan(CASES["saving"]().problem).equation.singular.floors is None  # It may borrow.


@pytest.mark.parametrize(("origin", "unit"), [(0.0, 1e4), (-3.0, 1.0), (50.0, -20.0)])
def test_a_floor_is_found_at_any_origin_and_in_any_unit(origin, unit):
    def variance(x):
        return (x[:, 1] - origin) / unit

    low, high = sorted([origin + unit, origin + 2 * unit])
    problem = investor(
        drift=lambda t, x, u: [0.04 * u[:, 0] * x[:, 0], unit * (1 - variance(x))],
        diffusion=lambda t, x, u: [0.2 * u[:, 0] * x[:, 0], unit * variance(x).relu().sqrt()],
        terminal=lambda x: -1 / x[:, 0],
        start=drdm.Box([1.0, low], [2.0, high]),
    )
    floors = plan(problem).equation.singular.floors
    assert floors.signs.tolist() == [[0, math.copysign(1, unit)]]
    assert variance(floors.origin).item() == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("least", [None, 1e-8])
@pytest.mark.parametrize("horizon", [20.0, math.inf])
def test_only_consumption_rests_off_its_bound_and_not_far(horizon, least):
    problem = consumer(2.0, horizon, True, least).problem
    problem = dataclasses.replace(problem, control_bounds=(0, math.inf))
    share, consumption = plan(problem).equation.neutral_control[0]
    assert share == 0 and 0.005 < consumption < 0.2


@pytest.mark.parametrize(
    ("value", "problem"),
    [
        (lambda x: -1 / x[:, 0], investor),
        (lambda x: -(-2 * x[:, 0]).exp(), lambda: investor(terminal=lambda x: x[:, 0])),
    ],
)
def test_powers_and_exponentials_are_continued_exactly(value, problem):
    def slope(y):
        return torch.func.grad(lambda z: value(z).sum())(y)

    box, excess = torch.tensor([[1.0, 1.0], [2.0, 2.0]]), torch.tensor([[-0.7, 0.0], [3.0, 0.0]])
    beyond = Continuation(plan(problem()).equation, box, steepening_of(slope, box, box.mean(0)))
    found = beyond.change(slope(box), box, excess, tame=False)[:, 0]
    torch.testing.assert_close(found, value(box + excess) - value(box), rtol=1e-3, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["consumer", "lasting_consumer", "pension", "insurer", "heston_investor"]
)
def test_an_investor_is_solved(name):
    case = CASES[name]()
    solution = drdm.solve(case.problem, aim="value", progress=False)
    errors = case.errors(solution)
    assert errors["re1"] < 2e-3 and errors["control"] < 0.02 and not solution.summary["doubts"]


def test_a_run_whose_resting_control_was_moved_resumes(tmp_path):
    def interrupt(state):
        raise KeyboardInterrupt

    problem = consumer(2.0, 1.0, True, 1e-8).problem
    with pytest.raises(KeyboardInterrupt):
        drdm.solve(problem, out=tmp_path, callback=interrupt, progress=False)
    assert drdm.solve(problem, out=tmp_path, resume=True, callback=lambda _: True).history


@pytest.mark.parametrize("powers", [(6, -6, 6, -6), (-6, 6, -6, 6), (0, 0, 0, 0)])
@pytest.mark.slow
def test_mertons_consumer_is_solved_in_any_units(powers):
    money, period, amount, worth = (10.0**power for power in powers)
    problem = drdm.ControlProblem(
        dim=1,
        horizon=5 * period,
        control_dim=2,  # the amount in the stock, and the consumption
        control_bounds=([-math.inf, 0.0], math.inf),
        maximize=True,
        drift=lambda t, x, u: (0.02 * x + money / amount * (0.06 * u[:, :1] - u[:, 1:])) / period,
        diffusion=lambda t, x, u: 0.2 * money / amount / period**0.5 * u[:, :1],
        running_cost=lambda t, x, u: -worth / period * amount / u[:, 1],
        terminal=lambda x: -worth * money / x,
        start=drdm.Box(5 * money, 10 * money),
    )
    solution, x = drdm.solve(problem, progress=False), torch.tensor([[7 * money]])
    rate = (0.02 + 0.3**2 / 4) / 2
    annuity = 1 / rate + (1 - 1 / rate) * math.exp(-5 * rate)
    assert not solution.summary["doubts"]
    assert float(solution.value(0.0, x)) / worth == pytest.approx(-(annuity**2) / 7, rel=1e-3)
    found = (solution.control(0.0, x)[0] / amount).tolist()
    assert found == pytest.approx([0.75 * 7, 7 / annuity], rel=0.02)


@pytest.mark.parametrize("shift", [1.0, -3.3])
@pytest.mark.parametrize(
    "utility", [torch.log, lambda w: -1 / w, lambda w: w.clamp(min=1e-8).sqrt()]
)
def test_a_pole_is_found_wherever_it_lies(utility, shift):
    poles = plan(merton(utility, shift)).equation.singular.poles
    assert poles.signs.item() == 1 and poles.origin.item() == pytest.approx(shift, abs=1e-6)


def test_mertons_value_does_not_depend_on_the_origin():
    solution = drdm.solve(merton(lambda w: -1 / w, 1.0), aim="value", progress=False)
    wealth = torch.linspace(0.5, 2, 9)
    exact = -1 / (wealth * torch.tensor(0.03 + 0.35**2 / 4).exp())
    torch.testing.assert_close(solution.value(0.0, 1 + wealth[:, None]), exact, rtol=1e-3, atol=0)


def merton(utility, shift):
    return drdm.ControlProblem(
        dim=1,
        horizon=1.0,
        control_dim=1,
        maximize=True,
        drift=lambda t, x, u: 0.03 * (x - shift) + 0.07 * u,
        diffusion=lambda t, x, u: 0.2 * u,
        terminal=lambda x: utility(x - shift),
        start=drdm.Box(shift + 0.5, shift + 2),
    )
