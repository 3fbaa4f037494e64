"""The ranks of a run. Without torchrun there is one, and every method here is trivial."""

import atexit
import contextlib
import datetime
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from .errors import InputError

_BUCKET = 2**22  # elements of the gradient in one all-reduce
T = TypeVar("T")


@dataclass(frozen=True)
class World:
    rank: int = 0
    size: int = 1

    def sum(self, local: Tensor) -> Tensor:
        """The sum over ranks. Its gradient flows to this rank's term alone."""
        if self.size == 1:
            return local
        total = local.detach().clone()
        dist.all_reduce(total)
        return total + (local - local.detach())

    def sum_buckets(self, flat: Tensor) -> None:
        """Sum a flat gradient in place, with all its buckets in flight at once."""
        if self.size > 1:
            for work in [dist.all_reduce(bucket, async_op=True) for bucket in flat.split(_BUCKET)]:
                work.wait()

    def broadcast(self, tensor: Tensor) -> None:
        """Give every rank the values of rank 0."""
        if self.size > 1 and tensor.numel():
            dist.broadcast(tensor, 0)

    def gather(self, value: T) -> list[T]:
        """A small Python value from every rank."""
        values: list[Any] = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value)
        return values

    def on_leader(self, action: Callable[[], T]) -> T:
        """Run `action` on rank 0. Every rank gets its result, or its InputError."""
        result: Any = None
        try:
            result = action() if self.rank == 0 else None
        except InputError as error:
            result = error
        result = self.gather(result)[0]
        if isinstance(result, InputError):
            raise result
        return result


def choose_device(name: str) -> torch.device:
    """The device that the `device` setting means on this rank."""
    try:
        device = torch.device(
            ("cuda" if torch.cuda.is_available() else "cpu") if name == "auto" else name
        )
    except RuntimeError as error:
        raise InputError(f"unknown device {name!r}; use cpu, cuda, cuda:N or auto") from error
    if device.type == "cpu":
        return torch.device("cpu")
    if device.type != "cuda":
        raise InputError(f"device {name!r} is not supported; use cpu, cuda, cuda:N or auto")
    index = int(os.environ.get("LOCAL_RANK", 0)) if device.index is None else device.index
    if index >= torch.cuda.device_count():
        raise InputError(
            f"device cuda:{index} is not available: PyTorch sees {torch.cuda.device_count()} GPUs"
        )
    return torch.device("cuda", index)


def _leave() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()


@contextlib.contextmanager
def joined(device: torch.device, timeout_seconds: float) -> Iterator[World]:
    """Join the ranks that torchrun started, or use the process group that already exists."""
    own = int(os.environ.get("WORLD_SIZE", 1)) > 1 and not dist.is_initialized()
    with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
        if own:
            dist.init_process_group(
                "nccl" if device.type == "cuda" else "gloo",
                timeout=datetime.timedelta(seconds=timeout_seconds),
            )
            atexit.register(_leave)
        # The group stays up until the process ends: a second solve could not rendezvous again.
        active = dist.is_available() and dist.is_initialized()
        yield World(dist.get_rank(), dist.get_world_size()) if active else World()
