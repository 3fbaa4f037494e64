"""Clocks for calls and for training iterations."""

import contextlib
import copy
import importlib
import math
import multiprocessing
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any
from unittest import mock

import torch
from torch import Tensor

import drdm_fast as drdm
from drdm_fast import ops

SQUARE_FLOP = 2 * 1024**3


def square_product(device: str) -> Callable[[], object]:
    """A call of SQUARE_FLOP operations at the best rate that the library's matrix product has."""
    square = torch.randn(1024, 1024, device=device)
    return lambda: square @ square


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


class _Enough(Exception):
    """Leaves `solve` before it assesses the result."""


def seconds_per_iteration(problem: Any, warm_up: int, count: int, **settings: Any) -> float:
    problem, clock = copy.copy(problem), []
    problem.exact = None

    def tick(state: drdm.TrainingState) -> None:
        clock.append(now())
        if state.iteration == warm_up + count:
            raise _Enough

    with contextlib.suppress(_Enough):
        drdm.solve(problem, callback=tick, progress=False, **settings)
    return (clock[-1] - clock[warm_up - 1]) / count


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
