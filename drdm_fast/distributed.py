"""The ranks of a run. Without torchrun there is one, and every method here is trivial."""

import atexit
import contextlib
import datetime
import importlib
import itertools
import os
import sys
import threading
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor, nn

from .errors import DeviceError, InputError, TrainingError
from .progress import task

_BUCKET = 2**22  # elements of the gradient in one all-reduce
_LONGEST_PULSE = 10.0  # seconds; the timeout of a process group that the caller made is unknown
T = TypeVar("T")
E = TypeVar("E", bound=BaseException)


def on_every_rank(error: E) -> E:
    """Mark an exception that all ranks raise at one point, so that none is left in a collective."""
    error.on_every_rank = True  # type: ignore[attr-defined]
    return error


class _Failure(NamedTuple):
    """What the other ranks are told of an exception, which may itself not survive pickling."""

    kind: type[Exception]
    message: str

    @staticmethod
    def of(error: Exception, rank: int) -> "_Failure":
        for kind in DeviceError, InputError, TrainingError:
            if isinstance(error, kind):
                return _Failure(kind, str(error))
        return _Failure(TrainingError, f"rank {rank} raised {type(error).__name__}: {error}")


@dataclass(frozen=True)
class World:
    """Every rank must call the same methods in the same order.

    NCCL takes only contiguous tensors, so collectives get contiguous copies of any others.
    """

    rank: int = 0
    size: int = 1
    pulse: float = _LONGEST_PULSE  # seconds between a busy rank's signs of life
    # The process group, if the ranks have joined one. A destroyed group keeps its threads while it
    # is referred to, and a thread that frees a tensor while Python exits aborts the process.
    membership: "weakref.ref[Any] | None" = None

    @property
    def group(self) -> Any:
        return None if self.membership is None else self.membership()

    @property
    def alone(self) -> bool:
        return self.size == 1 and self.membership is None

    def sum(self, local: Tensor) -> Tensor:
        """The sum over ranks. Its gradient flows to this rank's term alone."""
        if self.alone:
            return local
        total = local.detach().clone(memory_format=torch.contiguous_format)
        dist.all_reduce(total, group=self.group)
        return total + (local - local.detach()) if local.requires_grad else total

    def sum_buckets(self, flat: Tensor) -> None:
        """Sum a flat gradient in place, with all its buckets in flight at once."""
        if not self.alone:
            buckets = flat.split(_BUCKET)
            for work in [dist.all_reduce(b, group=self.group, async_op=True) for b in buckets]:
                work.wait()

    def broadcast(self, tensor: Tensor) -> Tensor:
        """Rank 0's values, in a new tensor if there are several ranks."""
        if not self.alone and tensor.numel():
            tensor = tensor.clone(memory_format=torch.contiguous_format)
            dist.broadcast(tensor, 0, group=self.group)
        return tensor

    def align(self, module: nn.Module) -> None:
        """Give the module rank 0's weights."""
        for tensor in module.state_dict().values():
            tensor.copy_(self.broadcast(tensor))

    def gather(self, value: T) -> list[T]:
        """A small Python value from every rank."""
        values: list[Any] = [value] * self.size
        if not self.alone:
            dist.all_gather_object(values, value, group=self.group)
        return values

    def agreed(self, value: T) -> T:
        """Rank 0's value. Ranks may round differently, and must still take the same branches."""
        return self.gather(value)[0]

    def own(self, action: Callable[[], T]) -> T:
        """This rank's result of `action`, which must use no collective. Any error is every rank's.

        It may take longer than the timeout, since a rank that is still at work says so.
        """
        if self.alone:
            return action()
        raised: Exception | None = None
        with self._pulsing():
            try:
                result = action()
            except Exception as error:
                raised = error
        while any(self.gather(False)):  # These meet the pulses of the ranks that are still busy.
            pass
        failures = self.gather(None if raised is None else _Failure.of(raised, self.rank))
        for failure in filter(None, failures):
            raise on_every_rank(raised or failure.kind(failure.message))
        return result

    def each(self, action: Callable[[], T]) -> list[T]:
        """Like `own`, with the small results of all ranks."""
        return self.gather(self.own(action))

    def on_leader(self, action: Callable[[], T]) -> T:
        """Like `own`, for work that rank 0 does alone. Every rank gets its small result."""
        return self.each(action if self.rank == 0 else lambda: None)[0]  # type: ignore[arg-type, return-value]

    def shared(self, label: str, items: range, action: Callable[[int], Tensor]) -> Tensor:
        """The rows that `action` gives for the items, in order and on the CPU. Ranks take turns."""
        mine = items[self.rank :: self.size]
        parts = self.each(lambda: [action(item).cpu() for item in task(label, mine)])
        return torch.cat([parts[k % self.size][k // self.size] for k in range(len(items))])

    @contextlib.contextmanager
    def _pulsing(self) -> Iterator[None]:
        done = threading.Event()
        gpu = torch.cuda.current_device() if torch.cuda.is_initialized() else -1

        def beat() -> None:
            with torch.cuda.device(gpu):  # Each thread has its own current GPU; −1 is none.
                while not done.wait(self.pulse):
                    self.gather(True)

        thread = threading.Thread(target=beat, daemon=True)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()


_meetings = itertools.count()


def require_own_gpu(world: World, identity: str) -> None:
    """NCCL cannot start with two ranks on one GPU, so they compare theirs through the store."""
    store = dist.PrefixStore(f"drdm/{next(_meetings)}", dist.group.WORLD.get_group_store())  # type: ignore[union-attr]
    store.set(str(world.rank), identity)
    gpus = [store.get(str(rank)) for rank in range(world.size)]
    for rank, gpu in enumerate(gpus):
        if gpus.index(gpu) != rank:
            raise on_every_rank(
                DeviceError(
                    f"ranks {gpus.index(gpu)} and {rank} would use the same GPU. Set device to"
                    " 'cuda' with no number, which gives each its own, and start no more ranks than"
                    " GPUs"
                )
            )


_in_step = True  # No rank can be waiting for this one in a collective.


def _leave() -> None:
    """Destroying an NCCL group waits for the other ranks, so a rank that failed alone aborts it."""
    if not dist.is_initialized():
        return
    uncaught = getattr(sys, "last_value", None)
    if _in_step and (uncaught is None or hasattr(uncaught, "on_every_rank")):
        dist.destroy_process_group()
    else:
        dist.group.WORLD.abort()  # type: ignore[union-attr]


# The same ranks over another back end, by its name. PyTorch keeps a group until it is destroyed.
_second_groups: "weakref.WeakValueDictionary[str, Any]" = weakref.WeakValueDictionary()
_own_group = False  # The default group was started here, and not by the caller.


def _group_for(device: torch.device, timeout_seconds: float) -> Any:
    """The process group that serves this device, or None if there are no ranks.

    One job may solve on both kinds of device, and NCCL takes no CPU tensors. A caller's own group
    is used wherever it works.
    """
    global _own_group
    backend = "nccl" if device.type == "cuda" else "gloo"
    timeout = datetime.timedelta(seconds=timeout_seconds)
    if int(os.environ.get("WORLD_SIZE", 1)) > 1 and not dist.is_initialized():
        # PyTorch may import this later. Its default arguments would then keep the group's threads
        # alive while the interpreter ends, which can abort the process.
        importlib.import_module("torch.distributed.nn.functional")
        dist.init_process_group(backend, timeout=timeout)
        # The group stays up until the process ends: a second solve could not rendezvous again.
        atexit.register(_leave)
        _own_group = True
    if not (dist.is_available() and dist.is_initialized()):
        return None
    served = dict(pair.split(":") for pair in dist.get_backend_config().split(","))
    if served.get(device.type) == backend or (device.type in served and not _own_group):
        return dist.group.WORLD
    if backend not in _second_groups:
        _second_groups[backend] = dist.new_group(backend=backend, timeout=timeout)
    return _second_groups[backend]


@contextlib.contextmanager
def joined(device: torch.device, timeout_seconds: float) -> Iterator[World]:
    """Join the ranks that torchrun started, or use the process group that already exists."""
    global _in_step
    with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
        world = World()
        group = _group_for(device, timeout_seconds)
        if group is not None:
            pulse = min(timeout_seconds / 4, _LONGEST_PULSE)
            world = World(dist.get_rank(), dist.get_world_size(), pulse, weakref.ref(group))
        try:
            if device.type == "cuda" and group and "nccl" in dist.get_backend_config(group):
                require_own_gpu(world, str(torch.cuda.get_device_properties(device).uuid))
            yield world
        except BaseException as error:
            _in_step = hasattr(error, "on_every_rank")
            raise
        _in_step = True
