"""What each stage does. An item returns its figures, or raises."""

import contextlib
import functools
import json
import socket
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any
from unittest import mock

import torch

import drdm_fast as drdm
from drdm_fast.ops import selfcheck
from drdm_fast.ops.backend import obstacle
from drdm_fast.solvers.network.methods import METHODS
from drdm_fast.solvers.network.methods.captured import CapturedMinimax

from .. import kernel_cases, kernels
from ..cases import CASES
from ..moving import on_device
from ..record import ROOT
from ..runs import outcome
from ..timing import counts_per_iteration, library_noise, seconds_per_iteration

Figures = dict[str, Any]
Items = dict[str, Callable[[], Figures]]

_TRITON_OPS = "noise", "euler_step", "perturb", "sine_product"
_TOLERANCE = {torch.float32: 1e-4, torch.float64: 1e-6}  # Noise is drawn in float32 for both.
_GPU_ELEMENTS = 40_000_000  # of a kernel's largest operand, which is several times a GPU's cache


@dataclass(frozen=True)
class Setup:
    device: str
    small: bool

    @property
    def backends(self) -> list[str]:
        """Those with kernels of their own. On a CPU, Triton counts only if it is interpreted."""
        return ["native"] + ["triton"] * (self.device == "cuda" or not obstacle("triton", "cpu"))


def _python(*arguments: str) -> str:
    """The last line that a command prints. It raises with all of them if the command fails."""
    done = subprocess.run([sys.executable, *arguments], cwd=ROOT, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"exit status {done.returncode}\n{done.stdout}{done.stderr}")
    return done.stdout.splitlines()[-1]


