import pytest
import torch
from harness import plan
from hypothesis import given, settings
from hypothesis import strategies as st
from support import heat, steering, tiny

import drdm_fast as drdm
from drdm_fast.config import given as values_of
from drdm_fast.solvers.network.defaults import resolve as presets

D = 6


def moved(kind, length, time, size, origin, level):
    """One problem, with x in units of `length` from `origin`, and so on for t and v."""

    def y(x):
        return (x - origin) / length

    common = {
        "dim": D,
        "horizon": time,
        "start": lambda n, generator: origin + length * torch.randn(n, D, generator=generator),
    }
    noise = length / time**0.5
    if kind == "control":
        return drdm.ControlProblem(
            **common,
            control_dim=D,
            drift=lambda t, x, u: (u - y(x)) * length / time,
            diffusion=noise,
            running_cost=lambda t, x, u: (size * u.square().sum(1) + level) / time,
            terminal=lambda x: size * y(x).square().sum(1) + level,
        )
    return drdm.ParabolicProblem(
        **common,
        drift=lambda t, x, v: -13.3 * y(x) * length / time,
        diffusion=drdm.Diagonal(lambda t, x, v: noise * (2 + y(x).cos())),
        source=lambda t, x, v: 0.3 * (v - level) / time,
        terminal=lambda x: size * (y(x) - y(x).roll(1, 1)).cos().sum(1) + level,
    )


UNIT = st.sampled_from([0.01, 0.3, 1.0, 70.0])


@pytest.mark.parametrize("kind", ["control", "parabolic"])
@settings(max_examples=6, derandomize=True, deadline=None, database=None)
@given(length=UNIT, time=UNIT, size=UNIT, origin=st.floats(-30, 30), level=st.floats(-300, 300))
def test_defaults_do_not_depend_on_units(kind, length, time, size, origin, level):
    problems = (
        moved(kind, 1, 1, 1, 0, 0),
        moved(kind, length, time, size, origin * length, level * size),
    )
    first, second = (values_of(plan(problem, dtype="float64").config) for problem in problems)
    assert first == second


def test_a_source_that_reads_v_is_noticed_where_g_is_zero():
    def config(source):
        return plan(heat(terminal=lambda x: 0 * x[:, 0], source=source)).config

    assert config(lambda t, x, v: v**3 - 1).linearise
    assert not config(lambda t, x, v: -torch.ones_like(v)).linearise


@pytest.mark.parametrize(
    ("terminal", "families"),
    [
        (lambda x: x.cos().sum(1) + 20, "curves"),
        (lambda x: (x * x.roll(2, 1)).cos().sum(1) + 20, "curves,pairs"),
        (lambda x: (x.sum(1) > 0) + x[:, 0] + 20, "none"),  # A jump has no pathwise gradient.
    ],
)
def test_a_narrow_networks_features_follow_the_data(terminal, families):
    config = plan(heat(dim=12, start=drdm.Box(-1, 1), terminal=terminal), depth=3).config
    assert (config.features, config.gradient_weight) == (families, families != "none")


def test_the_papers_problems_take_no_features_in_many_dimensions():
    config = plan(drdm.problems.get("qlp1", 1000)).config
    assert (config.features, config.gradient_weight) == ("none", 0)


def test_a_feedback_is_taken_only_where_it_is_exact():
    mixing = torch.tensor([[1.0, 0.5, 0.0], [0.0, 1.0, -1.0]])
    found = plan(steering(control_dim=2, drift=lambda t, x, u: u @ mixing - x))
    torch.testing.assert_close(found.pilot.traits.feedback, -mixing.T / 2)
    for changes in (
        {"running_cost": lambda t, x, u: (u**2 + u**4).sum(1)},
        {"running_cost": lambda t, x, u: (u - 1).square().sum(1)},
        {"drift": lambda t, x, u: u * x},
    ):
        assert not plan(steering(**changes)).config.slope_feedback


