"""Runs on a GPU, or on the stand-in if there is none: `python -m pytest -m gpu`."""

import pytest
import torch
from harness import build
from run.launching import torchrun
from support import ROOT, tiny

import drdm_fast as drdm
from drdm_fast import ops
from drdm_fast.ops.selfcheck import cases, deviation
from drdm_fast.solvers.network.methods import METHODS
from drdm_fast.solvers.network.methods.captured import CapturedMinimax

pytestmark = pytest.mark.gpu
GPU = torch.device("cuda", 0)
BACKENDS = ["native", pytest.param("triton", marks=pytest.mark.real_gpu)]
LARGE = [pytest.param(x, marks=pytest.mark.real_gpu) for x in [(33, 513), (3, 4099), (32, 100_000)]]


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("shape", [(1, 1), (9, 7), *LARGE])
def test_kernels_match_the_reference_on_a_side_stream(backend, shape):
    with torch.cuda.stream(torch.cuda.Stream()):
        for name, case in cases(*shape, GPU, torch.float32).items():
            assert deviation(case, backend) < 1e-4, name


def test_sums_are_deterministic():
    x = torch.randn(32, 100_000, device=GPU)
    with ops.use_backend("native"):
        assert all(torch.equal(ops.square_sine_sum(x), ops.square_sine_sum(x)) for _ in range(10))


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", ["qlp2b", "hjb1a", "allen-cahn"])
@pytest.mark.slow
def test_training_and_loading_on_the_cpu(name, backend, tmp_path):
    solution = tiny(drdm.problems.get(name, 5), device="cuda", backend=backend, out=tmp_path)
    assert (solution.summary["backend"], solution.summary["device"]) == (backend, "cuda:0")
    arguments = (torch.full((2, 5), 0.1),) if name == "allen-cahn" else (0.0, torch.ones(2, 5))
    torch.testing.assert_close(
        drdm.load(tmp_path).value(*arguments), solution.value(*arguments), rtol=1e-4, atol=1e-4
    )


@pytest.mark.parametrize("method", ["tangent", "minimax", "strong"])
@pytest.mark.parametrize("name", ["hjb1a", "qlp2b"])
@pytest.mark.slow
def test_a_step_does_not_wait_for_the_device(name, method):
    stepper = build(drdm.problems.get(name, 20), device="cuda", method=method)
    stepper.iterate(0, 1.0)
    torch.cuda.set_sync_debug_mode("error")
    try:
        losses = [stepper.iterate(iteration, 1.0) for iteration in range(1, 25)]
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert torch.stack(losses).isfinite().all()


@pytest.mark.parametrize("name", ["qlp2b", "hjb1a", "hjb1b"])
def test_a_captured_iteration_trains_as_a_plain_one(name, monkeypatch):
    def train():
        method = build(drdm.problems.get(name, 20), device="cuda", method="minimax")
        losses = [method.iterate(iteration, 0.3 - iteration / 100) for iteration in range(22)]
        return method, torch.stack(losses), *(each.flat for each in method.optimizers.values())

    with ops.use_backend("native"):
        _, *plain = train()
        monkeypatch.setitem(METHODS, "weak", CapturedMinimax)
        method, *captured = train()
    assert method._captures
    torch.testing.assert_close(captured, plain, rtol=1e-3, atol=1e-5)


@pytest.mark.real_gpu
def test_nccl(tmp_path):
    if torch.cuda.device_count() < 2:
        pytest.skip("needs two GPUs")
    result = torchrun("-m", "drdm_fast.train", "--iterations=20", f"--out={tmp_path}", cwd=ROOT)
    assert result.returncode == 0, result.stderr
    assert drdm.load(tmp_path).summary["ranks"] == 2
