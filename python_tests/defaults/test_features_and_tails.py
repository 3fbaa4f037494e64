"""With no settings: what is brief, thin, rare, far or second best still gives the right value."""

import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_bvp

import drdm_fast as drdm

ndtr = torch.special.ndtr
pytestmark = pytest.mark.filterwarnings("error::drdm_fast.AccuracyWarning")


def brownian(dim=1, **changes):
    parts = {"horizon": 1.0, "diffusion": 1.0, "terminal": 1.0, "start": 0.0}
    return drdm.ParabolicProblem(dim=dim, **parts | changes)


def rod(source):
    return drdm.EllipticProblem(dim=1, diffusion=2**0.5, domain=drdm.Box(0, 1), source=source)


def at(problem, *point, **settings):
    solution = drdm.solve(problem, progress=False, **settings)
    times = {"elliptic": (), "initial-value": (getattr(problem, "horizon", 0),)}
    x = torch.tensor(point, dtype=torch.float64).expand(problem.dim)
    return solution.value(*times.get(problem.kind, (0.0,)), x).item()


def bump(x, centre, width):
    return (-(((x - centre) / width) ** 2) / 2).exp() / (width * (2 * math.pi) ** 0.5)


# Each pays 1 in all.
INCOMES = {
    "an hour of a month": lambda t: 720.0 * ((t > 0.61) & (t < 0.61 + 1 / 720)),
    "a period that divides the steps": lambda t: 1 + (2 * math.pi * 32 * t).cos(),
    "a duty cycle": lambda t: 5.0 * ((16 * t) % 1 < 0.2),
    "a smooth spike": lambda t: bump(t, 0.283, 1e-3),
}


@pytest.mark.parametrize("dim", [1, 4])
@pytest.mark.parametrize("name", INCOMES)
def test_a_brief_or_fast_income_is_paid_in_full(name, dim):
    problem = brownian(dim, source=lambda t, x: -INCOMES[name](t), terminal=lambda x: x[:, 0] ** 2)
    assert at(problem, 0.0, aim="value") == pytest.approx(2, rel=4e-3)


def test_the_minimax_loop_is_paid_a_brief_income_too():
    problem = brownian(600, source=lambda t, x: -250.0 * ((t > 0.613) & (t < 0.617)), terminal=1.0)
    assert at(problem, 0.0, method="minimax", aim="value") == pytest.approx(2, rel=5e-3)


def test_even_steps_that_miss_a_brief_income_are_doubted():
    problem = brownian(6, source=lambda t, x: -250.0 * ((t > 0.613) & (t < 0.617)), terminal=1.0)
    with pytest.warns(drdm.AccuracyWarning, match="The value may be"):
        drdm.solve(problem, method="strong", iterations=50, progress=False)


@pytest.mark.parametrize(("dim", "width"), [(4, 2e-5), (20, 6e-4)])
def test_a_spike_that_paths_miss_is_doubted(dim, width):
    def terminal(x):
        return 1 + ((x[:, 1] - x[:, 2] - 0.3).abs() < width / 2) / width

    with pytest.warns(drdm.AccuracyWarning) as caught:
        drdm.solve(brownian(dim, terminal=terminal), aim="value", progress=False)
    assert any("thin spike" in str(each.message) for each in caught)


SPIKES = {
    "a slab": {"terminal": lambda x: 1 + 5e5 * ((x[:, 1] - x[:, 2] - 0.3).abs() < 1e-6)},
    "two comparisons": {"terminal": lambda x: 1 + 5e5 * ((x[:, 1] > 0.3) & (x[:, 1] < 0.300002))},
    "a ball": {"terminal": lambda x: 1 + 1e9 * ((x[:, :3] - 0.2).norm(dim=1) < 1e-3)},
    "a bump": {"terminal": lambda x: 1 + 1e20 * (-(x - 0.2).square().sum(1) / 2e-4).exp()},
    "a source": {"terminal": 1.0, "source": lambda t, x: -5e5 * ((x[:, 0] - 0.1).abs() < 1e-6)},
}


@pytest.mark.parametrize("name", SPIKES)
def test_a_spike_that_no_sample_meets_is_doubted(name):
    with pytest.warns(drdm.AccuracyWarning) as caught:
        drdm.solve(brownian(10, **SPIKES[name]), aim="value", progress=False)
    assert any("thin spike" in str(each.message) for each in caught)


def test_a_tall_spike_that_holds_nothing_is_not_doubted():
    problem = brownian(10, terminal=lambda x: 1 + 1e9 * ((x - 0.2).norm(dim=1) < 1e-2))
    assert not drdm.solve(problem, aim="value", progress=False).summary["doubts"]


def test_one_volatile_day_counts_in_many_dimensions():
    def volatility(t, x):
        return 0.1 + 1.9 * ((t > 0.613) & (t < 0.617))

    problem = brownian(6, diffusion=volatility, terminal=lambda x: x.square().sum(1))
    assert at(problem, 0.0) == pytest.approx(6 * (0.01 * 0.996 + 4 * 0.004), rel=5e-3)


