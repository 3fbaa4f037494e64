"""Clocks for calls and for training iterations, and the machine's limits."""

import contextlib
import copy
import importlib
import math
import multiprocessing
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple
from unittest import mock

import torch
from torch import Tensor

import drdm_fast as drdm
from drdm_fast import ops
from drdm_fast.ops.product import own_product

from .moving import on_device
from .runs import solve

_SIDE = 1024  # of the matrices whose product is timed


def now() -> float:
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter()


def race(calls: dict[str, Callable[[], object]], rounds: int = 7) -> dict[str, float]:
    """The seconds of each one's fastest call, since a busy machine only ever adds time.

    They take turns, so that drift affects all alike.
    """
    best = dict.fromkeys(calls, math.inf)
    for _ in range(rounds):
        for name, call in calls.items():
            call()  # Each starts with its own data in the cache.
            for _ in range(3):
                start = now()
                call()
                best[name] = min(best[name], now() - start)
    return best


def _products(device: str) -> dict[str, Callable[[], object]]:
    """Each routine for the matrix product that the machine offers."""
    x, weight, out = torch.randn(3, _SIDE, _SIDE, device=device)
    calls: dict[str, Callable[[], object]] = {"PyTorch": lambda: torch.mm(x, weight.T, out=out)}
    if device != "cpu":
        return calls
    calls["drdm_fast"] = lambda: own_product(x, weight.T, out, False, False)
    calls["rough"] = lambda: own_product(x, weight.T, out, False, True)
    if torch.backends.mkldnn.is_available():
        linear = torch.ops.mkldnn._linear_pointwise
        calls["oneDNN"] = lambda: linear(x, weight, None, "none", [], "")
    return calls


class Limits(NamedTuple):
    """What the machine can do in a second, as measured.

    Attributes:
        products: multiply-adds, by each routine. "rough" has bfloat16 factors.
        bandwidth: float32 numbers that are read or written.
    """

    products: dict[str, float]
    bandwidth: float

    @staticmethod
    def measure(device: str, elements: int) -> "Limits":
        """Caches count for as much as they do with operands of so many `elements`."""
        x, y = torch.randn(2, elements, device=device)
        moves = race({"add": lambda: y.add_(x), "sum": x.sum, "copy": lambda: y.copy_(x)}, 3)
        rates = {name: _SIDE**3 / each for name, each in race(_products(device), 3).items()}
        return Limits(rates, elements / min(moves["add"] / 3, moves["sum"], moves["copy"] / 2))

    def seconds(self, moved: float, operations: float, rough: float = 0.0) -> float:
        """For so many numbers and multiply-adds, by whichever binds."""
        fastest = max(rate for name, rate in self.products.items() if name != "rough")
        arithmetic = operations / fastest + rough / max(self.products.values())
        return max(moved / self.bandwidth, arithmetic)


class _Enough(Exception):
    """Leaves `solve` before it assesses the result."""


def _watch(problem: Any, warm_up: int, count: int, watcher: Any, settings: dict[str, Any]) -> None:
    """Train, with `count` iterations after the `warm_up` inside the context manager `watcher`."""
    problem = copy.copy(on_device(problem, settings.get("device", "cpu")))
    problem.exact = None
    with contextlib.suppress(_Enough), contextlib.ExitStack() as stack:

        def tick(state: drdm.TrainingState) -> None:
            if state.iteration == warm_up:
                stack.enter_context(watcher)
            if state.iteration == warm_up + count:
                stack.close()
                raise _Enough

        solve(problem, callback=tick, **settings)


def seconds_per_iteration(problem: Any, warm_up: int, count: int, **settings: Any) -> float:
    clock = []

    @contextlib.contextmanager
    def timed() -> Iterator[None]:
        clock.append(now())
        yield
        clock.append(now())

    _watch(problem, warm_up, count, timed(), settings)
    return (clock[1] - clock[0]) / count


def counts_per_iteration(
    problem: Any, warm_up: int, count: int, **settings: Any
) -> dict[str, float]:
    """PyTorch's operations, the kernels and copies on a GPU, and the host's waits for it. Rows of
    the history, which each wait once, are left out."""
    on_gpu, counts = settings["device"] != "cpu", {}

    @contextlib.contextmanager
    def counted() -> Iterator[None]:
        with (
            torch.profiler.profile() as profile,
            warnings.catch_warnings(record=True, action="always") as seen,
        ):
            if on_gpu:
                torch.cuda.set_sync_debug_mode("warn")
            try:
                yield
            finally:
                if on_gpu:
                    torch.cuda.set_sync_debug_mode("default")
        events = profile.events() or []
        ours = [each for each in events if each.name.startswith("aten::")]
        inner = {id(child) for each in ours for child in each.cpu_children}
        counts["operations"] = sum(id(each) not in inner for each in ours)
        if on_gpu:
            counts["launches"] = sum(each.device_type.name == "CUDA" for each in events)
            waits = (each for each in seen if "called a synchronizing" in str(each.message))
            counts["synchronisations"] = len(list(waits))

    _watch(problem, warm_up, count, counted(), settings | {"log_every": 10**6})
    return {name: total / count for name, total in counts.items()}


@contextlib.contextmanager
def library_noise() -> Iterator[None]:
    """Lets `reference` draw with torch.randn, since Philox in PyTorch is a slow baseline."""

    def draw(like: Tensor, cols: int, key: ops.Key) -> Tensor:
        out, generator = like.new_empty(len(like), cols), key.generator(like.device)
        if key.jump:
            assert key.jump == 1
            return out.random_(2, generator=generator).mul_(2).sub_(1)
        return out.normal_(generator=generator)

    with contextlib.ExitStack() as stack:
        for name in "noise", "perturb":
            module = importlib.import_module(f"drdm_fast.ops.{name}")
            stack.enter_context(mock.patch.object(module, "reference_noise", draw))
        yield


def in_new_process(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """So that the peak memory is this call's alone."""
    multiprocessing.set_forkserver_preload(["drdm_fast"])
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(function, *args, **kwargs).result()
