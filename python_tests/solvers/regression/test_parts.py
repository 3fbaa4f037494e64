"""The parts of least squares, each against something independent."""

import numpy as np
import pytest
import torch
from harness import task_of
from support import heat

from drdm_fast import ops
from drdm_fast.linalg import leading_directions
from drdm_fast.paths.guide import StandIn
from drdm_fast.paths.stepper import Stepper
from drdm_fast.problems.equation import Equation
from drdm_fast.solvers.machine import Machine
from drdm_fast.solvers.regression import paths as paths_module
from drdm_fast.solvers.regression.control_variate import ControlVariate
from drdm_fast.solvers.regression.design import Design
from drdm_fast.solvers.regression.feature_search import FeatureSearch
from drdm_fast.solvers.regression.features import Features
from drdm_fast.solvers.regression.passes import Passes
from drdm_fast.solvers.regression.series import curve_slopes, fit_curves
from drdm_fast.solvers.regression.units import Effort, _select_columns, fit_units, refit
from drdm_fast.solvers.sweep.schedule import Schedule

GENERATOR = torch.Generator()


@pytest.fixture(autouse=True)
def seeded():
    GENERATOR.manual_seed(0)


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
    torch.testing.assert_close(design.linearise(weight, coefficients), rows.T @ rows)


def fitted_waves(rounds):
    """Three waves that run across the axes, with the axes as the summaries."""
    x, waves = torch.randn(2048, 3, generator=GENERATOR), torch.eye(3) - 0.6
    features, phases = Features(), x @ waves
    features.hold(center=0 * x[:1], inverse_scale=1 + 0 * x[:1], directions=torch.eye(3))
    labels = phases.cos().sum(1, True), -phases.sin() @ waves
    fit = fit_units(features, x, *labels, None, Effort(2048, rounds), ops.Key())
    fresh = torch.randn(512, 3, generator=GENERATOR)
    return fit, (fit.value(fresh) - (fresh @ waves).cos().sum(1, True)).abs().mean()


@pytest.mark.parametrize(("straight", "first"), [(0.99, 1), (0.1, 2)])
def test_a_unit_comes_before_a_linear_term_only_if_it_plainly_bends(straight, first):
    z = np.linspace(0, 1, 1000)
    unit = np.minimum(z, straight)
    columns = np.stack([1 + 0 * z, z, unit, unit], 1)  # The unit fits the target exactly.
    assert _select_columns(columns.T @ columns, columns.T @ columns, 2, 1e-3)[1] == first


def test_units_turn_toward_what_random_ones_miss():
    assert fitted_waves(8)[1] < fitted_waves(0)[1] / 3


def test_a_control_variate_takes_noise_away_and_leaves_the_mean():
    mixing, h, n = torch.randn(3, 5, generator=GENERATOR) / 2, 0.1, 2**16
    equation = Equation(heat(dim=3, diffusion=mixing), torch.device("cpu"), torch.float32)
    fit, x = fitted_waves(8)[0], torch.full((n, 3), 0.3)
    shocks = h**0.5 * ops.noise(x, 5, ops.Key()) @ mixing.T
    plain = (fit.value(x + shocks) + fit.value(x - shocks)) / 2
    control_variate = ControlVariate.of(fit, Stepper(equation, StandIn(equation), h), 0.0, x)
    noise = control_variate.noise(x, ops.Key())
    assert noise.mean().abs() < 4 * noise.std() / n**0.5
    assert (plain - noise).std() < plain.std() / 5


def test_a_pass_must_fit_in_memory():
    machine = Machine(torch.device("cpu"), "native", 1, 1e8)
    passes = Passes(task_of(heat(dim=50, start=0.0), machine=machine))
    assert passes.fits
    passes.paths = 10**5
    assert not passes.fits


@pytest.mark.parametrize(
    ("terminal", "full", "signs"),
    [
        (lambda y: y.cos().sum(1), False, []),
        (lambda y: y.cumsum(1).square().sum(1), True, []),
        (lambda y: y.amax(1), False, [1]),
        (lambda y: y.amin(1), False, [-1]),
        (lambda y: y.mean(1).relu(), False, []),
    ],
)
def test_a_full_form_and_soft_extremes_are_kept_where_they_fit(terminal, full, signs):
    def moved(x):
        return terminal((x - 70) / 20)

    task = task_of(heat(dim=9, diffusion=20.0, start=70.0, terminal=moved))
    x = 70 + 20 * torch.randn(1000, 9, generator=GENERATOR)
    gradients = torch.func.grad(lambda y: moved(y).sum())(x)
    features = FeatureSearch(task.equation, task.traits)(x, gradients, 0)
    assert (len(features.form) > 1, features.extremes[:, 1].sign().tolist()) == (full, signs)


def test_a_refit_follows_new_heights_and_leaves_the_later_fit_alone():
    x = torch.randn(2000, 3, generator=GENERATOR)
    features = Features()
    features.hold(center=0 * x[:1], inverse_scale=1 + 0 * x[:1], directions=torch.eye(3)[:1])
    values = torch.nn.functional.softplus(2 * x[:, :1])
    later = fit_units(features, x, values, None, None, Effort(2000, 2), ops.Key())
    before = later.value(x)
    wanted = 0.8 * values + 0.1 * x[:, :1] - 1
    assert (refit(later, x, wanted).value(x) - wanted).abs().mean() < 0.02
    assert later.value(x).equal(before)


@pytest.mark.parametrize("shape", [(300, 20), (300, 200), (150, 1000)])
def test_leading_directions_are_those_of_the_singular_values(shape):
    scales = 0.7 ** torch.arange(shape[1])
    turn = torch.linalg.qr(torch.randn(shape[1], shape[1], generator=GENERATOR)).Q
    rows = torch.randn(shape, generator=GENERATOR) * scales @ turn
    exact = torch.linalg.svd(rows.double(), full_matrices=False).Vh[:6]
    assert (leading_directions(rows, 6).double() * exact).sum(1).abs().min() > 0.999
    assert len(leading_directions(rows[:, :2] @ turn[:2], 6)) == 2