def test_a_wire_heats_a_rod():
    """Green's function of the rod is a(1 − x) for a source at a < x."""
    problem = rod(lambda x: -5e3 * ((x - 0.23).abs() < 1e-4))
    assert at(problem, 0.6) == pytest.approx(0.23 * 0.4, rel=3e-3)


def test_a_wire_heats_a_line_in_time():
    """The mean local time of Brownian motion at a, by Tanaka's formula."""
    a = 0.31
    local_time = 2 * (math.exp(-a * a / 2) / (2 * math.pi) ** 0.5 - a * math.erfc(a / 2**0.5) / 2)
    problem = brownian(terminal=0.0, source=lambda t, x: -bump(x, a, 3e-4))
    assert at(problem, 0.0, aim="value") == pytest.approx(local_time, rel=5e-3)


def test_a_spot_of_dye_spreads():
    problem = drdm.InitialValueProblem(
        dim=1,
        horizon=0.5,
        diffusion=1.0,
        initial=lambda x: bump(x, 0.4, 2e-4),
        start=drdm.Box(-1, 1),
    )
    assert at(problem, 0.0) == pytest.approx(math.exp(-0.16) / math.pi**0.5, rel=3e-3)


def test_a_mean_that_lies_seven_deviations_out():
    problem = brownian(terminal=lambda x: (-7 * x).exp())
    assert at(problem, 0.0, aim="value") == pytest.approx(math.exp(24.5), rel=1e-2)


@pytest.mark.parametrize(
    ("size", "mean"),
    [(lambda z: (2.4 * z).exp(), math.exp(2.88)), (lambda z: ndtr(-z) ** -0.5, 2.0)],
    ids=["lognormal", "Pareto"],
)
def test_heavy_claims(size, mean):
    claims = drdm.Jumps(0.2, lambda t, x, z: x + size(z))
    problem = brownian(diffusion=0.1, terminal=lambda x: x, jumps=claims)
    assert at(problem, 0.0, aim="value") == pytest.approx(0.2 * mean, rel=3e-3)


@pytest.mark.parametrize(
    "changes",
    [
        {"terminal": lambda x: (0.55 * x * x).exp()},
        {"terminal": lambda x: x, "jumps": drdm.Jumps(1.0, lambda t, x, z: x + ndtr(-z) ** -1.5)},
    ],
)
def test_a_mean_that_does_not_exist_is_refused(changes):
    with pytest.raises(drdm.InputError, match="no finite answer"):
        at(brownian(**changes), 0.0)


def test_a_front_arrives_from_far_away():
    """It travels at √(2·40)·(½ − 0.15) ≈ 3.1, so it passes 0 at t ≈ 13."""
    problem = drdm.InitialValueProblem(
        dim=1,
        horizon=18.0,
        diffusion=2**0.5,
        initial=lambda x: (4 * (x - 42)).sigmoid(),
        reaction=lambda t, x, v: 40 * v * (1 - v) * (v - 0.15),
        start=0.0,
    )
    assert at(problem, 0.0, aim="value") == pytest.approx(1, rel=1e-3)


def test_a_control_goes_for_a_far_reward():
    """The exact value is by Cole and Hopf's transform."""

    def terminal(x):
        return 2 + 0.2 * x.square().tanh() - 12 * (-((x + 6) ** 2)).exp()

    y = torch.linspace(-8, 2, 100001, dtype=torch.float64)
    weight = 2 * 0.1 * 0.2**2
    exact = -weight * ((-terminal(y) / weight - y * y / 0.08).logsumexp(0) + math.log(1e-4 / 0.2))
    problem = drdm.ControlProblem(
        dim=1,
        horizon=1.0,
        control_dim=1,
        drift=lambda t, x, u: u,
        diffusion=0.2,
        running_cost=lambda t, x, u: 0.1 * u * u,
        terminal=terminal,
        start=0.0,
    )
    assert at(problem, 0.0, aim="value") == pytest.approx(float(exact), rel=3e-3)


