"""A swept solution does all that a trained one does."""

import copy
import math
import pickle

import pytest
import torch
from support import heat

import drdm_fast as drdm
from benchmarks.cases import CASES


def waves(x):
    return x.sin().sum(1)


def problem_in(dim):
    return heat(dim=dim, start=drdm.Box(-1, 1), terminal=waves)


@pytest.fixture(scope="module", params=[2, 5])
def swept(request):
    x = torch.linspace(-0.8, 0.8, 3 * request.param).view(3, -1)
    solution = drdm.solve(problem_in(request.param), progress=False)
    assert solution.summary["method"] == "sweep"
    return solution, x, 1e-3 if request.param == 2 else 0.04


def test_its_derivatives(swept):
    (solution, x, limit), t = swept, torch.tensor([0.0, 0.3, 0.6], requires_grad=True)
    decay = ((t.detach() - 1) / 2).exp()
    value, hessian = solution.value(t, x), torch.func.hessian(lambda y: solution.value(0.0, y)[0])
    pairs = {
        "value": (value, decay * waves(x), 1),
        "gradient": (solution.gradient(t.detach(), x), decay[:, None] * x.cos(), 1),
        "time": (torch.autograd.grad(value.sum(), t)[0], decay * waves(x) / 2, 4),
        "hessian": (torch.func.vmap(hessian)(x), -decay[0] * x.sin().diag_embed(), 4),
    }
    for name, (found, expected, factor) in pairs.items():
        assert (found - expected).abs().max() < factor * limit, name


def test_a_time_for_each_row(swept):
    solution, x, _ = swept
    t, many = torch.linspace(0, 0.99, 300), x.repeat(100, 1)
    one_by_one = torch.cat([solution.value(t[k], many[k]) for k in range(0, 300, 37)])
    torch.testing.assert_close(solution.value(t, many)[::37], one_by_one)
    torch.testing.assert_close(torch.func.vmap(solution.value)(t, many)[::37, 0], one_by_one)


def test_it_is_saved_loaded_and_pickled(swept, tmp_path):
    solution, x, _ = swept
    solution.save(tmp_path)
    for other in drdm.load(tmp_path), pickle.loads(pickle.dumps(solution)), copy.deepcopy(solution):
        assert torch.equal(other.value(0.4, x), solution.value(0.4, x))
        assert other.summary == solution.summary and other.plot().axes
    loaded = drdm.load(tmp_path, problem_in(x.shape[1]))
    assert torch.equal(loaded.estimate_error(0.0, x).error, solution.estimate_error(0.0, x).error)


@pytest.mark.slow
def test_it_is_exported(swept, tmp_path):
    solution, x, _ = swept
    t, rows = torch.tensor([0.1, 0.5, 0.9]), {0: torch.export.Dim("rows")}
    program = torch.export.export(solution.module(), (0 * t, x), dynamic_shapes=(rows, rows))
    torch.export.save(program, tmp_path / "v.pt2")
    program = torch.export.load(tmp_path / "v.pt2")
    torch.testing.assert_close(program.module()(t[1:], x[1:]), solution.value(t[1:], x[1:]))


def test_it_is_refined(swept):
    solution, x, _ = swept
    value, stderr = solution.refine(0.0, x[2], tolerance=0.01)
    assert (value - waves(x[2:]) / math.sqrt(math.e)).abs() < 4 * stderr < 0.03


def test_a_lattice_knows_when_to_exercise(tmp_path):
    """The boundary of this put lies at 32.9 a year before its end."""
    problem = CASES["american_put"]().problem
    solution, x = drdm.solve(problem, out=tmp_path, progress=False), torch.arange(29.2, 45.0, 0.5)
    for each in solution, drdm.load(tmp_path, problem):
        assert each.should_exercise(0.0, x).tolist() == (x < 32.9).tolist()
    assert torch.equal(solution.value(0.0, x[:4]), 40 - x[:4])
    assert solution.gradient(0.3, x[:4]).flatten().tolist() == [-1] * 4
    lower, upper, *noise = (part.item() for part in solution.bounds(0.0, [36.0]))
    assert lower - 3 * noise[0] < 4.4867 < upper + 0.005 and upper - lower < 0.02


def test_an_elliptic_lattice_loads_without_its_problem(tmp_path):
    case = CASES["heated_lid"]()
    solution = drdm.solve(case.problem, out=tmp_path, progress=False)
    assert torch.equal(drdm.load(tmp_path).value(case.x), solution.value(case.x))
    assert solution.value([0.5, 1.0]).item() == 1
