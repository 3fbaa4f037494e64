import dataclasses

import pytest
import torch

import drdm_fast as drdm

pytestmark = pytest.mark.slow


def tree(dates, steps=1000):
    """The put's value at 36 and 40, on a binomial tree."""
    up = torch.tensor(0.2 / steps**0.5).double().exp()
    growth = torch.tensor(0.06 / steps).double().exp()
    prices = torch.tensor([[36.0], [40.0]]) * up ** torch.arange(-steps, steps + 1, 2)
    values = (40 - prices).relu()
    for n in reversed(range(steps)):
        prices = prices[:, :-1] * up
        values = values[:, :-1].lerp(values[:, 1:], (growth - 1 / up) / (up - 1 / up)) / growth
        if any(round(date * steps) == n for date in dates):
            values = values.maximum(40 - prices)
    return values[:, 0].float()


DATES = [0.13, 0.2, 0.71]  # on no uniform grid
PUT = drdm.ParabolicProblem(
    dim=1,
    horizon=1.0,
    drift=lambda t, x: 0.06 * x,
    diffusion=lambda t, x: 0.2 * x,
    source=lambda t, x, v: 0.06 * v,
    terminal=lambda x: (40 - x).relu(),
    exercise=lambda t, x: (40 - x).relu(),
    exercise_times=DATES,
    start=drdm.Box(34, 42),
)


@pytest.fixture(scope="module")
def solution():
    return drdm.solve(PUT, iterations=100, progress=False)


def test_the_value_and_its_bounds(solution):
    exact = tree(DATES)
    assert (exact > 1.03 * tree([])).all()
    torch.testing.assert_close(solution.value(0.0, [36, 40]), exact, rtol=0.015, atol=0)
    lower, upper, lower_stderr, upper_stderr = solution.bounds(0.0, [36, 40])
    assert (lower - 3 * lower_stderr < exact + 2e-3).all() and (
        exact - 2e-3 < upper + 3 * upper_stderr
    ).all()
    assert ((upper - lower) / exact).max() < 0.01


def test_a_poor_rule_is_still_bracketed():
    lower, upper, lower_stderr, upper_stderr = drdm.solve(PUT, iterations=2, progress=False).bounds(
        0.0, [36, 40]
    )
    assert (lower - 3 * lower_stderr < tree(DATES)).all() and (
        tree(DATES) < upper + 3 * upper_stderr
    ).all()


def test_the_bounds_hold_for_exercise_at_any_time():
    exact = tree([n / 1000 for n in range(1000)])[0]
    american = drdm.solve(dataclasses.replace(PUT, exercise_times=None, start=36.0), progress=False)
    lower, upper, lower_stderr, upper_stderr = american.bounds(0.0, [36])
    assert lower - 2 * lower_stderr < exact < upper + 2 * upper_stderr
    assert upper - lower < 0.005 * exact


def test_the_rule(solution):
    x = [30, 39.5, 55]
    assert solution.should_exercise(0.71, x).tolist() == [True, False, False]
    assert not solution.should_exercise(0.5, x).any()
    assert solution.value(0.71, x)[0] == 10 > solution.value(0.5, x)[0]


def test_only_a_date_needs_the_problem(solution, tmp_path):
    solution.save(tmp_path)
    assert torch.equal(drdm.load(tmp_path).value(0.0, [36]), solution.value(0.0, [36]))
    with pytest.raises(drdm.InputError, match="problem="):
        drdm.load(tmp_path).value(0.2, [36])
    assert "exercise region" in [axes.get_title() for axes in solution.plot().axes]
