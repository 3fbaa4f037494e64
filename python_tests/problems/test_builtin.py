"""The built-in problems against the paper's formulas, written out again here in plain PyTorch."""

import math

import numpy as np
import pytest
import torch

import drdm_fast as drdm
from drdm_fast import ops

D = 7
GENERATOR = torch.Generator().manual_seed(0)
X = torch.randn(4, D, generator=GENERATOR, dtype=torch.float64)
T = torch.rand(4, 1, generator=GENERATOR, dtype=torch.float64)


def kernel(a, b):
    return torch.sin(a + b.cos() + b * a.cos())


def qlp_solution(point):
    y, i = point[1:] + point[0] - 0.5, torch.arange(1, D + 1, dtype=torch.float64)
    return ((1.5 - torch.cos(i * math.pi / D)) / D * kernel(y, y.roll(-1))).sum()


@pytest.mark.parametrize("backend", ["native", "reference"])
@pytest.mark.parametrize("printed_sign", [False, True])
@pytest.mark.parametrize("name", ["qlp1", "qlp2a", "qlp2b"])
def test_qlp_against_autograd(name, printed_sign, backend):
    problem = drdm.problems.get(name, D, printed_sign=printed_sign)
    for t, x in zip(T, X, strict=True):
        point = torch.cat([t, x])
        v = qlp_solution(point)
        gradient = torch.autograd.functional.jacobian(qlp_solution, point)
        hessian = torch.autograd.functional.hessian(qlp_solution, point)[1:, 1:]
        mu = {"qlp1": 0, "qlp2a": v / 2 - 1, "qlp2b": (v / 2 - 1) / D}[name]
        sigma = (
            (x.cos()[:, None] + v * x.sin()) / D if name == "qlp2b" else v * torch.eye(D).double()
        )
        operator = gradient[0] + mu * gradient[1:].sum() + (sigma @ sigma.T @ hessian).trace() / 2
        reaction = (lambda w: w - w**3) if name == "qlp1" else (lambda w: w**2)
        at = t[None], x[None], v.view(1, 1)
        with ops.use_backend(backend):
            assert problem.exact(*at[:2]).item() == pytest.approx(v.item(), abs=1e-12)
            assert problem.source(*at).item() == pytest.approx(operator.item(), abs=1e-11)
            change = (problem.source(*at[:2], at[2] + 1) - problem.source(*at)).item()
            assert change == pytest.approx(
                (reaction(v + 1) - reaction(v)).item() * (1 if printed_sign else -1)
            )
            if name != "qlp1":
                assert problem.drift(*at).item() == pytest.approx(mu.item())
            if name == "qlp2b":
                torch.testing.assert_close(problem.diffusion.fn(*at, X[:1])[0], sigma @ X[0])


@pytest.mark.parametrize("backend", ["native", "reference"])
@pytest.mark.parametrize("name", ["allen-cahn", "sine-gordon"])
def test_elliptic_against_autograd(name, backend):
    problem = drdm.problems.get(name, D)
    weights = torch.from_numpy(np.random.default_rng(1).normal(size=D - 1))

    def solution(x):
        return (1 - x.square().sum()) * (weights * kernel(x[:-1], x[1:])).sum()

    for x in X / 5:
        v, laplacian = solution(x), torch.autograd.functional.hessian(solution, x).trace()
        with ops.use_backend(backend):
            assert problem.exact(x[None]).item() == pytest.approx(v.item(), abs=1e-12)
            at_v, at_zero = (problem.source(x[None], w.view(1, 1)).item() for w in (v, 0 * v))
        assert at_v == pytest.approx(laplacian.item(), abs=1e-10)
        assert at_zero - at_v == pytest.approx(float(v - v**3 if name == "allen-cahn" else v.sin()))


@pytest.mark.parametrize("c", [1.0, 5.0])
@pytest.mark.slow
def test_cde_reference_against_finite_differences(c):
    grid = np.linspace(-14, 14, 2801)
    dx, dt = grid[1] - grid[0], 2e-4
    w, mu = np.tanh(grid) + np.cos(10 * grid), c * np.tanh(10 * grid[1:-1])
    for _ in range(10_000):
        w[1:-1] += dt * (mu * (w[2:] - w[:-2]) / (2 * dx) + 0.05 * np.diff(w, 2) / dx**2)
    x = torch.tensor([[-0.9, 0.3], [0.02, 0.5], [-0.1, 1.0]])
    value, stderr = drdm.problems.get("cde", 2, c=c).exact.with_stderr(0.0, x).T
    expected = torch.from_numpy(np.interp(x, grid, w).mean(1))
    assert ((value - expected).abs() < 4 * stderr + 2e-3).all()
    assert stderr.max() < 0.01


@pytest.mark.parametrize("name", ["hjb1a", "hjb1b", "hjb2"])
def test_hjb_reference_against_a_fine_euler_scheme(name):
    generator, paths, steps, dim = torch.Generator().manual_seed(1), 4000, 400, 30
    start = torch.full((1, dim), 0.4)
    x, i = start.repeat(paths, 1), torch.arange(1, dim + 1)
    for t in torch.arange(steps) / steps:
        if name == "hjb2":
            b, sigma = (
                x.roll(-1, 1).sin(),
                0.5 * torch.tanh((t - 0.5) ** 2 + x.square().mean(1, True)),
            )
        else:
            b, sigma = torch.sin(t + i + x.roll(-1, 1) - 1), 0.5 if name == "hjb1a" else 0.025
        x = x + b / steps + sigma * torch.randn(x.shape, generator=generator) / steps**0.5
    weights = (1 + (x.square() + 0.5 * torch.sin(10 * x)).mean(1)) ** -4
    expected, noise = -weights.mean().log() / 4, weights.std() / weights.mean() / 4 / paths**0.5
    value, stderr = drdm.problems.get(name, dim).exact.with_stderr(0.0, start)[0]
    assert 0 < stderr <= 5e-4
    assert abs(value - expected) < 3 * (noise + stderr) + 2e-3


def test_curves():
    s, i = torch.tensor([-0.3, 0.8], dtype=torch.float64), torch.arange(1, D + 1).double()
    curves = drdm.problems.get("cde", D)._catalogue.curves
    torch.testing.assert_close(curves["S2"](s), s[:, None].expand(2, D))
    torch.testing.assert_close(
        curves["S3"](s), s[:, None] * i.sin().sign() + torch.cos(i + math.pi * s[:, None])
    )


def test_names_as_people_type_them():
    assert drdm.problems.get("QLP-2b", 3)._catalogue.name == "qlp2b"
    assert drdm.problems.get("Allen_Cahn", 3)._catalogue.name == "allen-cahn"
    with pytest.raises(drdm.InputError, match="Did you mean 'sine-gordon'"):
        drdm.problems.get("sinegordan")
    with pytest.raises(drdm.InputError, match="unknown parameter of cde 'k'"):
        drdm.problems.get("cde", k=2)
