"""Events, jumps, mixed edges, discounts and infinite horizons, against independent answers."""

import math

import pytest
import torch
from support import heat, solve

import drdm_fast as drdm
from benchmarks.cases import CASES
from benchmarks.cases.exercise import jumping_put
from benchmarks.cases.perpetual import growing_perpetuity


@pytest.mark.parametrize("name", ["coupon_bond_d1", "overshoot_d1", "quench", "discounted_exit_d1"])
@pytest.mark.slow
def test_refine_mends_a_rough_network(name):
    case = CASES[name]()
    solution = drdm.solve(case.problem, iterations=20, paths=64, progress=False)
    t = case.problem.horizon if case.problem.kind == "initial-value" else 0.0
    value, stderr = solution.refine(t, case.x[:2], tolerance=0.01)
    assert ((value - case.values[:2]).abs() < 4 * stderr + 2e-3 * case.values[:2]).all()


@pytest.mark.parametrize("build", [CASES["dividend_put_d1"], lambda: jumping_put(1, 6)])
def test_bounds_hold_the_value(build):
    case = build()
    found, exact = drdm.solve(case.problem, progress=False).bounds(0.0, case.x), case.exact
    assert found.lower - 4 * found.lower_stderr - 5e-3 * exact < exact
    assert 0.995 * exact < found.upper + 4 * found.upper_stderr < 1.1 * exact


@pytest.mark.parametrize("settings", [{}, {"time_steps": 2, "iterations": 1, "correction": True}])
def test_a_stiff_discount_is_exact_over_a_step(settings):
    problem = heat(dim=1, start=0.0, terminal=3.0, source=-5.0, discount=8.0, horizon=0.5)
    value = solve(problem, **settings).refine(0.0, [0.0], tolerance=1e-3)[0]
    assert value.item() == pytest.approx(3 * math.exp(-4) - 5 / 8 * math.expm1(-4), rel=2e-3)


def test_the_value_on_each_side_of_an_event():
    """At its time it is still to come. Events of one time act in the order of the list."""
    events = [
        drdm.Event([0.0, 0.5, 1.0], pays=lambda t, x: 1 + t),
        drdm.Event(0.5, move=lambda x: 2 * x, ends=0.25),
    ]
    problem = heat(dim=1, start=drdm.Box(0, 2), terminal=lambda x: x, events=events)
    solution = drdm.solve(problem, progress=False)
    late, early = 2 + 1, 1.5 + 0.75 * (2 + 2)
    found = solution.value([0.0, 0.01, 0.499, 0.5, 0.501, 0.99, 1.0], 1.0)
    assert found.tolist() == pytest.approx([1 + early, *[early] * 3, *[late] * 3], rel=1e-4)
    assert solution.gradient([0.5, 0.501], 1.0)[:, 0].tolist() == pytest.approx([1.5, 1], rel=1e-3)
    assert solution.refine([0.0, 0.5], 1.0).value.tolist() == pytest.approx(
        [1 + early, early], rel=1e-3
    )


@pytest.mark.parametrize("dim", [1, 6])
def test_an_event_at_the_start_moves_it(dim):
    events = [drdm.Event(0.0, move=lambda x: x + 50, ends=0.5)]
    solution = drdm.solve(heat(dim=dim, start=1.0, events=events), progress=False)
    assert solution.value(0.0, [1.0] * dim).item() == pytest.approx(dim * 2602 / 2, rel=2e-3)


@pytest.mark.parametrize("dim", [1, 6])
@pytest.mark.parametrize("early", [lambda t: t < 0.37, lambda t: t <= 0.37])
def test_times_alone_mark_a_change(early, dim):
    problem = heat(
        dim=dim,
        start=0.0,
        terminal=0.0,
        events=[drdm.Event(0.37)],
        source=lambda t, x: -1.0 * early(t),
    )
    solution = drdm.solve(problem, progress=False)
    assert solution.value(0.0, [0.0] * dim).item() == pytest.approx(0.37, rel=1e-4)


def test_time_runs_forward_in_an_initial_value_problem():
    problem = drdm.InitialValueProblem(
        dim=1,
        horizon=2.0,
        drift=lambda t, x: t,
        diffusion=1.0,
        reaction=lambda t, x: 3 * t**2,
        initial=lambda x: x,
        start=drdm.Box(0, 1),
        exact=lambda t, x: x + t**2 / 2 + t**3,
    )
    solution = drdm.solve(problem, progress=False)
    t = torch.tensor([0.0, 0.5, 1.5, 2.0], requires_grad=True)
    value = solution.value(t, 1.0)
    torch.testing.assert_close(value, 1 + t**2 / 2 + t**3, rtol=2e-3, atol=0)
    assert torch.autograd.grad(value[2], t)[0][2].item() == pytest.approx(8.25, rel=0.01)
    assert solution.module()(t[2:3], torch.ones(1, 1)).item() == pytest.approx(5.5, rel=2e-3)
    assert [row["t"] for row in solution.summary["errors_along_paths"]] == pytest.approx(
        [1.5, 1, 0.5]
    )
    assert [line.get_label() for line in solution.plot().axes[0].lines[:4:3]] == [
        "t = 2",
        "initial",
    ]
    problem.reaction = lambda t, x: (t - 1.9).log()
    with pytest.raises(
        drdm.InputError, match=r"reaction returned a non-finite value at t = 1\.[0-8]"
    ):
        drdm.solve(problem)


def test_a_periodic_solution_repeats():
    case = CASES["torus_d2"]()
    solution = drdm.solve(case.problem, progress=False)
    shifted = case.x + torch.tensor([3.0, -1.0])
    torch.testing.assert_close(
        solution.value(0.3, shifted), solution.value(0.3, case.x), atol=1e-4, rtol=0
    )


def infinite_horizon(**changes):
    arguments = {"dim": 1, "horizon": math.inf, "diffusion": 1.0, "source": -1.0, "start": 1.0}
    return drdm.ParabolicProblem(**arguments | changes)


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        (infinite_horizon(), "nothing ends the paths"),
        (infinite_horizon(discount=-0.1), "nothing ends the paths"),
        (infinite_horizon(domain=drdm.Box(0, math.inf)), "no finite answer"),
        (infinite_horizon(discount=0.3, source=lambda x: -x.exp()), "no finite answer"),
        (growing_perpetuity(1, 0.065).problem, "no finite answer"),
        (growing_perpetuity(6, 0.08).problem, "no finite answer"),
    ],
)
def test_a_value_without_end_is_refused(problem, cause):
    with pytest.raises(drdm.InputError, match=cause):
        drdm.solve(problem, progress=False)


def test_an_infinite_horizon_ignores_the_time():
    solution = drdm.solve(infinite_horizon(discount=1.0, source=lambda x: -x.exp()), progress=False)
    assert solution.value([0.0, 7.0, 1e9], 1.0).tolist() == pytest.approx(
        [2 * math.e] * 3, rel=1e-3
    )
