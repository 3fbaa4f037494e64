"""Conduction, edges that radiate, and jumps forward in time, against closed forms."""

import dataclasses
import math

import pytest
import torch
from scipy import optimize

import drdm_fast as drdm

pytestmark = pytest.mark.filterwarnings("error::drdm_fast.AccuracyWarning")
insulated = drdm.Flux(0.0)


def points(dim, low=0.0, high=1.0):
    return low + (high - low) * torch.rand(200, dim, generator=torch.Generator().manual_seed(1))


def error(problem, x, exact, **settings):
    solution = drdm.solve(problem, progress=False, **settings)
    at = () if problem.kind == "elliptic" else (problem.horizon * (problem.kind != "parabolic"),)
    return float((solution.value(*at, x) - exact.flatten()).abs().sum() / exact.abs().sum())


def wall(dim, place=0.37, k=(0.04, 50.0)):
    return drdm.EllipticProblem(
        dim=dim,
        domain=drdm.Box(0, 1),
        diffusion=drdm.Conductivity(lambda x: torch.where(x[:, 0] < place, *k)),
        boundary=drdm.Faces(*([end] + [insulated] * (dim - 1) for end in (0.0, 1.0))),
    )


def in_series(x, place=0.37, k=(0.04, 50.0)):
    resistance = x.clamp(max=place) / k[0] + (x - place).relu() / k[1]
    return resistance / (place / k[0] + (1 - place) / k[1])


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_layers_in_series(dim):
    x = points(dim)
    assert error(wall(dim), x, in_series(x[:, 0])) < 1e-4


def test_the_flux_is_the_same_on_both_sides_and_survives_saving(tmp_path):
    solution = drdm.solve(wall(1, k=(1.0, 5.0)), out=tmp_path / "run", progress=False)
    for each in solution, drdm.load(tmp_path / "run", wall(1, k=(1.0, 5.0))):
        left, right = each.gradient([0.369, 0.371])[:, 0].tolist()
        assert (left, 5 * right) == pytest.approx([1 / (0.37 + 0.63 / 5)] * 2, rel=1e-3)
        with pytest.raises(drdm.InputError, match="cannot follow a conductivity that jumps"):
            each.refine([0.5])


@pytest.mark.parametrize("dim", [1, 2])
def test_a_layer_is_found_from_a_single_starting_point(dim):
    problem = dataclasses.replace(wall(dim, 0.9, (50.0, 0.5)), start=0.1)
    x = torch.full((1, dim), 0.1)
    assert error(problem, x, in_series(x[:, 0], 0.9, (50.0, 0.5))) < 1e-3


def test_a_thin_film_of_insulation_counts_in_full():
    k = drdm.Conductivity(lambda x: torch.where((x - 0.6).abs() < 1e-4, 2e-4, 1.0))
    problem = drdm.EllipticProblem(dim=1, domain=drdm.Box(0, 1), diffusion=k, boundary=lambda x: x)
    x = points(1)
    assert error(problem, x, (x + (x > 0.6)) / 2) < 1e-3


@pytest.mark.parametrize("edge", ["values", "cooling"])
def test_a_heated_core_in_a_round_coat(edge):
    problem = drdm.EllipticProblem(
        dim=2,
        domain=drdm.Ball(1.0),
        diffusion=drdm.Conductivity(lambda x: torch.where(x.norm(dim=1) < 0.5, 6.0, 1.0)),
        source=-4.0,
        boundary=0.0 if edge == "values" else drdm.Robin(2.0),
    )
    x = points(2, -0.7, 0.7)
    square = x.square().sum(1)
    exact = 1 - square.clamp(min=0.25) + (0.25 - square).relu() / 6 + (edge == "cooling")
    assert error(problem, x, exact, aim="value") < 2e-3


def test_two_bodies_that_touch():
    k, capacity = (3.0, 0.2), (1.0, 4.0)
    problem = drdm.InitialValueProblem(
        dim=1,
        horizon=0.5,
        initial=lambda x: 20 + 60 * (x < 1).to(x),
        start=drdm.Box(-2, 2),
        diffusion=drdm.Conductivity(
            lambda t, x: torch.where(x < 1, *k), lambda t, x: torch.where(x < 1, *capacity)
        ),
    )
    x = points(1, -2, 2)
    share = 3**0.5 / (3**0.5 + 0.8**0.5)
    depth = (x - 1) / (2 * torch.where(x < 1, 3.0, 0.05)).sqrt()
    exact = 20 + 60 * (share - torch.where(x < 1, 1 - share, share) * depth.erf())
    assert error(problem, x, exact) < 5e-4


def test_a_flow_through_layers_with_a_periodic_side():
    """k·v′ + 2v is constant, and v(0) = 0."""
    problem = drdm.EllipticProblem(
        dim=2,
        drift=[2.0, 0.7],
        domain=drdm.Box(0, 1),
        diffusion=drdm.Conductivity(lambda x: torch.where(x[:, 0] < 0.5, 2.0, 0.5)),
        boundary=drdm.Faces([0.0, drdm.Periodic()], [1.0, drdm.Periodic()]),
    )
    x = points(2)
    exact = (-x[:, 0].clamp(max=0.5) - 4 * (x[:, 0] - 0.5).relu()).expm1() / math.expm1(-2.5)
    assert error(problem, x, exact) < 5e-4


