"""Derivatives at the ends of time, on edges, at knots and on the bounds of a control."""

import math

import pytest
import torch
from support import heat, steering, tiny
from torch.func import grad, jacfwd
from torch.overrides import TorchFunctionMode

import drdm_fast as drdm
from drdm_fast import ops
from drdm_fast.solvers.lattice.grid import Lattice

QUIET = {"progress": False}


def time_derivative(solution, t, x):
    t = torch.tensor(t, requires_grad=True)
    return float(torch.autograd.grad(solution.value(t, x).sum(), t)[0])


def call(**changes):
    arguments = {
        "dim": 1,
        "horizon": 1.0,
        "drift": lambda t, x: 0.05 * x,
        "diffusion": lambda t, x: 0.2 * x,
        "discount": 0.05,
        "terminal": lambda x: (x - 100).relu(),
        "start": drdm.Box(60, 140),
    }
    return drdm.ParabolicProblem(**arguments | changes)


def test_a_calls_theta_at_the_start():
    solution = drdm.solve(call(), **QUIET)
    assert time_derivative(solution, 0.0, [100.0]) == pytest.approx(-6.414, rel=5e-3)
    with torch.no_grad():
        forward = jacfwd(lambda t: solution.value(t, [100.0])[0])(torch.tensor(0.0))
    assert float(forward) == pytest.approx(-6.414, rel=5e-3)


@pytest.mark.parametrize("horizon", [0.3, 0.7, 1.0])  # which float32 rounds up, down, and not
def test_the_time_derivative_at_both_ends_and_around_an_event(horizon):
    """v = x² + (T − t) + what is still to be paid."""
    events = [drdm.Event([0.0, horizon / 3], pays=1.0)]
    problem = heat(dim=1, horizon=horizon, start=drdm.Box(-1, 1), events=events)
    solution = drdm.solve(problem, **QUIET)
    for t in 0.0, horizon / 3, horizon / 2, horizon:
        assert time_derivative(solution, t, [0.5]) == pytest.approx(-1, rel=0.01), t


def test_the_time_derivative_of_an_initial_value_problem_at_both_ends():
    problem = drdm.InitialValueProblem(
        dim=1, horizon=0.3, diffusion=1.0, initial=lambda x: x.cos(), start=drdm.Box(-1, 1)
    )
    solution = drdm.solve(problem, **QUIET)
    for t in 0.0, 0.3:
        assert time_derivative(solution, t, [0.0]) == pytest.approx(-math.exp(-t / 2) / 2, rel=0.01)


@pytest.mark.parametrize(("low", "high"), [(0.0, 1.0), (0.1, 0.7), (-1000.3, -999.1)])
def test_the_gradient_on_an_edge(low, high):
    """v″ = −1 with zero ends."""
    problem = drdm.EllipticProblem(
        dim=1, domain=drdm.Box(low, high), diffusion=2**0.5, source=-1.0, boundary=0.0
    )
    found = drdm.solve(problem, **QUIET).gradient([[low], [high]])[:, 0]
    assert found.tolist() == pytest.approx([(high - low) / 2, (low - high) / 2], rel=5e-3)


@pytest.mark.parametrize("backend", ["native", "reference"])
def test_a_splines_slope_at_its_knots_and_ends_and_beyond(backend):
    nodes = torch.linspace(-0.7, 1.3, 41, dtype=torch.float64).sinh()
    spline = Lattice([nodes]).spline(nodes**3)
    x = torch.cat([nodes, nodes.float().double(), nodes * (1 + 2e-16)])[:, None]
    with ops.use_backend(backend):
        slopes = spline.value_and_gradient(x)[1]
        beyond = spline.value_and_gradient(nodes[[0, -1], None] * 1.001)[1]
    torch.testing.assert_close(slopes, 3 * x**2, rtol=1e-5, atol=1e-9)
    assert not beyond.any()


def test_the_normal_on_a_face_of_the_usual_distance_to_a_box():
    def distance(x):
        excess = x.abs() - 1
        return -excess.clamp(min=0).norm(dim=1) - excess.amax(1).clamp(max=0)

    faces = torch.tensor([[0.3, 1.0], [0.3, -1.0], [-1.0, 0.0]])
    with Ties(0.0):
        normals = drdm.Domain(distance)._region(2).normal(faces)
    assert normals.tolist() == [[0, 1], [0, -1], [-1, 0]]