@pytest.mark.parametrize("count", [6, 12])
def test_the_best_of_many_corners_is_found(count):
    """Each control nets u − k·u⁴, so every other one belongs on its upper bound."""
    k = torch.tensor([1.5, 0.5] * (count // 2))
    problem = drdm.ControlProblem(
        dim=1,
        horizon=1.0,
        control_dim=count,
        control_bounds=(0.0, 1.0),
        drift=lambda t, x, u: u.sum(1),
        diffusion=1.0,
        running_cost=lambda t, x, u: (3 * u - k * u**4).sum(1),
        terminal=lambda x: 10 - 2 * x,
        start=0.0,
    )
    assert at(problem, 0.0) == pytest.approx(10 - count / 4, rel=1e-3)


@pytest.mark.parametrize(
    "growth", [lambda v: 40 * v * (1 - v) + 0.02, lambda v: 30 * (v - v**3)], ids=["fed", "at rest"]
)
def test_a_steady_state_is_the_stable_one(growth):
    x = np.linspace(0, 1, 200)
    arch = np.stack([np.sin(np.pi * x), np.pi * np.cos(np.pi * x)])
    exact = solve_bvp(
        lambda x, y: np.stack([y[1], -growth(y[0])]), lambda a, b: np.array([a[0], b[0]]), x, arch
    )
    assert at(rod(lambda x, v: -growth(v)), 0.5) == pytest.approx(exact.sol(0.5)[0], rel=2e-3)


@pytest.mark.parametrize("unit", [1e-9, 1e7])
def test_the_stable_state_is_found_in_any_unit(unit):
    def logistic(capacity):
        return at(rod(lambda x, v: -20 * v * (1 - v / capacity)), 0.5) / capacity

    assert logistic(unit) == pytest.approx(logistic(1.0), rel=2e-3)
    assert logistic(1.0) > 0.5


def test_growth_just_below_the_discount():
    problem = brownian(
        horizon=math.inf,
        terminal=None,
        drift=lambda t, x: 0.056 * x,
        diffusion=lambda t, x: 0.25 * x,
        discount=0.06,
        source=lambda t, x: -x,
        start=drdm.Box(1, 3),
    )
    assert at(problem, 2.0) == pytest.approx(2 / 0.004, rel=4e-3)


@pytest.mark.slow
def test_ruin_with_next_to_no_discount():
    """Cramér and Lundberg's formula, for claims of mean 1 at the rate 1 and a premium of 1.3."""
    problem = brownian(
        horizon=math.inf,
        terminal=None,
        drift=1.3,
        diffusion=0.0,
        discount=1e-6,
        jumps=drdm.Jumps(1.0, lambda t, x, z: x + torch.special.log_ndtr(z)),
        domain=drdm.Box(0, math.inf),
        boundary=1.0,
        start=drdm.Box(0.1, 4),
    )
    assert at(problem, 2.0, aim="value") == pytest.approx(math.exp(-0.6 / 1.3) / 1.3, rel=5e-3)


@pytest.mark.parametrize("dim", [1, 5])
@pytest.mark.parametrize("rate", [300.0, 3e4, 1e7])
def test_a_stiff_rate_changes_neither_the_answer_nor_the_steps(rate, dim):
    """The first coordinate reverts at this rate to a law of unit variance."""
    rates = torch.tensor([rate] + [0.0] * (dim - 1))
    problem = brownian(
        dim,
        drift=lambda t, x: -rates * x,
        diffusion=[(2 * rate) ** 0.5] + [0.5] * (dim - 1),
        terminal=lambda x: x.square().sum(1),
        start=1.0,
    )
    solution = drdm.solve(problem, aim="value", progress=False)
    assert solution.value(0.0, [1.0] * dim).item() == pytest.approx(1.25 * dim - 0.25, rel=6e-3)
    assert solution.summary["last_stage"]["time_steps"] <= 64


@pytest.mark.parametrize("inner", [0.0, 1e-5, 2e-3])
@pytest.mark.parametrize("dimension", [2, 3])
def test_a_radial_equation_with_a_pole_at_its_centre(dimension, inner):
    """r² + 2·dimension·t solves the heat equation."""

    def exact(t, x):
        return x * x + 2 * dimension * t

    problem = drdm.InitialValueProblem(
        dim=1,
        horizon=0.2,
        drift=lambda t, x: (dimension - 1) / x,
        diffusion=2**0.5,
        initial=lambda x: x * x,
        domain=drdm.Box(inner, 1),
        boundary=drdm.Faces(drdm.Flux(0.0), exact),
        start=drdm.Box(inner, 1),
    )
    solution = drdm.solve(problem, progress=False)
    x = torch.linspace(0.01, 1, 12)[:, None]
    torch.testing.assert_close(solution.value(0.2, x), exact(0.2, x)[:, 0], rtol=1e-3, atol=0)
    torch.testing.assert_close(solution.gradient(0.2, x), 2 * x, rtol=0, atol=0.01)


@pytest.mark.parametrize(
    "terminal",
    [
        lambda x: 1 + 1e6 * (x[:, 2] > 5),
        lambda x: 1 + 1e6 * (x.sum(1) < -11),
        lambda x: (0.6 * x[:, 0] ** 2).exp(),
    ],
)
def test_what_paths_cannot_see_in_many_dimensions_is_doubted(terminal):
    with pytest.warns(drdm.AccuracyWarning) as doubts:
        at(brownian(5, terminal=terminal), 0.0)
    assert any("far tail or a thin spike" in str(doubt.message) for doubt in doubts)


def test_a_stiff_drift_that_is_not_linear_is_named():
    with pytest.raises(drdm.InputError, match="times as fast as the horizon"):
        at(brownian(drift=lambda t, x: -3e3 * (x + x**3), start=1.0), 1.0)
