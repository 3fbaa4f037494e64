"""What goes wrong for users of other solvers, as their issue trackers tell it."""

import random
import runpy
import subprocess
import sys

import numpy as np
import pytest
import torch
from support import ROOT, heat, tiny

import drdm_fast as drdm
from drdm_fast.solution.lines import trust_lines

X = torch.randn(5, 3, generator=torch.Generator().manual_seed(0))


def test_1_a_flat_result_means_the_same_and_a_square_one_is_named():
    flat, column = (tiny(heat(source=f)) for f in (lambda t, x, v: v[:, 0], lambda t, x, v: v))
    assert torch.equal(flat.value(0.0, X), column.value(0.0, X))
    with pytest.raises(drdm.InputError, match=r"source returned shape .* keepdim=True"):
        tiny(heat(source=lambda t, x, v: v + x.sum(1)))


def test_2_a_nan_is_traced_to_its_function_and_time():
    with pytest.raises(drdm.InputError, match=r"drift returned a non-finite value at t = 0\.53"):
        tiny(heat(drift=lambda t, x, v: (0.5 - t).sqrt()))


@pytest.mark.parametrize("method", ["tangent", "weak"])
def test_2_also_when_it_appears_during_training(method):
    broken = []

    def source(t, x, v):
        return torch.where((t == 0.5) & bool(broken), torch.nan, v)

    with pytest.raises(drdm.TrainingError, match=r"source returned a non-finite value at t = 0.5,"):
        tiny(heat(source=source), method=method, callback=broken.append)


@pytest.mark.parametrize("method", ["tangent", "weak", "strong"])
def test_3_a_seed_fixes_the_result_and_global_state_is_left_alone(method):
    states = torch.get_rng_state(), random.getstate(), np.random.get_state()[1].copy()
    first, again, other = (
        tiny(heat(), method=method, seed=seed).value(0.0, X) for seed in (1, 1, 2)
    )
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert torch.equal(states[0], torch.get_rng_state()) and states[1] == random.getstate()
    assert (states[2] == np.random.get_state()[1]).all()


def test_4_loading_and_resuming_lose_nothing(tmp_path):
    def fail(state):
        if state.iteration == 4:
            raise ConnectionError

    with pytest.raises(ConnectionError):
        tiny(heat(), out=tmp_path, callback=fail, checkpoint_seconds=0)
    tiny(heat(), out=tmp_path, resume=True)
    assert torch.equal(drdm.load(tmp_path).value(0.0, X), tiny(heat()).value(0.0, X))


@pytest.mark.parametrize("method", ["tangent", "weak", "strong"])
def test_5_float64_holds_throughout(method):
    seen = set()

    def source(*arguments):
        seen.update(argument.dtype for argument in arguments)
        return arguments[2]

    solution = tiny(heat(source=source, drift=[1, 2, 3]), dtype=torch.float64, method=method)
    seen.update(tensor.dtype for tensor in solution._model.state_dict().values())
    seen.update(
        x.dtype
        for x in (
            solution.value(0.0, X),
            solution.gradient(0.0, X),
            *solution.estimate_error(0.0, X),
        )
    )
    assert seen == {torch.float64}
    with pytest.raises(drdm.InputError, match=r"terminal returned torch\.float32"):
        tiny(heat(terminal=lambda x: x.float().sum(1)), dtype="float64")


MIXING = torch.tensor([[1.0, 0.0], [0.8, 0.6], [0.0, 0.5]])
FORMS = [
    drdm.Matrix(MIXING),
    drdm.Matrix(lambda t, x, v: MIXING.expand(len(x), 3, 2)),
    drdm.Product(lambda t, x, v, xi: xi @ MIXING.T, noise_dim=2),
]


@pytest.mark.parametrize("diffusion", FORMS)
@pytest.mark.slow
def test_6_a_gradient_source_gets_the_gradient(diffusion):
    """For g = x₁ + x₂, z = (1.8, 0.6) everywhere, so v(0, 0) = −|z|²."""
    problem = heat(
        diffusion=diffusion,
        terminal=lambda x: x[:, 0] + x[:, 1],
        gradient_source=lambda t, x, v, z: z.square().sum(1),
    )
    assert tiny(problem, iterations=80, paths=128).value(
        0.0, torch.zeros(3)
    ).item() == pytest.approx(-3.6, rel=0.03)


@pytest.mark.parametrize("diffusion", FORMS)
def test_7_brownian_motions_can_be_correlated(diffusion):
    problem = heat(diffusion=diffusion, terminal=lambda x: x[:, 0] * x[:, 1], start=torch.zeros(3))
    assert tiny(problem, iterations=80, paths=256).value(
        0.0, problem.start
    ).item() == pytest.approx(0.8, rel=0.04)


def test_8_the_prediction_is_differentiable():
    solution, x = tiny(heat(), dtype="float64"), X.double().requires_grad_()
    t = torch.full((5,), 0.3, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(solution.value, (t, x))
    assert torch.autograd.gradgradcheck(solution.value, (t, x))
    torch.testing.assert_close(
        torch.autograd.grad(solution.value(t, x).sum(), x)[0], solution.gradient(t, x)
    )


def test_9_a_collapse_to_a_constant_is_pointed_out():
    summary = tiny(drdm.problems.get("allen-cahn", 1000), iterations=1).summary
    assert summary["errors"]["rel_l2"] < 0.01  # looks good
    assert "warning: this is hardly better than the best constant" in trust_lines(summary)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["american_option", "barrier_option", "committor", "strikes_and_volatilities"]
)
def test_10_the_examples_train(name):
    history = drdm.solve(
        runpy.run_path(ROOT / f"examples/{name}.py")["problem"], iterations=30, progress=False
    ).history
    assert history[-1]["loss"] < history[0]["loss"]


def test_11_the_extension_needs_no_torch():
    """So it builds under isolation, and survives an upgrade of torch."""
    code = "import sys; sys.modules['torch'] = None; from drdm_kernels import _native"
    code += "; assert 'libtorch' not in open('/proc/self/maps').read()" * (sys.platform == "linux")
    subprocess.run([sys.executable, "-c", code], check=True)
    assert "torch" not in (ROOT / "pyproject.toml").read_text().partition("[project]")[0]
