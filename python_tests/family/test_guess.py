"""`solve(problem, guess=solution)` saves work, and never gives the guess's answer in error."""

import math

import pytest
import torch

import drdm_fast as drdm

pytestmark = pytest.mark.filterwarnings("error::drdm_fast.AccuracyWarning")


def waves(dim, spread, phase=0.0):
    return drdm.ParabolicProblem(
        dim=dim,
        horizon=1.0,
        diffusion=spread,
        terminal=lambda x: 1 + (x + phase).cos().mean(1),
        exact=lambda t, x: 1 + (x + phase).cos().mean(1, True) * (spread**2 * (t - 1) / 2).exp(),
        start=drdm.Box(-1, 1),
    )


@pytest.mark.parametrize(("dim", "method"), [(2, "auto"), (8, "auto"), (8, "network")])
def test_a_small_change_costs_less_work_and_a_large_one_is_right_too(dim, method, tmp_path):
    settings = {"method": method, "progress": False}
    first = drdm.solve(waves(dim, 0.5), **settings)
    x = torch.zeros(1, dim)
    before = first.value(0.0, x)
    near = drdm.solve(waves(dim, 0.51), guess=first, out=tmp_path / "run", **settings)
    assert near.summary["work"] < first.summary["work"]
    assert near.summary["errors"]["re1"] < 3e-3
    assert drdm.load(tmp_path / "run").value(0.0, x).equal(near.value(0.0, x))
    far = drdm.solve(waves(dim, 1.2, 0.4), guess=first, **settings)
    assert far.summary["errors"]["re1"] < 5e-3
    slope = -math.sin(0.4) * math.exp(-0.72) / dim
    assert far.gradient(0.0, x).mean() == pytest.approx(slope, rel=0.05)
    assert first.value(0.0, x).equal(before)


def test_a_loaded_solution_is_a_guess_too(tmp_path):
    drdm.solve(waves(8, 0.5), out=tmp_path / "run", progress=False)
    again = drdm.solve(waves(8, 0.5), guess=drdm.load(tmp_path / "run"), progress=False)
    assert again.summary["iterations"] == 0 and again.summary["errors"]["re1"] < 3e-3


def test_a_guess_of_another_dimension_is_refused():
    first = drdm.solve(waves(1, 0.5), progress=False)
    with pytest.raises(drdm.InputError, match="dim is 1, but this one's is 2"):
        drdm.solve(waves(2, 0.5), guess=first)
    with pytest.raises(drdm.InputError, match="guess must be a Solution"):
        drdm.solve(waves(1, 0.5), guess=0.3)