@pytest.mark.parametrize(
    "settings",
    [{"effort": 0}, {"method": "weak", "iterations": 60, "paths": 32, "time_steps": 4}],
    ids=["least squares", "minimax"],
)
@pytest.mark.parametrize(
    ("push", "bounds"),
    [
        (torch.relu, (0, 1)),
        (lambda u: u.clamp(0, 1), (0, 1)),
        (lambda u: -u.clamp(max=0), None),
    ],
    ids=["relu", "clamp", "unbounded"],
)
@pytest.mark.slow
def test_a_control_leaves_a_kink_of_the_users_own(push, bounds, settings):
    """The best push is ½ in each of six coordinates, which gives v = −6/4 at 0."""
    problem = steering(
        dim=6,
        control_dim=6,
        control_bounds=bounds,
        drift=lambda t, x, u: push(u),
        terminal=lambda x: -x.sum(1),
        start=drdm.Box(-1, 1),
    )
    solution, x = drdm.solve(problem, **QUIET, **settings), torch.zeros(1, 6)
    slack = 0.01 if "effort" in settings else 0.35
    assert float(solution.value(0.0, x)) == pytest.approx(-1.5, rel=slack)
    assert float(push(solution.control(0.0, x)).mean()) == pytest.approx(0.5, rel=slack)


class Ties(TorchFunctionMode):
    """A PyTorch whose kinks all have the derivative `share` of the way from one side's to the
    other's."""

    def __init__(self, share):
        super().__init__()
        self.share = share

    def larger(self, a, b):
        b = torch.as_tensor(b).to(a) if not isinstance(b, torch.Tensor) else b
        tie = (a == b) & a.isfinite()
        mean = torch.where(tie, b, 0) + self.share * torch.where(tie, a - b, 0)
        return torch.where(tie, mean, torch.where(a < b, b, a))

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if name not in ("clamp", "relu", "abs", "maximum", "minimum") or not any(
            getattr(x, "requires_grad", False) for x in args
        ):
            return func(*args, **kwargs)
        x = args[0]
        if name == "clamp":
            limits = dict(zip(("min", "max"), args[1:], strict=False)) | kwargs
            x = x if limits.get("min") is None else self.larger(x, limits["min"])
            return x if limits.get("max") is None else -self.larger(-x, -limits["max"])
        if name == "minimum":
            return -self.larger(-x, -args[1])
        return self.larger(x, {"relu": 0.0, "abs": -x}.get(name, args[-1]))


def bounded_box(**changes):
    return {"domain": drdm.Box(0, 1), "start": drdm.Box(0, 1)} | changes


ROUGH = {"effort": 0, **QUIET} | {"aim": "value"}
SOLVES = {
    "american": lambda: drdm.solve(
        heat(dim=1, start=drdm.Box(0, 1), exercise=lambda t, x: x.square().sum(1)), **ROUGH
    ),
    "control at a wall": lambda: drdm.solve(
        steering(dim=1, control_dim=1, **bounded_box(boundary=drdm.Flux(1.0))), **ROUGH
    ),
    "control with an exit": lambda: drdm.solve(
        steering(dim=1, control_dim=1, control_bounds=(0, 1), **bounded_box(boundary=0.5)), **ROUGH
    ),
    "least squares": lambda: drdm.solve(heat(dim=5, start=drdm.Box(0, 1)), **ROUGH),
    "least squares from an edge": lambda: drdm.solve(
        heat(dim=4, **bounded_box(boundary=drdm.Robin(1.0), start=[0, 0.5, 0.5, 1])), **ROUGH
    ),
    "a network in a box": lambda: tiny(heat(dim=20, **bounded_box(boundary=0.0))),
    "a bounded network": lambda: tiny(steering(control_bounds=(0, 1)), method="weak"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVES)
def test_no_result_depends_on_the_derivative_at_a_tie(name):
    def results(share):
        with Ties(share):
            solution = SOLVES[name]()
            solution._extensions = None  # Its own function is compared, also far from its start.
            x = torch.tensor([[0.0], [0.5], [1.0]]).repeat(3, solution.summary["dim"])
            t = torch.tensor([0.0, 0.5, 1.0]).repeat_interleave(3)
            functions = [solution.value] + [solution.control] * ("control_cost" in solution.summary)
            slopes = [grad(lambda t, x, f=f: f(t, x).sum(), (0, 1))(t, x) for f in functions]
            return solution.value(t, x), slopes

    torch.testing.assert_close(results(0.0), results(1.0), rtol=1e-5, atol=1e-6)


def test_the_changed_pytorch_changes_a_clamp():
    for share in 0.0, 1.0:
        with Ties(share):
            assert grad(lambda x: x.clamp(0, 1).sum())(torch.arange(2.0)).tolist() == [share] * 2
