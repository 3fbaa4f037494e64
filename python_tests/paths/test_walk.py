"""The schemes against closed forms, with an exact solution or nothing in the network's place."""

import math
from dataclasses import dataclass

import pytest
import torch
from harness import build
from support import heat

import drdm_fast as drdm
from drdm_fast import ops
from drdm_fast.paths import walk as walk_module
from drdm_fast.paths.cubature import mean_residual
from drdm_fast.paths.grid import time_grid
from drdm_fast.paths.guide import StandIn, differentiate
from drdm_fast.paths.labels import label_paths, path_errors
from drdm_fast.paths.stepper import Stepper
from drdm_fast.problems.equation import Equation
from drdm_fast.survey.pilot import run_pilot


@dataclass
class Known(StandIn):
    function: object = None

    def value(self, t, x):
        return self.function(t, x)


def stepper_of(problem, function=None, h=0.0, **options):
    equation = Equation(problem, torch.device("cpu"), torch.float64)
    run_pilot(equation, 0)
    guide = Known(equation, function=function or (lambda t, x: 0 * x[:, :1]))
    return Stepper(equation, guide, h, edge=equation.edge, **options)


def gauss_hermite():
    import numpy as np

    nodes, weights = map(torch.from_numpy, np.polynomial.hermite_e.hermegauss(40))
    return nodes[:, None], weights / weights.sum()


@pytest.mark.parametrize(("second_order", "order"), [(False, 1), (True, 2)])
def test_the_order_of_a_step(second_order, order):
    """On the third moment of a geometric Brownian motion."""
    problem = heat(dim=1, start=1.0, drift=lambda t, x: 0.3 * x, diffusion=lambda t, x: 0.5 * x)
    (xi, weights), errors = gauss_hermite(), []
    for h in 0.02, 0.01:
        stepper = stepper_of(problem, h=h, corrector=True, second_order=second_order)
        ends = stepper.advance(stepper.point(0 * xi, 1 + 0 * xi), xi)[0, :, 0]
        errors.append(abs(float(weights @ ends**3) - math.exp(1.65 * h)) / h)
    assert math.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.05)


@pytest.mark.parametrize("dim", [1, 2, 3, 4, 9])
def test_the_cubature_is_exact_for_cubics_and_unbiased_otherwise(dim):
    problem, t = heat(dim=dim, start=0.0), torch.zeros(20000, 1).double()

    def residuals(function):
        stepper = stepper_of(problem, function, h=1.0)
        return mean_residual(stepper, stepper.point(t, t.repeat(1, dim)), ops.Key(), False)

    cubic = residuals(lambda t, x: x.sum(1, True) ** 2 + x[:, :1] ** 3)
    torch.testing.assert_close(cubic, torch.full_like(t, dim), rtol=1e-5, atol=1e-4)
    kinked = residuals(lambda t, x: x[:, -1:].abs())
    assert kinked.mean() == pytest.approx(math.sqrt(2 / math.pi), abs=4 * float(kinked.std()) / 141)


def test_slope_errors_are_the_derivatives_of_the_errors():
    """For a wrong v̂ and a linear equation, against autograd through the same steps."""
    problem = heat(
        drift=lambda t, x: -x.roll(1, 1).sin(),
        diffusion=lambda t, x: 1 + x.cos() / 3,
        source=lambda t, x: t * x[:, :1] ** 2,
    )
    stepper = stepper_of(problem, lambda t, x: (x * t).sin().sum(1, True), antithetic=True)
    grid, key = time_grid(stepper.equation, 5), ops.Key(paths=4)
    start = torch.linspace(-1, 1, 12).view(4, 3).double()

    def error(x):
        total = 0
        for n, h in enumerate(grid.lengths):
            each = stepper.with_step(h)
            point = each.point(grid.times[n].expand(4, 1), x)
            landing = each.land(point, each.advance(point, key._replace(first_step=n)), key)
            total, x = total + each.arrive(point, landing, n == 4), landing.x[0]
        return total

    with torch.no_grad():
        labels = label_paths(stepper, grid, start, key, gains=False)
    torch.testing.assert_close(
        (labels.errors[0], labels.gradient_errors[0]), differentiate(error, start)
    )


@pytest.mark.parametrize("name", ["qlp2a", "hjb2", "cde"])
def test_the_length_of_a_segment_changes_no_label(monkeypatch, name):
    method = build(drdm.problems.get(name, 6), dtype="float64", time_steps=7, linearise=False)
    method.iterate(0, 1.0)
    whole = method._labels(1)
    whole = [None if part is None else part.clone() for part in whole]
    monkeypatch.setattr(walk_module, "_SEGMENT_ROWS", 3 * 16)
    torch.testing.assert_close(list(method._labels(1)), whole)


def test_dynamics_without_v_cost_one_call_of_the_network_for_all_steps():
    def calls(problem):
        method, seen = build(problem, time_steps=30, cubature=False, gradient_weight=0), []
        method.model.approximation.register_forward_hook(lambda *_: seen.append(1))
        method._labels(0)
        return len(seen)

    assert calls(heat(drift=lambda t, x, v: -x, source=lambda t, x, v: v)) == 3
    assert calls(heat(drift=lambda t, x, v: -x * v)) > 30


def survival_error(steps, problem, exact):
    stepper = stepper_of(problem, antithetic=True, trapezoid=True, corrector=True)
    x = problem.start.double().repeat(150_000, 1)
    with torch.no_grad():
        values = path_errors(stepper, time_grid(stepper.equation, steps), x, ops.Key(mirror=True))
    return float(values.mean()) - exact


@pytest.mark.slow
def test_the_exit_error_is_of_first_order():
    """A geometric Brownian motion's chance to stay above a barrier, whose σ the bridge freezes."""
    problem = heat(
        dim=1,
        start=torch.ones(1),
        diffusion=lambda t, x: 0.8 * x,
        domain=drdm.Box(0.5, math.inf),
        terminal=lambda x: 1.0,
    )
    normal, gap = torch.distributions.Normal(0.0, 0.8).cdf, torch.tensor(math.log(2))
    exact = float(normal(gap - 0.32) - 2 * normal(-gap - 0.32))
    coarse, fine = (survival_error(steps, problem, exact) for steps in (8, 32))
    assert math.log(coarse / fine, 4) > 0.7  # It nears 1 from below; without the bridge it is ½.


def test_the_bridge_is_exact_for_a_correlated_constant_diffusion():
    normal = torch.tensor([0.6, 0.8])
    sigma = torch.tensor([[1.0, 0.0], [0.9, 0.4]])
    problem = heat(
        dim=2,
        start=torch.zeros(2),
        diffusion=sigma,
        terminal=lambda x: 1.0,
        domain=drdm.Domain(lambda x: 1 - x @ normal.to(x)),
    )
    exact = math.erf(1 / float((normal @ sigma).norm()) / 2**0.5)
    assert abs(survival_error(2, problem, exact)) < 3e-3
