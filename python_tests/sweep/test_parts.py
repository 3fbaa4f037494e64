"""The sweep's numerical parts, each against something independent."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy.interpolate import CubicSpline
from support import heat

from drdm_fast import ops
from drdm_fast.paths.guide import StandIn
from drdm_fast.paths.stepper import Stepper
from drdm_fast.problems.equation import Equation
from drdm_fast.solvers.lattice.extrapolation import extrapolate
from drdm_fast.solvers.lattice.grid import Lattice
from drdm_fast.solvers.lattice.rules import fine_rule, product_rule, small_rule
from drdm_fast.solvers.regression import paths as paths_module
from drdm_fast.solvers.regression.control_variate import Bends
from drdm_fast.solvers.regression.design import Design
from drdm_fast.solvers.regression.features import Summaries
from drdm_fast.solvers.regression.series import curve_slopes, fit_curves
from drdm_fast.solvers.regression.units import Effort, _chosen, fit_units
from drdm_fast.solvers.sweep.schedule import Schedule

GENERATOR = torch.Generator()


@pytest.fixture(autouse=True)
def seeded():
    GENERATOR.manual_seed(0)


def uneven(count):
    return (0.2 + torch.rand(count, generator=GENERATOR, dtype=torch.float64)).cumsum(0)


@pytest.mark.parametrize("backend", ["native", "reference"])
@pytest.mark.parametrize("count", [6, 7, 40])
def test_a_spline_is_scipys(backend, count):
    nodes, values = uneven(count), uneven(count).sin()
    x = torch.linspace(nodes[0], nodes[-1], 101, dtype=torch.float64)[1:-1]
    with ops.use_backend(backend), torch.no_grad():
        found = Lattice([nodes]).spline(values).value_and_slope(x[:, None])
    expected = CubicSpline(nodes, values)
    for order, column in enumerate(found):
        np.testing.assert_allclose(column[:, 0], expected(x.numpy(), order), atol=1e-11)


@torch.no_grad()
def test_a_cubic_survives_any_lattice_and_is_level_beyond_it():
    def cubic(x):
        return x[:, 0] ** 3 * x[:, 1] - x[:, 1] ** 2 * x[:, 2] ** 3

    lattice = Lattice([uneven(count) for count in (6, 9, 7)])
    shares = torch.linspace(0, 1, 8, dtype=torch.float64)
    inner = Lattice([a.nodes[0].lerp(a.nodes[-1], shares) for a in lattice.axes])
    moved = lattice.resampled(cubic(lattice.x).view(1, *lattice.shape), inner)
    torch.testing.assert_close(moved.flatten(), cubic(inner.x))
    beyond = lattice.spline(cubic(lattice.x)).value(lattice.high[None] + 5)
    torch.testing.assert_close(beyond[0], cubic(lattice.high[None]))


@pytest.mark.parametrize("q", [1, 2, 3])
@pytest.mark.parametrize(("rule", "degree"), [(product_rule, 5), (small_rule, 5), (fine_rule, 3)])
def test_a_rule_has_the_normal_laws_moments(rule, degree, q):
    xi, weights = rule(q)
    for powers in itertools.product(range(degree + 1), repeat=q):
        if sum(powers) <= degree:
            expected = math.prod([1, 0, 1, 0, 3, 0][power] for power in powers)
            found = weights @ (xi ** torch.tensor(powers)).prod(1)
            assert float(found) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("powers", [(1,), (2,), (1, 2), (1, 1.5)])
def test_extrapolation_finds_the_powers(powers):
    values = [torch.tensor([3 + sum(2.0 ** (-p * k) for p in powers)]) for k in range(5)]
    weights, error = extrapolate([v.double() for v in values], torch.ones(1, 1).double())
    assert float(torch.cat(values[-len(weights) :]) @ torch.tensor(weights)) == pytest.approx(3)
    assert error < 1e-5


def test_levels_that_do_not_converge_get_a_large_error():
    values = [torch.tensor([(-1.0) ** k]) for k in range(5)]
    assert extrapolate(values, torch.ones(1, 1)).error >= 2
    assert extrapolate(values[:2], torch.ones(1, 1)).error == math.inf


def test_a_schedule_lands_on_dates_and_keeps_its_times_when_halved():
    problem = heat(exercise=lambda t, x: x[:, 0], exercise_times=[0.001, 0.37, 1.0])
    schedule = Schedule.of(Equation(problem, torch.device("cpu"), torch.float64), 8, [0.5])
    spans = schedule.spans
    assert [s.t + s.h for s in spans if s.exercise] == pytest.approx([0.001, 0.37, 1.0])
    assert max(span.h for span in spans) <= 1 / 8 and schedule.marks == [0.5]
    assert [span.t for span in spans] == [span.t for span in schedule.halved().spans[::2]]


def test_paths_that_are_walked_again_are_the_same(monkeypatch):
    equation = Equation(heat(drift=lambda t, x: x.sin()), torch.device("cpu"), torch.float32)
    arguments = Stepper(equation, StandIn(equation), 0.0), Schedule.of(equation, 16).spans, 8
    stored = paths_module.Paths(*arguments, ops.Key(), None)
    monkeypatch.setattr(paths_module, "_STORED", 0)
    sparse = paths_module.Paths(*arguments, ops.Key(), None)
    for number in reversed(range(17)):
        assert torch.equal(sparse.at(number), stored.at(number))
        assert len(sparse._points) <= 8


def test_curves_share_what_is_alike_and_keep_what_is_not():
    x, noise = torch.randn(2, 1024, 200, generator=GENERATOR)
    axis, slopes = ops.Axis(x, 0 * x[:1], 0 * x[:1] + 1 / 3), x.cos()
    slopes[:, 7] = 3 * x[:, 7].sin()
    misses = (curve_slopes(fit_curves(axis, slopes + noise), axis) - slopes).square().mean(0).sqrt()
    # A curve of its own for each coordinate would be off by √(11/1024) = 0.1.
    assert misses.median() < 0.05 and misses[7] < 0.25


def test_a_design_is_linearised_as_autograd_would():
    z, rates = torch.randn(2, 20, 3, generator=GENERATOR).double()
    targets, weight = torch.randn(2, 20, 1, generator=GENERATOR).double(), z[:3, :2].clone()
    design, coefficients = Design(z, rates, targets, (1.0, 4.0)), z[5:10, 0]

    def fitted(numbers):
        def value(y):
            inner = y @ numbers[5:].view(3, 2)
            return y @ numbers[:3] + inner * inner.sigmoid() @ numbers[3:5]

        values, slopes = torch.func.jvp(value, (z,), (rates,))
        return torch.cat([values, 2 * slopes])

    numbers = torch.cat([coefficients, weight.flatten()])
    misses = torch.cat([targets[0], 2 * targets[1]]) - fitted(numbers)[:, None]
    rows = torch.cat([torch.func.jacrev(fitted)(numbers), misses], 1)
    torch.testing.assert_close(design.linearised(weight, coefficients), rows.T @ rows)


def fitted_waves(rounds):
    """Three waves that run across the axes, with the axes as the summaries."""
    x, waves = torch.randn(2048, 3, generator=GENERATOR), torch.eye(3) - 0.6
    summaries, phases = Summaries(), x @ waves
    summaries.hold(center=0 * x[:1], inverse_scale=1 + 0 * x[:1], directions=torch.eye(3))
    labels = phases.cos().sum(1, True), -phases.sin() @ waves
    fit = fit_units(summaries, x, *labels, None, Effort(2048, rounds), ops.Key())
    fresh = torch.randn(512, 3, generator=GENERATOR)
    return fit, (fit.value(fresh) - (fresh @ waves).cos().sum(1, True)).abs().mean()


@pytest.mark.parametrize(("straight", "first"), [(0.99, 1), (0.1, 2)])
def test_a_unit_comes_before_a_linear_term_only_if_it_plainly_bends(straight, first):
    z = np.linspace(0, 1, 1000)
    unit = np.minimum(z, straight)
    columns = np.stack([1 + 0 * z, z, unit, unit], 1)  # The unit fits the target exactly.
    assert _chosen(columns.T @ columns, columns.T @ columns, 2, 1e-3)[1] == first


def test_units_turn_toward_what_random_ones_miss():
    assert fitted_waves(8)[1] < fitted_waves(0)[1] / 3


def test_bends_take_noise_away_and_leave_the_mean():
    mixing, h, n = torch.randn(3, 5, generator=GENERATOR) / 2, 0.1, 2**16
    equation = Equation(heat(dim=3, diffusion=mixing), torch.device("cpu"), torch.float32)
    fit, x = fitted_waves(8)[0], torch.full((n, 3), 0.3)
    shocks = h**0.5 * ops.noise(x, 5, ops.Key()) @ mixing.T
    plain = (fit.value(x + shocks) + fit.value(x - shocks)) / 2
    bends = Bends.of(fit, Stepper(equation, StandIn(equation), h), 0.0, x)
    noise = bends.noise(x, ops.Key())
    assert noise.mean().abs() < 4 * noise.std() / n**0.5
    assert (plain - noise).std() < plain.std() / 5
