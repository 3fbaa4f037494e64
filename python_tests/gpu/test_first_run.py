"""What would meet the first user of a GPU, as far as it shows without one."""

import re
import subprocess
import sys
import tracemalloc
import weakref

import pybind11
import pytest
import torch
from drdm_kernels import _native
from harness import build, plan
from support import ROOT, heat, require_tool, tiny

import drdm_fast as drdm
from drdm_fast import ops
from drdm_fast.ops import backend, selection
from drdm_fast.run import checkpoint
from drdm_fast.solvers.network.methods.pool import snapshots
from drdm_fast.storage.tensors import read_tensors, write_tensors


@pytest.mark.slow
def test_every_kernel_at_the_largest_shapes(tmp_path):
    shim = ROOT / "python_tests/gpu/shim"
    flags = ["-std=c++17", "-w", "-fsanitize=address", f"-I{shim}", f"-I{ROOT / 'csrc'}"]
    subprocess.run(
        [require_tool("g++"), *flags, shim / "largest.cpp", "-o", tmp_path / "a"], check=True
    )
    result = subprocess.run(
        [tmp_path / "a"], capture_output=True, text=True, env={"ASAN_OPTIONS": "detect_leaks=0"}
    )
    assert result.stdout == f"{len(_native.SUMS)} ops\n", result.stderr[-2000:]


