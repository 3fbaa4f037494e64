"""A training step on tensors without data. A stray CPU tensor or a wait for the host raises."""

import pytest
import torch
from harness import build
from support import heat, steering
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import drdm_fast as drdm
from drdm_fast import ops

PROBLEMS = {
    name: lambda name=name: drdm.problems.get(name, 6) for name in drdm.problems.names()
} | {
    "matrix": lambda: heat(
        drift=[1, 2, 3], diffusion=drdm.Matrix(torch.ones(3, 2)), start=torch.ones(5, 3)
    ),
    "gradient": lambda: heat(gradient_source=lambda t, x, v, z: z.square().sum(1)),
    "bounded": lambda: steering(control_bounds=(-1, 1)),
    "box": lambda: drdm.EllipticProblem(
        dim=3, domain=drdm.Box(0, 1), diffusion=1, boundary=lambda x: x[:, 0]
    ),
}


class OnlyMeta(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        for tensor in tree_leaves((args, kwargs, result)):
            assert not isinstance(tensor, torch.Tensor) or tensor.is_meta or not tensor.ndim, (
                function
            )
        return result


@pytest.mark.parametrize("method", ["tangent", "weak", "strong"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_step_stays_on_the_device(name, method):
    problem = PROBLEMS[name]()
    if problem.kind == "elliptic" and method == "tangent":
        method = "auto"
    subset = {"time_subset": 2} if method == "strong" and problem.kind != "elliptic" else {}
    stepper = build(problem, device="meta", method=method, pool_size=16, descent_steps=2, **subset)
    with ops.use_backend("native"):
        stepper.iterate(0, 1.0)  # copies a built-in problem's constants over
        with OnlyMeta():
            assert stepper.iterate(1, 1.0).is_meta


@pytest.mark.parametrize("settings", [{}, {"preset": "paper", "pool_size": 32}])
@pytest.mark.parametrize("name", ["qlp2b", "hjb2", "gradient", "bounded"])
def test_both_presets_of_the_minimax_loop_stay_on_the_device(name, settings):
    method = build(PROBLEMS[name](), device="meta", method="weak", **settings)
    with ops.use_backend("native"):
        method.iterate(0, 1.0)
        with OnlyMeta():
            assert method.iterate(4, 1.0).is_meta


@pytest.mark.parametrize(
    "source", [lambda t, x, v: v * float(v.sum()), lambda t, x, v: v + torch.ones(1, 1)]
)
def test_a_wait_or_a_stray_tensor_is_caught(source):
    method = build(heat(source=source), device="meta")
    with pytest.raises(drdm.InputError, match="source"), OnlyMeta():
        method.iterate(0, 1.0)
