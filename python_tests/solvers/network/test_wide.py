"""The general network."""

import pytest
import torch
from harness import plan
from support import heat, solve, steering, tiny

import drdm_fast as drdm
from drdm_fast.model.blueprint import Blueprint
from drdm_fast.solvers.network.architecture.wide import WideNetwork
from drdm_fast.solvers.network.settings import Settings


def test_its_gradient_and_that_ones_derivative_in_the_weights_are_autograds():
    generator = torch.Generator().manual_seed(0)
    settings = Settings(width=16, sine_share=0.5)
    network = WideNetwork(Blueprint("parabolic", 5, 2.0), settings, generator).double()
    weights = [p for p in network.parameters() if p.numel()]
    for weight in weights:
        weight.data += 0.2 * torch.randn(weight.shape, generator=generator)
    t, x = torch.rand(7, 6, generator=generator, dtype=torch.float64).mul(2).split([1, 5], 1)
    results = []
    for value, gradient in network.jet(t, x), network.value_and_gradient(t, x):
        loss = value.square().sum() + gradient.square().sum()
        results.append([value, gradient, *torch.autograd.grad(loss, weights)])
    torch.testing.assert_close(*results)


@pytest.mark.parametrize(
    ("changes", "settings", "wide"),
    [
        ({}, {}, True),
        ({"terminal": lambda x: (x[:, 0] > 0).to(x)}, {}, True),
        ({}, {"aim": "value"}, False),
        ({}, {"method": "minimax"}, False),
        ({}, {"depth": 2}, False),
        ({"exercise": lambda t, x: x[:, 0]}, {}, False),
        ({"drift": lambda t, x, v: v.tanh()}, {}, False),
    ],
)
def test_when_it_is_taken(changes, settings, wide):
    assert plan(heat(**changes), **{"aim": "solution"} | settings).config.wide is wide


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
@pytest.mark.parametrize("make", [heat, steering])
def test_it_resumes_exactly_loads_and_exports(make, device, tmp_path):
    def interrupt(state):
        if state.iteration == 4:
            raise KeyboardInterrupt

    problem, x = make(start=drdm.Box(-1, 1)), torch.eye(3)
    settings = {"aim": "solution", "device": device, "checkpoint_seconds": 0}
    with pytest.raises(KeyboardInterrupt):
        tiny(problem, out=tmp_path, callback=interrupt, **settings)
    value = solve(problem, out=tmp_path, resume=True).value(0.5, x)
    assert value.equal(tiny(problem, **settings).value(0.5, x))
    loaded = drdm.load(tmp_path)
    assert isinstance(loaded._model.approximation, WideNetwork)
    exported = torch.export.export(loaded.module(), (torch.full((3,), 0.5), x)).module()
    torch.testing.assert_close(exported(torch.full((3,), 0.5), x), value)


@pytest.mark.slow
def test_a_dense_problem_is_handed_on_to_it_and_is_right_at_all_times():
    waves = torch.randn(6, 8, generator=torch.Generator().manual_seed(4)) / 2

    def exact(t, x):
        fading = (-waves.square().sum(1) * (1 - t) / 8).exp()
        return 3 + ((x @ waves.T + 1).cos() * fading).sum(1)

    problem = heat(dim=8, diffusion=0.5, start=drdm.Box(-1, 1), terminal=lambda x: exact(1.0, x))
    solution = solve(problem)
    assert solution.summary["solver"] == "network" and not solution.summary["doubts"]
    x = 2 * torch.rand(200, 8, generator=torch.Generator().manual_seed(5)) - 1
    for t in 0.0, 0.5, 0.9:
        gradient = torch.func.grad(lambda y, t=t: exact(t, y).sum())(x)
        assert (solution.value(t, x) - exact(t, x)).abs().mean() < 0.01 * exact(t, x).abs().mean()
        assert (solution.gradient(t, x) - gradient).norm() < 0.03 * gradient.norm()