@pytest.mark.parametrize("dim", [2, 6])
def test_a_smooth_conductivity_gets_its_gradient(dim):
    problem = drdm.InitialValueProblem(
        dim=dim,
        horizon=0.3,
        initial=lambda x: x.square().sum(1),
        start=drdm.Box(-1, 1),
        diffusion=drdm.Conductivity(lambda t, x: 2 + x.square().sum(1) / dim, capacity=2.0),
    )
    x, rate = points(dim, -1, 1), 1 + 2 / dim
    exact = math.exp(0.3 * rate) * x.square().sum(1) + 2 * dim * math.expm1(0.3 * rate) / rate
    assert error(problem, x, exact, aim="value") < (1e-3 if dim < 4 else 1e-2)


def test_a_conductivity_that_rises_with_the_temperature():
    """v + v² is linear in x."""
    problem = drdm.EllipticProblem(
        dim=1,
        domain=drdm.Box(0, 1),
        diffusion=drdm.Conductivity(lambda x, v: 1 + 2 * v),
        boundary=drdm.Faces(0.0, 2.0),
    )
    x = points(1)
    assert error(problem, x, (0.25 + 6 * x).sqrt() - 0.5) < 5e-4


@pytest.mark.parametrize("dim", [1, pytest.param(5, marks=pytest.mark.slow)])
def test_a_porous_medium(dim):
    """With k = v, a + b·|x|² keeps its form."""
    problem = drdm.InitialValueProblem(
        dim=dim,
        horizon=0.2,
        initial=lambda x: 1 + 0.3 * x.square().mean(1),
        start=drdm.Box(-1, 1),
        diffusion=drdm.Conductivity(lambda t, x, v: v),
    )
    x, shrunk = points(dim, -1, 1), 1 - 0.06 * (2 + 4 / dim)
    exact = shrunk ** (-dim / (dim + 2)) + 0.3 * x.square().mean(1) / shrunk
    assert error(problem, x, exact, aim="value") < (2e-3 if dim < 4 else 1e-2)


@pytest.mark.parametrize("form", ["plain", "layered"])
@pytest.mark.parametrize("held", [True, False])
def test_a_wall_that_radiates_in_kelvin(form, held):
    """It is held at 900 on its other face, or heated there."""
    k = (2.0, 2.0) if form == "plain" else (0.5, 2.0)
    layers = drdm.Conductivity(lambda x: torch.where(x < 0.05, *k))
    radiation = drdm.Flux(lambda x, v: -5.67e-8 * (v**4 - 300.0**4) / 2)
    problem = drdm.EllipticProblem(
        dim=1,
        domain=drdm.Box(0, 0.1),
        diffusion=drdm.Conductivity(2.0) if form == "plain" else layers,
        boundary=drdm.Faces(900.0 if held else drdm.Flux(4000 / k[0]), radiation),
    )

    def lost(face):
        return 5.67e-8 * (face**4 - 300**4)

    resistance = 0.05 / k[0] + 0.025
    face = optimize.brentq(lambda v: lost(v) - ((900 - v) / resistance if held else 4000), 300, 900)
    x = points(1, 0, 0.1)
    exact = face + lost(face) * ((0.1 - x.clamp(min=0.05)) / 2 + (0.05 - x).relu() / k[0])
    assert error(problem, x, exact) < 2e-4


@pytest.mark.parametrize("dim", [1, 2, pytest.param(5, marks=pytest.mark.slow)])
def test_a_ball_whose_flux_is_cubic(dim):
    def exact(t, x):
        return 2 - x.square().sum(1, True) / 2 - dim * t / 10

    problem = drdm.InitialValueProblem(
        dim=dim,
        horizon=1.0,
        diffusion=0.2**0.5,
        initial=lambda x: exact(0.0, x),
        domain=drdm.Ball(1.0),
        boundary=drdm.Flux(lambda t, x, v: exact(t, x) ** 3 - v**3 - 1),
        start=drdm.Box(-0.4, 0.4),
    )
    x = points(dim, -0.4, 0.4)
    assert error(problem, x, exact(1.0, x), aim="value") < (1e-3 if dim < 4 else 1e-2)


@pytest.mark.parametrize("dim", [1, 5])
def test_jumps_in_an_initial_value_problem(dim):
    problem = drdm.InitialValueProblem(
        dim=dim,
        horizon=1.0,
        diffusion=0.5,
        initial=lambda x: x.square().mean(1),
        jumps=drdm.Jumps(lambda t, x: 2 * t, lambda t, x, z: x + t * z),
        start=drdm.Box(-1, 1),
    )
    x = points(dim, -1, 1)
    assert error(problem, x, x.square().mean(1) + 0.75, aim="value") < (1e-3 if dim < 4 else 1e-2)


@pytest.mark.parametrize(
    ("changes", "settings", "message"),
    [
        ({"dim": 5}, {}, "k jumps.*more than 3 dimensions"),
        ({}, {"method": "network"}, "k jumps.*a network"),
        ({"exercise": lambda t, x: x[:, 0]}, {}, "k jumps.*exercise"),
        ({"diffusion": drdm.Conductivity(lambda t, x: x[:, 0])}, {}, "k must not be negative"),
        ({"diffusion": drdm.Conductivity(1.0, lambda t, x: 0 * t)}, {}, "must be positive"),
        ({"diffusion": drdm.Conductivity(lambda t, x: 1 + x * x)}, {}, "k returned shape"),
    ],
)
def test_what_cannot_be_solved_is_refused(changes, settings, message):
    k = drdm.Conductivity(lambda t, x: 1.0 + (x[:, 0] > 0.1))
    given = {"dim": 2, "horizon": 1.0, "diffusion": k, "terminal": 1.0, "start": 0.0} | changes
    with pytest.raises(drdm.InputError, match=message):
        drdm.solve(drdm.ParabolicProblem(**given), progress=False, **settings)
