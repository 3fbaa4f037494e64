"""The directions that the residual's gradient shows."""

import pytest
import torch
from harness import plan

import drdm_fast as drdm

DIM = 3000
AXES = torch.linalg.qr(torch.randn(DIM, 20, generator=torch.Generator().manual_seed(0))).Q


def poisson(source, dim=DIM):
    return drdm.EllipticProblem(dim=dim, domain=drdm.Ball(1.0), diffusion=1.0, source=source)


def waves(x, count):
    return (x @ AXES[:, :count] * DIM**0.5 + 0.5).sin().sum(1, keepdim=True)


@pytest.mark.parametrize(("count", "rank"), [(1, 4), (6, 8)])
def test_they_span_those_of_the_data_and_leave_out_the_radius(count, rank):
    made = plan(poisson(lambda x, v: waves(x, count) + 5 * x.square().sum(1, keepdim=True)))
    assert (made.pilot.traits.directions @ AXES[:, :count]).norm(dim=0).min() > 0.99
    assert (len(made.pilot.traits.directions), made.config.rank) == (count, rank)


@pytest.mark.parametrize(
    "source",
    [
        lambda x, v: waves(x, 20),
        lambda x, v: waves(x, 1) + (x @ AXES[:, 1:2] > 0),  # The gradient does not see the jump.
        lambda x, v: 1 + 0 * v,
        lambda x, v: torch.from_numpy(x.numpy()[:, :1] ** 3),
    ],
)
def test_directions_that_do_not_explain_the_values_are_not_used(source):
    assert plan(poisson(source)).pilot.traits.directions is None


@pytest.mark.slow
def test_only_without_them_do_the_iterations_grow_with_d():
    def iterations(dim, **settings):
        return plan(drdm.problems.get("sine-gordon", dim), **settings).config.iterations

    assert iterations(30_000) == iterations(300) < 30_000 // 12 == iterations(30_000, rank=0)


@pytest.mark.slow
def test_far_fewer_points_than_dimensions_find_the_solution():
    problem = drdm.problems.get("sine-gordon", 10_000)
    x = torch.randn(64, 10_000, generator=torch.Generator().manual_seed(0)) / 200
    exact, problem.exact = problem.exact(x), None
    found = drdm.solve(problem, iterations=100, paths=32, progress=False).value(x)[:, None]
    factor = 1 - x.square().sum(1, keepdim=True)
    assert ((found - exact) / factor).norm() < (exact / factor).std() * len(x) ** 0.5 / 10
