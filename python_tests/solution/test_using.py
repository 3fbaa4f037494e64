import pickle
import subprocess
import sys
import warnings

import pytest
import torch
from support import heat, tiny
from torch.func import grad, hessian, jacfwd, jacrev, vmap

import drdm_fast as drdm

X = torch.randn(5, 6, generator=torch.Generator().manual_seed(0)).double() / 2
WIDE = {"dim": 6, "start": drdm.Box(-1, 1), "terminal": lambda x: (x * x.roll(1, 1)).cos().sum(1)}


@pytest.fixture(scope="module")
def solution():
    return tiny(heat(**WIDE), dtype="float64", features="curves,pairs,maximum")


def differences(function, x, step=1e-5):
    return torch.stack(
        [function(x + e) - function(x - e) for e in step * torch.eye(len(x)).double()], -1
    ) / (2 * step)


@pytest.mark.parametrize("outer", [jacrev, jacfwd])
@pytest.mark.parametrize("inner", [jacrev, jacfwd, grad])
def test_second_derivatives_by_any_composition(solution, outer, inner):
    def f(x):
        return solution.value(0.3, x)[0]

    expected = differences(lambda x: solution.gradient(0.3, x)[0], X[0])
    assert expected.abs().max() > 1e-3
    for found in outer(inner(f)), hessian(f), outer(lambda x: solution.gradient(0.3, x)[0]):
        torch.testing.assert_close(found(X[0]), expected, rtol=1e-5, atol=1e-7)


def test_vmap_over_times_and_points(solution):
    t = torch.linspace(0, 1, 5).double()
    torch.testing.assert_close(vmap(solution.value)(t, X)[:, 0], solution.value(t, X))
    slopes = vmap(grad(lambda t, x: solution.value(t, x)[0], 1))(t, X)
    torch.testing.assert_close(slopes, solution.gradient(t, X))


def test_inference_mode(solution):
    with torch.inference_mode():
        found = solution.gradient(0.3, X.clone()), solution.estimate_error(0.3, X.clone(), paths=4)
    torch.testing.assert_close(
        found, (solution.gradient(0.3, X), solution.estimate_error(0.3, X, paths=4))
    )


@pytest.mark.slow
def test_an_exported_module_runs_without_the_package(solution, tmp_path):
    t, rows = torch.full((5,), 0.3).double(), {0: torch.export.Dim("rows")}
    torch.export.save(
        torch.export.export(solution.module(), (t, X), dynamic_shapes=(rows, rows)),
        tmp_path / "v.pt2",
    )
    code = "import sys, torch; sys.modules['drdm_fast'] = sys.modules['drdm_kernels'] = None;"
    code += "x = torch.zeros(3, 6).double();"
    code += "print(torch.export.load('v.pt2').module()(x[:, 0], x)[2].item())"
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path)
    assert float(printed) == pytest.approx(solution.value(0.0, torch.zeros(6)).item())


def test_an_elliptic_module():
    solution = tiny(drdm.problems.get("allen-cahn", 6))
    x = X.float() / 3
    torch.testing.assert_close(
        torch.export.export(solution.module(), (x,)).module()(x), solution.value(x)
    )


def test_a_built_in_solution_can_be_pickled():
    solution = tiny(drdm.problems.get("qlp1", 6))
    copy = pickle.loads(pickle.dumps(solution))
    assert torch.equal(copy.value([0, 0, 0.5, 1, 1], X), solution.value([0, 0, 0.5, 1, 1], X))
    torch.testing.assert_close(*(s.estimate_error(0.0, X, paths=4) for s in (copy, solution)))


def test_a_network_as_it_was_trained_warns_once_of_a_far_point():
    solution = tiny(heat())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution.value(0.0, torch.ones(3))
        assert not caught
        for _ in range(2):
            solution.value(0.0, [[0, 0, 0], [0, 30, 0]])
    assert [str(w.message)[:19] for w in caught] == ["point 2 of x is far"]


def test_a_notebook_gets_a_bar(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "ipykernel", object())
    tiny(heat(), progress=True)
    assert "100%|" in capsys.readouterr().err
