"""Control problems with no settings: their units, their stored control and its judgement."""

import dataclasses
import functools
import math

import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

import drdm_fast as drdm
from benchmarks.cases import motion, regulators
from drdm_fast.trust.candidate import Allowance, Candidate
from drdm_fast.trust.doubts import doubts
from drdm_fast.trust.judge import judge

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("dim", [1, 4])
def test_a_gradient_source_gives_the_same_answer(dim):
    case = motion.saturated(dim)

    def least(t, x, z):
        u = (-4 * z).clamp(-1, 1)  # z is σᵀ∇v
        return -(2 * u * z + u.square() / 4).sum(1)

    names = "dim", "horizon", "diffusion", "terminal", "start"
    shared = {name: getattr(case.problem, name) for name in names}
    posed = drdm.ParabolicProblem(
        **shared, source=lambda t, x: -x.square().sum(1), gradient_source=least
    )
    first, second = (
        drdm.solve(p, aim="value", progress=False).value(0.0, case.x) for p in (case.problem, posed)
    )
    assert (first - second).abs().mean() < 5e-3 * first.mean()


@functools.cache
def in_units(dim, space=0, time=0, control=0, cost=0, maximize=False):
    """The errors, in the units of the original, of a saturated regulator in other units."""
    case, (length, period, size) = (
        motion.saturated(dim),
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
    solution = drdm.solve(problem, aim="value", progress=False)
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
    case = motion.saturated(request.param)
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
    case = regulators.systemic_risk(4)
    solution = drdm.solve(case.problem, progress=False)
    solution.estimate_error(0.0, case.x[:1], paths=8)
    for gains in solution._model.policy.fits:
        gains.spread /= 2
    candidate = Candidate(solution._simulator, "", allowance=Allowance(512))
    report = judge(candidate, case.x, solution.config)
    assert report.value.part("second_order") > 0.05
    assert "control is not yet optimal" in doubts(report)[0]


def test_maximize_must_be_a_boolean():
    with pytest.raises(drdm.InputError, match="maximize"):
        dataclasses.replace(motion.saturated(1).problem, maximize="yes")


def test_a_maximum_is_not_resumed_as_a_minimum(tmp_path):
    problem = dataclasses.replace(motion.saturated(1).problem, running_cost=None)
    problem = dataclasses.replace(problem, terminal=lambda x: (math.pi * x / 4).cos())
    drdm.solve(problem, out=tmp_path, progress=False)
    with pytest.raises(drdm.InputError, match="maximize"):
        drdm.solve(dataclasses.replace(problem, maximize=True), out=tmp_path, resume=True)