@pytest.mark.parametrize(
    ("release", "codes", "status", "message"),
    [
        ("11.2", "sm_70 sm_80", 0, "Building without the CUDA kernels: nvcc 11.2 is older"),
        ("11.7", "sm_70 sm_75 sm_80 sm_86", 0, "75-real;80-real;80-virtual"),
        ("13.0", "sm_75 sm_80 sm_90 sm_100 sm_120", 0, "90-real;100-real;120-real;120-virtual"),
        ("13.0", "sm_80", 1, "Building without the CUDA kernels: nvcc cannot compile"),
    ],
)
def test_the_build_suits_the_nvcc_at_hand(tmp_path, release, codes, status, message):
    nvcc = tmp_path / "nvcc"
    nvcc.write_text(f'#!/bin/sh\necho "release {release}, {codes}"\nexit {status}\n')
    nvcc.chmod(0o755)
    options = [
        "-DDRDM_CUDA=AUTO",
        f"-DCMAKE_CUDA_COMPILER={nvcc}",
        "-DCMAKE_POLICY_DEFAULT_CMP0054=NEW",
    ]
    command = [require_tool("cmake"), *options, "-P", ROOT / "csrc/cuda/choose.cmake"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert message in " ".join((result.stdout + result.stderr).split())


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it looks for GCC's runtime")
def test_a_build_for_macos_links_no_openmp_runtime_of_its_own(tmp_path):
    def link_line(apple):
        (tmp_path / "system.cmake").write_text(f"set(APPLE {apple})")
        options = {
            "DRDM_CUDA": "OFF",
            "CMAKE_PROJECT_INCLUDE": tmp_path / "system.cmake",
            "pybind11_DIR": pybind11.get_cmake_dir(),
            "Python_EXECUTABLE": sys.executable,
        }
        command = [require_tool("cmake"), "-G", "Unix Makefiles", "-S", ROOT, "-B", tmp_path]
        command += [f"-D{name}={value}" for name, value in options.items()]
        subprocess.run(command, capture_output=True, check=True)
        assert "-fopenmp" in (tmp_path / "CMakeFiles/portable.dir/flags.make").read_text()
        return (tmp_path / "CMakeFiles/_native.dir/link.txt").read_text()

    runtime = re.compile(r"libg?omp|-fopenmp")
    assert runtime.search(link_line("FALSE")) and not runtime.search(link_line("TRUE"))


def test_outside_solve_the_same_choice_is_made(monkeypatch):
    solution = tiny(heat())
    monkeypatch.setattr(selection, "mismatches", lambda *_: ("it cannot launch",))
    monkeypatch.setattr(backend, "_automatic", backend._automatic.__wrapped__)
    monkeypatch.setattr(_native, "noise", None)
    with pytest.warns(RuntimeWarning, match="cannot launch"):
        assert solution.estimate_error(0.0, torch.zeros(3), paths=4).error.isfinite()
    with pytest.warns(RuntimeWarning, match="cannot launch"):
        assert (
            drdm.random_gradient(lambda t, x: x.sum(1), 0.0, torch.zeros(1, 2), h=1)
            .isfinite()
            .all()
        )


def test_float64_never_goes_to_triton(monkeypatch):
    monkeypatch.setattr(selection, "candidates", lambda _: ("triton", "reference"))
    monkeypatch.setattr(selection, "obstacle", lambda *_: "")
    monkeypatch.setattr(backend, "_automatic", backend._automatic.__wrapped__)
    x = torch.ones(1, 8, dtype=torch.float64)
    with pytest.warns(RuntimeWarning, match="compute in float32"):
        found = drdm.random_difference(
            lambda t, x: x.square().sum(1), 0.0, x, h=1e-8, noise="three-point"
        )
    assert found.item() == pytest.approx(8, rel=1e-5)


def test_tf32_is_off_in_training_and_put_back():
    seen, matmul = set(), torch.backends.cuda.matmul
    torch.set_float32_matmul_precision("high")
    try:
        tiny(heat(), callback=lambda _: seen.add(matmul.fp32_precision))
        assert (seen, torch.get_float32_matmul_precision()) == ({"ieee"}, "high")
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("name", ["native", "reference"])
def test_a_callers_autocast_changes_nothing(name):
    x = torch.ones(2, 3)

    def results():
        solution = tiny(heat(), backend=name)
        found = solution.value(0.0, x), solution.gradient(0.0, x), solution.estimate_error(0.0, x)
        return *found, drdm.random_gradient(lambda t, x: x @ x.new_ones(3, 1), 0.0, x, h=1e-4)

    with torch.autocast("cpu", torch.bfloat16):
        inside = results()
        assert torch.is_autocast_enabled("cpu")
    torch.testing.assert_close(inside, results(), rtol=0, atol=0)


def test_mixed_precision_resolves_a_time_step():
    layers = [
        ops.Layer(torch.tensor([[1.0, 1.0]]), torch.tensor([-0.99])),
        ops.Layer(torch.ones(1, 1), torch.zeros(1)),
    ]
    t = torch.tensor([[0.995], [0.996]])
    out = ops.perceptron(t, 0 * t, layers, "relu", mixed_precision=True)
    assert float(out[1] - out[0]) == pytest.approx(1e-3, rel=0.01)


def test_a_checkpoint_is_written_without_a_copy(tmp_path):
    flat = torch.arange(2.0**22)
    tensors = {"a": flat[:5], "b": flat[5:].view(-1, 1), "steps": torch.tensor(3), "none": flat[:0]}
    tracemalloc.start()
    write_tensors(tmp_path / "x", tensors, {})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < flat.nbytes / 10
    torch.testing.assert_close(read_tensors(tmp_path / "x")[0], tensors)


def test_a_resumed_run_keeps_no_tensor_of_its_checkpoint(tmp_path, monkeypatch):
    def interrupt(state):
        if state.iteration == 9:
            raise KeyboardInterrupt

    def watched(path):
        tensors, header = read_tensors(path)
        read.extend(weakref.ref(tensor.untyped_storage()) for tensor in tensors.values())
        return tensors, header

    problem, read, alive = drdm.problems.get("qlp1", 3), [], []
    settings = {"method": "weak", "pool_size": 32, "iterations": 12, "checkpoint_seconds": 0}
    with pytest.raises(KeyboardInterrupt):
        tiny(problem, out=tmp_path, callback=interrupt, **settings)
    monkeypatch.setattr(checkpoint, "read_tensors", watched)
    drdm.solve(
        problem, out=tmp_path, resume=True, callback=lambda _: alive.extend(r() for r in read)
    )
    assert alive and all(storage is None for storage in alive)


def test_the_papers_largest_checkpoint_holds_each_weight_twice():
    """Once as it is and once as RMSProp's mean square, with no copies that steered the pool."""
    sizes = {"width": 10**4, "paths": 2, "time_steps": 2, "pool_size": 4, "test_functions": 2}
    made = plan(drdm.problems.get("qlp2b", 4), preset="paper", **sizes)
    assert snapshots(made.config, 1.5e9) == 0 < snapshots(made.config, 1e6)
    method = build(drdm.problems.get("qlp2b", 4), preset="paper", **sizes | {"width": 16})
    optimizer = method.optimizers["value"]
    assert sum(x.numel() for x in optimizer.state_dict().values()) == len(optimizer.flat) + 2
