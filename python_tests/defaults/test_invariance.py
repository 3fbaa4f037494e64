"""An answer does not depend on the origin, the units or the order of the coordinates."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import drdm_fast as drdm

EXAMPLES = settings(max_examples=4, derandomize=True, deadline=None, database=None)
powers = st.integers(-6, 6).map(lambda power: 3.0 * 10.0**power)
offsets = st.sampled_from([-3e5, -40.0, 700.0, 2e6])


def reverting(dim, order=None, idle=0, origin=0.0, unit=1.0, second=1.0, level=0.0, size=1.0):
    """v(0, start) in the plain problem's terms, and the same in closed form.

    In those terms dXᵢ = −Xᵢ dt + σᵢ dBᵢ from ½, and 2 + Σ sin Xᵢ is paid at t = 1.
    """
    order = torch.tensor(order or range(dim + idle))
    sigma = torch.linspace(0.3, 0.6, dim, dtype=torch.float64)
    noise = torch.cat([sigma, torch.zeros(idle)])[order]
    active = order < dim
    problem = drdm.ParabolicProblem(
        dim=dim + idle,
        horizon=second,
        drift=lambda t, x: (origin - x) * active / second,
        diffusion=noise * unit / second**0.5,
        terminal=lambda x: level + size * (2 + ((x - origin) / unit)[:, active].sin().sum(1)),
        start=origin + unit / 2,
    )
    solution = drdm.solve(problem, aim="value", progress=False)
    x = torch.full((dim + idle,), origin + unit / 2, dtype=torch.float64)
    damping = (-sigma.square() * (1 - math.exp(-2)) / 4).exp()
    exact = 2 + math.sin(0.5 / math.e) * float(damping.sum())
    return (solution.value(0.0, x).item() - level) / size, exact


def check(dim, **changes):
    found, exact = reverting(dim, **changes)
    assert found == pytest.approx(exact, rel=4e-3)


@pytest.mark.parametrize("dim", [1, 5])
@EXAMPLES
@given(unit=powers, second=powers, size=powers)
def test_units_of_x_t_and_v(dim, unit, second, size):
    check(dim, unit=unit, second=second, size=size)


@pytest.mark.parametrize("dim", [1, 5])
@EXAMPLES
@given(origin=offsets, unit=powers)
def test_the_origin_of_x(dim, origin, unit):
    check(dim, origin=origin * unit, unit=unit)


@pytest.mark.parametrize("dim", [1, 5])
@EXAMPLES
@given(level=offsets)
def test_the_origin_of_v(dim, level):
    check(dim, level=level)


@EXAMPLES
@given(wait=st.floats(0.1, 30))
def test_the_origin_of_t(wait):
    """Nothing happens before the time `wait`."""
    problem = drdm.ParabolicProblem(
        dim=1,
        horizon=wait + 1,
        diffusion=lambda t, x: 1.0 * (t > wait),
        terminal=lambda x: x.cos(),
        start=0.0,
    )
    found = drdm.solve(problem, aim="value", progress=False).value(0.0, [0.0]).item()
    assert found == pytest.approx(math.exp(-0.5), rel=2e-3)


@EXAMPLES
@given(order=st.permutations(range(3)) | st.permutations(range(6)))
def test_the_order_of_the_coordinates(order):
    check(len(order), order=order)


@pytest.mark.parametrize("dim", [1, 2, 3, 4])
def test_an_idle_coordinate_even_where_it_ends_the_lattice(dim):
    check(dim, idle=1)


def test_map_coordinates_select_float64():
    disc = drdm.Ball(50.0, center=[5e5, 6e6])
    problem = drdm.EllipticProblem(dim=2, diffusion=1.0, source=-1.0, domain=disc)
    solution = drdm.solve(problem, progress=False)
    assert solution.config.dtype == "float64"
    assert solution.value([5e5 + 30, 6e6]).item() == pytest.approx(800, rel=1e-3)


def test_a_problem_that_needs_float64_and_cannot_take_it_is_refused():
    weights = torch.ones(2)
    problem = drdm.ParabolicProblem(
        dim=2, horizon=1.0, diffusion=0.1, terminal=lambda x: x @ weights - 2e5, start=1e5
    )
    with pytest.raises(drdm.InputError, match=r"needs float64.*terminal"):
        drdm.solve(problem, progress=False)