def _op_cases(rows: int, cols: int, device: str, dtype: torch.dtype) -> dict[str, selfcheck.Case]:
    """Those of the check at first use, and lines so many that each gets one thread."""
    cases = selfcheck.cases(rows, cols, torch.device(device), dtype)
    solve, (data, bands) = cases["solve_bands"]
    return cases | {
        "solve_bands, many": (solve, [data.repeat(1 + 2**12 // len(data), 1, 1), bands])
    }


def ops_stage(setup: Setup) -> Items:
    """every CUDA and Triton op against its reference, with its gradients"""
    shapes = [(9, 7)] if setup.small else [(1, 1), (9, 7), (33, 513), (3, 4099), (32, 100_000)]
    cases = functools.cache(_op_cases)

    def compare(backend: str, name: str) -> Figures:
        trials = [(shape, torch.float32) for shape in shapes]
        trials += [((9, 7), torch.float64)] * (backend == "native")
        worst = 0.0
        for shape, dtype in trials:
            found = selfcheck.deviation(cases(*shape, setup.device, dtype)[name], backend)
            if not found < _TOLERANCE[dtype]:
                raise AssertionError(f"it is {found:.1e} off its reference at {shape} in {dtype}")
            worst = max(worst, found)
        return {"deviation": worst}

    return {
        f"{backend} {name}": functools.partial(compare, backend, name)
        for backend in setup.backends
        for name in _op_cases(1, 1, "cpu", torch.float32)
        if backend == "native" or name.startswith(_TRITON_OPS)
    }


def _kernel_items(setup: Setup, names: list[str], dims: list[int]) -> Items:
    elements = 12_000 if setup.small else _GPU_ELEMENTS
    cases = functools.lru_cache(1)(lambda dim: kernel_cases.cases(dim, setup.device, elements))

    def race(name: str, dim: int) -> Figures:
        times = kernels.compare(name, cases(dim)[name])
        rivals = [label for label in ("native", "triton", "eager", "compiled") if label in times]
        figures = {f"{label} ms": 1e3 * times[label] for label in rivals}
        return figures | {"faster by": min(times["eager"], times["compiled"]) / times["native"]}

    return {
        f"{name}, d = {dim}": functools.partial(race, name, dim)
        for dim in ([100] if setup.small else dims)
        for name in names
    }


def kernels_stage(setup: Setup) -> Items:
    """the step, the perturbation and the test network against eager and compiled PyTorch"""
    return _kernel_items(setup, list(kernels.WITH_TRITON), [10**4, 10**5, 10**3, 100])


def other_kernels_stage(setup: Setup) -> Items:
    """the same for the other ops"""
    names = [name for name in kernel_cases.cases(2, "cpu", 600) if name not in kernels.WITH_TRITON]
    return _kernel_items(setup, names, [10**4])


def minimax_stage(setup: Setup) -> Items:
    """the minimax loop at d = 10⁴ and 10⁵: an iteration's time, launches and waits; whole solves"""
    settings: dict[str, Any] = {"method": "minimax", "device": setup.device}
    settings |= {"iterations": 12, "paths": 8, "time_steps": 2} if setup.small else {}
    dims = [20] if setup.small else [10**4, 10**5]

    def iteration(name: str, dim: int, backend: str) -> Figures:
        problem, chosen = drdm.problems.get(name, dim), settings | {"backend": backend}
        with library_noise() if backend == "reference" else contextlib.nullcontext():
            seconds = seconds_per_iteration(problem, 3, 5, log_every=10**6, **chosen)
            return {"ms": 1e3 * seconds} | counts_per_iteration(problem, 3, 5, **chosen)

    def captured(name: str, dim: int) -> Figures:
        problem = drdm.problems.get(name, dim)
        chosen = settings | {"iterations": 32, "rank": 12, "log_every": 10**6}
        with mock.patch.dict(METHODS, weak=CapturedMinimax):
            return {"ms": 1e3 * seconds_per_iteration(problem, 20, 8, **chosen)}

    def solve(name: str, dim: int) -> Figures:
        if setup.device == "cuda":
            torch.cuda.reset_peak_memory_stats()
        found = outcome(name, dim, **settings)
        kept = "error", "estimate", "doubts", "seconds", "whole", "peak_memory_mb"
        return {key: found[key] for key in kept}

    def items(name: str, dim: int) -> Items:
        timed: Items = {
            f"{name}, d = {dim}, an iteration on {each}": functools.partial(
                iteration, name, dim, each
            )
            for each in (*setup.backends, "reference")
        }
        timed[f"{name}, d = {dim}, solved"] = functools.partial(solve, name, dim)
        if setup.device == "cuda":
            timed[f"{name}, d = {dim}, as a CUDA graph"] = functools.partial(captured, name, dim)
        return timed

    wanted = [("qlp2b", dim) for dim in dims] + [("hjb1a", dims[0])] * (not setup.small)
    return {label: item for each in wanted for label, item in items(*each).items()}


def nccl_stage(setup: Setup) -> Items:
    """a group with a rank for each GPU, even if that is one: its collectives, and a solve"""

    def launch() -> Figures:
        ranks = torch.cuda.device_count() if setup.device == "cuda" else 2
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        where = [f"--nproc-per-node={ranks}", "--master-addr=127.0.0.1", f"--master-port={port}"]
        job = ["-m", "benchmarks.gpu_report.ranks", setup.device, "20" if setup.small else "10000"]
        return json.loads(_python("-m", "torch.distributed.run", *where, *job))

    return {"a group of ranks": launch}


def solvers_stage(setup: Setup) -> Items:
    """the lattice, least squares and the other networks, on the device and on the CPU"""
    devices = list(dict.fromkeys([setup.device, "cpu"]))
    brief: dict[str, Any] = {"effort": 0} if setup.small else {}

    def practical(name: str) -> Figures:
        case, figures = CASES[name](), {}
        for device in devices:
            problem, began = on_device(case.problem, device), time.perf_counter()
            solution = drdm.solve(problem, aim="value", device=device, progress=False, **brief)
            figures[f"{device} s"] = time.perf_counter() - began
            figures[f"{device} error"] = case.errors(solution)["re1"]
        return figures

    def built_in(name: str, method: str) -> Figures:
        dim, settings = (8, {"iterations": 3}) if setup.small else (10**4, {})
        found = outcome(name, dim, method=method, device=setup.device, **settings)
        return {f"{setup.device} s": found["whole"], f"{setup.device} error": found["error"]}

    sweeps = ["call_1d", "default_risk_d100"]
    if not setup.small:
        sweeps += [
            "heston",
            "american_put",
            "separable_d100",
            "separable_d1000",
            "double_barrier",
            "docking_d2",
        ]
        sweeps += ["liquidation_d10", "cube_d3"]
    networks = {"qlp2b": "tangent", "allen-cahn": "strong"}
    networks |= {} if setup.small else {"hjb1a": "tangent"}
    items: Items = {
        f"{name} by {method}": functools.partial(built_in, name, method)
        for name, method in networks.items()
    }
    return items | {name: functools.partial(practical, name) for name in sweeps}


def tests_stage(setup: Setup) -> Items:
    """the tests that ask for a GPU. Without one, they get the stand-in"""
    chosen = ["-k", "side_stream"] if setup.small else []
    command = "-m", "pytest", "-q", "-m", "gpu", "python_tests/gpu", *chosen
    return {"pytest": lambda: {"says": _python(*command)}}


STAGES: dict[str, Callable[[Setup], Items]] = {
    "ops": ops_stage,
    "kernels": kernels_stage,
    "minimax": minimax_stage,
    "nccl": nccl_stage,
    "solvers": solvers_stage,
    "tests": tests_stage,
    "other-kernels": other_kernels_stage,
}
