"""The minimiser and the stored control, against minima that are known in closed form."""

import math

import pytest
import torch
from scipy.optimize import minimize

import drdm_fast as drdm
from drdm_fast import ops
from drdm_fast.control.fitting import Visit, fit_feedback
from drdm_fast.control.minimiser import Minimiser
from drdm_fast.control.q_function import QFunction
from drdm_fast.control.regression import fit_control
from drdm_fast.problems.equation import Equation


def randn(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def equation_of(dim, controls, **parts):
    usual = {"drift": lambda t, x, u: u, "diffusion": 0.0, "terminal": lambda x: x.sum(1)}
    problem = drdm.ControlProblem(
        dim=dim, horizon=1.0, control_dim=controls, start=0.0, **usual | parts
    )
    return Equation(problem, torch.device("cpu"), torch.float32)


def best(equation, slopes, later=None, h=0.01):
    """Against a linear value with these slopes, or at these points against `later`."""
    t, guess = equation.full(len(slopes), 0.0), equation.neutral_control.expand(len(slopes), -1)
    q_function = QFunction(equation, later, t, slopes, h, tilt=None if later else slopes)
    return Minimiser()(q_function, guess)


def assert_near(found, expected, share=0.02):
    assert ((found - expected).norm(dim=0) < share * expected.norm(dim=0)).all()


@pytest.mark.parametrize("controls", [3, 200])
def test_cross_terms_and_units_that_differ(controls):
    numbers, units = torch.arange(controls), torch.logspace(-6, 6, controls)
    r, b = 0.9 ** (numbers - numbers[:, None]).abs(), randn(5, controls, seed=1)
    equation = equation_of(
        5,
        controls,
        drift=lambda t, x, u: (u / units) @ b.T,
        running_cost=lambda t, x, u: ((u / units) @ r * (u / units)).sum(1) / 2,
    )
    p = randn(64, 5)
    assert_near(best(equation, p) / units, -p @ b @ r.inverse())


@pytest.mark.parametrize(
    ("cost", "bounds", "answer"),
    [
        (lambda u: 0 * u, (-1.0, 2.0), lambda p: 0.5 - 1.5 * p.sign()),
        (lambda u: u**4 / 4, None, lambda p: -p.sign() * p.abs() ** (1 / 3)),
        (lambda u: u.square() / 2, (0.0, math.inf), lambda p: (-p).relu()),
        (lambda u: u.exp() - 5 * u, None, lambda p: (5 - p).log()),
    ],
)
def test_costs_and_bounds(cost, bounds, answer):
    equation = equation_of(6, 6, control_bounds=bounds, running_cost=lambda t, x, u: cost(u).sum(1))
    p = randn(256, 6)
    assert_near(best(equation, p), answer(p), 0.03)


def test_a_cost_that_is_undefined_on_its_bound():
    cost = lambda t, x, u: -u.log().sum(1)  # noqa: E731
    equation, p = equation_of(2, 2, control_bounds=(0, math.inf), running_cost=cost), randn(99, 2)
    equation = equation.replace(neutral_control=equation.neutral_control + 1)
    assert_near(best(equation, p.exp()) * p.exp(), torch.ones_like(p))


def test_coupled_controls_at_bounds_with_a_curvature_of_their_own():
    """Twelve correlated shares that cannot be negative, and a rate whose cost is 1/u."""
    root = torch.linalg.cholesky(0.7 + 0.3 * torch.eye(12))

    def cost(t, x, u):
        return (1 / u[:, 0] + (u[:, 1:] @ root).square().sum(1) / 2 + 0.05 * u.sum(1) ** 2) / 2

    equation = equation_of(13, 13, control_bounds=(0, math.inf), running_cost=cost)
    equation = equation.replace(neutral_control=equation.neutral_control + 0.01 * torch.eye(13)[:1])
    p = torch.cat([randn(24, 1).exp(), randn(24, 12, seed=1) / 4 - 1], 1)

    def total(flat):
        u = torch.tensor(flat.reshape(p.shape), dtype=torch.float32, requires_grad=True)
        (value := cost(0, 0, u).double().sum() + (p * u).double().sum()).backward()
        return value.item(), u.grad.double().flatten().numpy()

    limits, tight = [(1e-9, None)] * p.numel(), {"ftol": 1e-12}
    found = minimize(
        total, torch.ones(p.numel()).double().numpy(), jac=True, bounds=limits, options=tight
    )
    expected = torch.tensor(found.x).view_as(p)
    assert ((best(equation, p) - expected).norm(dim=1) < 0.02 * expected.norm(dim=1)).all()


def test_the_better_of_two_local_minima_is_found():
    def cost(u):
        return (u.square() - 1).square()

    equation = equation_of(1, 1, running_cost=lambda t, x, u: cost(u))
    equation = equation.replace(neutral_control=equation.neutral_control + 1)
    p, trials = randn(300, 1), torch.linspace(-2, 2, 4001)
    expected = trials[(cost(trials) + p * trials).argmin(1, keepdim=True)]
    assert ((best(equation, p) - expected).abs() < 0.02)[p.abs() > 0.02].all()


def test_a_control_in_the_diffusion():
    """E (x + 0.1·u·h + 0.5·u·√h·ξ)² is least at u = −0.1·x/(0.25 + 0.01·h)."""
    equation = equation_of(1, 1, drift=lambda t, x, u: 0.1 * u, diffusion=lambda t, x, u: 0.5 * u)
    x = randn(50, 1)
    assert_near(best(equation, x, lambda t, y: (y.square(), 2 * y), 0.1), -0.1 * x / 0.251)


def test_a_cheap_control_does_not_overshoot():
    equation = equation_of(3, 3, running_cost=lambda t, x, u: 1e-6 * u.square().sum(1))
    x = randn(50, 3)
    assert_near(best(equation, x, lambda t, y: (y.square().sum(1, True), 2 * y), 0.25), -4 * x)


def test_a_stored_switch_holds_far_from_the_points_that_it_was_fitted_on():
    inputs, bounds = randn(400, 40), torch.tensor([[0.0] * 10, [3.0] * 10])
    rate = inputs[:, :10] - 0.5
    gains = fit_control(inputs, 3.0 * (rate < 0), rate, bounds, ops.Key())
    others = randn(400, 40, seed=1) * torch.tensor([1.0] * 10 + [10.0] * 30)
    wrong = gains.value(others).clamp(0, 3) != 3.0 * (others[:, :10] < 0.5)
    assert wrong.float().mean() < 0.03


def test_a_utility_is_maximised_also_where_it_is_tiny():
    equation = equation_of(
        1,
        1,
        drift=lambda t, x, u: 0.06 * u,
        diffusion=lambda t, x, u: 0.2 * u,
        running_cost=0.0,
        maximize=True,
    )
    x = torch.linspace(-20, 20, 101, dtype=torch.float64)[:, None]
    q_function = QFunction(equation, lambda t, y: (-(-y).exp(), (-y).exp()), 0 * x.float(), x, 0.01)
    found = Minimiser()(q_function, 0 * x.float())
    torch.testing.assert_close(found, torch.full_like(found, 0.06 / 0.2**2), rtol=0.02, atol=0)


def test_points_with_no_best_control_do_not_spoil_the_stored_one():
    equation = equation_of(
        1,
        1,
        drift=lambda t, x, u: -u,
        running_cost=lambda t, x, u: -(u**-2).sum(1) / 2,
        control_bounds=(0.1, math.inf),
        maximize=True,
    )
    x = torch.linspace(0, 1, 2048)[:, None]

    def value(t, y):  # Where the slope is negative, ever more consumption is ever better.
        return 0 * y, torch.where(y < 0.9, 2 - y, -1.0)

    visits = [Visit(t, 0.1, x, 1 + 0 * x, None) for t in (0.0, 0.5)]
    feedback = fit_feedback(equation, value, visits, ops.Key())
    y = x[100:1700]
    found = feedback.control(0 * y, y, *value(0, y))
    torch.testing.assert_close(found, (2 - y) ** (-1 / 3), rtol=0.02, atol=0)
