"""A stand-in CUDA graph. It repeats the calls that it saw, on the same memory and numbers."""

import contextlib
import functools

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

RECORDING = []  # the recorders that are at work


class Recorder(TorchDispatchMode):
    """Keeps every launch: of PyTorch's, and through `note` of the extension's."""

    def __init__(self):
        super().__init__()
        self.launches = []

    def __enter__(self):
        RECORDING.append(self)
        return super().__enter__()

    def __exit__(self, *failure):
        RECORDING.remove(self)
        return super().__exit__(*failure)

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        call = functools.partial(op, *args, **(kwargs or {}))
        with torch._C.DisableTorchFunction():  # The stand-in has seen the call that led here.
            result = call()
        if not (op.is_view or torch.Tag.inplace_view in op.tags or "empty" in op.__name__):
            self.launches.append(functools.partial(again, call, result))
        return result


def again(call, result):
    for old, new in zip(tree_leaves(result), tree_leaves(call()), strict=True):
        assert old is None or isinstance(old, torch.Tensor), "the host read a number"
        if old is not new:
            old.data.copy_(new)


def note(call):
    for recorder in RECORDING:
        recorder.launches.append(call)


class Graph:
    def __init__(self):
        self.recorder = Recorder()
        self.has_run = False  # A real capture runs nothing, so this one counts as the first replay.

    def replay(self):
        with torch.no_grad(), torch._C.DisableTorchFunction():
            for launch in self.recorder.launches * self.has_run:
                launch()
        self.has_run = True


@contextlib.contextmanager
def capture(graph, stream=None):
    torch.cuda.set_sync_debug_mode("error")
    try:
        with graph.recorder:
            yield
    finally:
        torch.cuda.set_sync_debug_mode("default")
