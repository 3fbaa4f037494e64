"""The parts of the lattice, each against something independent."""

import itertools
import math

import numpy as np
import pytest
import torch
from harness import task_of
from scipy.interpolate import CubicSpline
from support import heat

from drdm_fast import InputError, ops
from drdm_fast.problems.equation import Equation
from drdm_fast.solvers.lattice.extrapolation import extrapolate
from drdm_fast.solvers.lattice.grid import Lattice
from drdm_fast.solvers.lattice.refinement import refine_lattices
from drdm_fast.solvers.lattice.rules import fine_rule, product_rule, small_rule
from drdm_fast.solvers.machine import Machine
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
        found = Lattice([nodes]).spline(values).value_and_gradient(x[:, None])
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
    moved = lattice.resample(cubic(lattice.x).view(1, *lattice.shape), inner)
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
    assert [span.t for span in spans] == [span.t for span in schedule.halve().spans[::2]]


def test_lattices_are_refined_only_as_far_as_memory_allows():
    def levels(memory):
        machine = Machine(torch.device("cpu"), "native", 1, memory)
        problem = heat(dim=2, terminal=lambda x: x.sum(1).relu(), start=0.0)
        return list(itertools.islice(refine_lattices(task_of(problem, machine=machine)), 4))

    with torch.no_grad():
        assert len(levels(1.5e7)) < len(levels(1e9)) == 4
        with pytest.raises(InputError, match="a lattice"):
            levels(1e6)