def test_each_gpu_gets_a_batch_of_its_own():
    assert presets._batch(16, 10**5, torch.device("cpu"), 1) == 16
    assert presets._batch(16, 10**5, torch.device("cuda"), 8) >= 8 * 64
    assert presets._batch(16, 10**5, torch.device("cpu"), 8) == 8 * 16


def test_only_a_value_that_few_paths_carry_takes_the_logarithm():
    def logarithmic(terminal):
        return plan(heat(dim=4, start=drdm.Box(-2, 2), terminal=terminal)).task.logarithmic

    assert not logarithmic(lambda x: (x[:, 0] + 3).relu())
    assert not logarithmic(lambda x: torch.nn.functional.softplus(8 * x[:, 0]))
    for rate in 3, 40:  # The second underflows on some paths, even in float64.
        assert logarithmic(lambda x, r=rate: (-r * x.square().sum(1)).exp())


def test_a_source_that_hands_x_to_numpy_trains_without_gradient_labels():
    def problem(first):
        return heat(dim=8, start=drdm.Box(0, 1), source=lambda t, x, v: first(x).sin())

    assert plan(problem(lambda x: x[:, :1])).config.gradient_weight
    through_numpy = problem(lambda x: torch.from_numpy(x.numpy()[:, :1].copy()))
    assert not tiny(through_numpy).config._internal["gradient_weight"]


def pushed_in_many_dimensions(gain, terminal):
    return drdm.ControlProblem(
        dim=600,
        horizon=1.0,
        control_dim=600,
        drift=lambda t, x, u: gain * u,
        diffusion=1.0,
        running_cost=lambda t, x, u: u.square().sum(1) / 2,
        terminal=terminal,
        start=0.0,
    )


@pytest.mark.parametrize("gain", [1e-4, 1e-6])
def test_a_saving_too_small_for_the_minimiser_is_found_to_be_slight(gain):
    pilot = plan(pushed_in_many_dimensions(gain, lambda x: 1 + x.mean(1))).pilot
    # The best control is −gain/d in each coordinate, and it saves gain²/(2d).
    assert pilot.control_scale == pytest.approx(gain / 600, rel=0.01, abs=0)
    assert pilot.control_saving == pytest.approx(gain**2 / 1200, rel=0.01, abs=0)
    assert not pilot.traits.steering_matters


def test_a_terminal_function_without_a_slope_may_still_reward_steering():
    digital = pushed_in_many_dimensions(1.0, lambda x: (x.mean(1) > 0).to(x))
    assert plan(digital).pilot.traits.steering_matters


@pytest.mark.slow
def test_a_density_that_spreads_forward_in_time_takes_the_logarithm():
    def density(t, x):
        return (-x.square().sum(1) / (0.4 + 2 * t)).exp() / (1 + 5 * t) ** 2

    problem = drdm.InitialValueProblem(
        dim=4, horizon=0.1, diffusion=1.0, initial=lambda x: density(0, x), start=drdm.Box(-2, 2)
    )
    solution = drdm.solve(problem, aim="value", method="regression", effort=0, progress=False)
    x = torch.eye(4) / 2
    assert solution._model.blueprint.logarithmic
    torch.testing.assert_close(solution.value(0.1, x), density(0.1, x), rtol=0.02, atol=0)


@pytest.mark.parametrize(
    ("dim", "aim", "parts", "wide"),
    [
        (8, "value", {"source": -1.0}, False),
        (8, "solution", {"source": -1.0}, True),
        (130, "solution", {"source": -1.0}, False),
        (8, "value", {"source": lambda x, v: -x[:, 0]}, True),
        (130, "value", {"boundary": lambda x: x[:, 0] * x[:, 1]}, True),
    ],
)
def test_only_an_exit_problem_begins_with_the_narrow_network(dim, aim, parts, wide):
    problem = drdm.EllipticProblem(dim=dim, diffusion=1.0, domain=drdm.Box(0, 1), **parts)
    assert bool(plan(problem, aim=aim).config.wide) == wide
