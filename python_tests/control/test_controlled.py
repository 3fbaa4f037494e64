"""Control problems with no settings, against the benchmark's independent answers."""

import copy
import dataclasses
import functools
import math

import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

import drdm_fast as drdm
from benchmarks.cases import CASES, planning, steering
from drdm_fast.run import driver as ladder
from drdm_fast.trust.doubts import doubts
from drdm_fast.trust.estimate import Allowance, assess

pytestmark = pytest.mark.slow


def solved(case, **settings):
    solution = drdm.solve(case.problem, progress=False, **settings)
    summary, errors = solution.summary, case.errors(solution)
    assert not summary["doubts"]
    assert errors["re1"] < max(3 * summary["estimated_error"]["re1"], 3e-3)
    assert errors.get("of_constant", 0) < 0.1 and errors.get("control", 0) < 0.02
    return solution, errors


@pytest.mark.parametrize(
    "name",
    """saving exponential_cost firm_investment rare_crossing consumption uncertain_volatility
    one_queue docking_d2 two_speeds quickest_exit""".split(),  # noqa: SIM905
)
def test_on_a_lattice(name):
    solution, errors = solved(CASES[name]())
    assert solution.summary["method"] == "sweep" and errors["re1"] < 1e-3


@pytest.mark.parametrize(
    "case",
    [
        CASES["systemic_risk_d10"],
        CASES["liquidation_d10"],
        CASES["volatile_portfolio"],
        lambda: steering.saturated(5),
        lambda: planning.sectors(4),
        lambda: planning.sale_with_prices(2),
    ],
)
def test_by_least_squares(case):
    solution, errors = solved(case())
    assert solution.summary["method"] == "sweep" and errors["re1"] < 1e-2


def test_a_network_takes_its_control_from_the_minimiser():
    solution, errors = solved(steering.without_noise("quartic", 5), method="tangent")
    assert solution.config.fitted_control and errors["re1"] < 1e-2


@pytest.mark.parametrize("dim", [1, 4])
def test_a_gradient_source_gives_the_same_answer(dim):
    case = steering.saturated(dim)

    def least(t, x, z):
        u = (-4 * z).clamp(-1, 1)  # z is σᵀ∇v
        return -(2 * u * z + u.square() / 4).sum(1)

    names = "dim", "horizon", "diffusion", "terminal", "start"
    shared = {name: getattr(case.problem, name) for name in names}
    posed = drdm.ParabolicProblem(
        **shared, source=lambda t, x: -x.square().sum(1), gradient_source=least
    )
    first, second = (
        drdm.solve(p, progress=False).value(0.0, case.x) for p in (case.problem, posed)
    )
    assert (first - second).abs().mean() < 5e-3 * first.mean()


@functools.cache
def in_units(dim, space=0, time=0, control=0, cost=0, maximize=False):
    """The errors, in the units of the original, of a saturated regulator in other units."""
    case, (length, period, size) = (
        steering.saturated(dim),
        (10.0**k for k in (space, time, control)),
    )
    old, worth = case.problem, 10.0**cost * (-1 if maximize else 1)
    problem = dataclasses.replace(
        old,
        horizon=period,
        maximize=maximize,
        control_bounds=(-size, size),
        drift=lambda t, x, u: u / size * (length / period),
        diffusion=0.5 * length / period**0.5,
        running_cost=lambda t, x, u: old.running_cost(t, x / length, u / size) * (worth / period),
        terminal=lambda x: old.terminal(x / length) * worth,
        start=drdm.Box(-2 * length, 2 * length),
    )
    solution = drdm.solve(problem, progress=False)
    assert not solution.summary["doubts"]
    value, u = solution.value(0.0, case.x * length), solution.control(0.0, case.x * length)
    return value / worth, u / size, solution.summary["estimated_error"]["re1"]


POWERS = st.integers(-6, 6)


@pytest.mark.parametrize("dim", [1, 4])
@settings(max_examples=2, derandomize=True, deadline=None, database=None)
@example(6, -6, 6, -6, False)
@example(-6, 6, -6, 6, True)
@example(-6, -6, 6, 6, False)
@given(POWERS, POWERS, POWERS, POWERS, st.booleans())
def test_other_units_give_the_same_answer(dim, space, time, control, cost, maximize):
    value, u, error = in_units(dim)
    other_value, other_u, other_error = in_units(dim, space, time, control, cost, maximize)
    assert (value - other_value).abs().mean() < (error + other_error) * value.mean()
    assert (u - other_u).norm() < 0.01 * u.norm()


@pytest.fixture(scope="module", params=[1, 4])
def regulator(request):
    case = steering.saturated(request.param)
    return case, drdm.solve(case.problem, progress=False)


def test_the_control_is_stored_and_exported(regulator, tmp_path):
    case, solution = regulator
    t, x = torch.linspace(0, 1, len(case.x)), 1.2 * case.x
    u = solution.control(t, x)
    assert u.min() == -1 and u.max() == 1
    assert (u - (-2 * solution.gradient(t, x)).clamp(-1, 1)).abs().mean() < 0.01
    solution.save(tmp_path)
    assert torch.equal(drdm.load(tmp_path).control(t, x), u)
    torch.testing.assert_close(torch.func.vmap(solution.control)(t, x)[:, 0], u)
    program = torch.export.export(solution.module(), (t / 2, x))
    torch.testing.assert_close(program.module()(t / 3, x), solution.value(t / 3, x))


def test_the_cost_of_the_control_is_reported(regulator):
    case, solution = regulator
    assert solution.summary["control_cost"]["mean"] == pytest.approx(
        float(case.values.mean()), rel=0.2
    )


def test_a_poor_control_is_seen():
    """The value stays right, and the control is made half as strong."""
    case = steering.systemic_risk(4)
    solution = drdm.solve(case.problem, progress=False)
    solution.estimate_error(0.0, case.x[:1], paths=8)
    for gains in solution._model.control_network.fits:
        gains.spread /= 2
    found = assess(solution._simulator, case.x, 0, Allowance(512))
    assert found.estimated_error.second_order > 0.05
    assert "control is not yet optimal" in doubts(found, True)[0]


def test_maximize_must_be_a_boolean():
    with pytest.raises(drdm.InputError, match="maximize"):
        dataclasses.replace(steering.saturated(1).problem, maximize="yes")


def test_a_maximum_is_not_resumed_as_a_minimum(tmp_path):
    problem = dataclasses.replace(steering.saturated(1).problem, running_cost=None)
    problem = dataclasses.replace(problem, terminal=lambda x: (math.pi * x / 4).cos())
    drdm.solve(problem, out=tmp_path, progress=False)
    with pytest.raises(drdm.InputError, match="maximize"):
        drdm.solve(dataclasses.replace(problem, maximize=True), out=tmp_path, resume=True)


@pytest.mark.parametrize(("factor", "kept"), [(1.0, "tangent"), (1.2, "sweep")])
def test_a_network_whose_control_costs_more_loses_whatever_it_estimates(monkeypatch, factor, kept):
    def train(trainer, checkpoint):
        trained = copy.deepcopy(trainer.position.swept)
        trained.estimated_error.re1 /= 2
        trained.control_cost.mean *= factor
        return trained

    monkeypatch.setattr(ladder, "_is_final", lambda *_: False)
    monkeypatch.setattr(ladder, "imitate", lambda *_: None)
    monkeypatch.setattr(ladder, "train", train)
    assert drdm.solve(steering.saturated(1).problem, progress=False).summary["method"] == kept
