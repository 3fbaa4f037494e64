"""What the stand-in GPU puts in the place of torch.cuda, NCCL and the extension's device checks."""

import contextlib
import contextvars
import functools
import os
import sys
import weakref
from types import SimpleNamespace
from unittest import mock

import torch
import torch.distributed as dist
from drdm_kernels import _native
from torch.autograd.function import BackwardCFunction
from torch.utils.dlpack import to_dlpack

import drdm_fast  # noqa: F401  Its modules must be there to be patched.

from . import graphs
from .tensors import CPU, GPU, is_gpu, on_gpu, put_on_gpu, refuse

MEMORY = 8 * 10**9
CpuGenerator = torch.Generator


class Generator(CpuGenerator):
    def __new__(cls, device="cpu"):
        return super().__new__(cls)

    def __init__(self, device="cpu"):
        self.place = GPU if is_gpu(device) else CPU

    @property
    def device(self):
        return self.place


def cuda(mode):
    generator = CpuGenerator()
    stream = SimpleNamespace(cuda_stream=0, is_capturing=lambda: False, wait_stream=lambda _: None)
    constants = {
        "is_available": True,
        "is_initialized": True,
        "device_count": 1,
        "current_device": 0,
        "is_current_stream_capturing": False,
        "current_stream": stream,
        "Stream": stream,
        "synchronize": None,
        "set_device": None,
        "empty_cache": None,
        "reset_peak_memory_stats": None,
        "mem_get_info": (MEMORY, MEMORY),
        "memory_reserved": 0,
        "memory_allocated": 0,
        "max_memory_allocated": 0,
        "get_device_name": "a stand-in GPU",
        "get_device_capability": (9, 0),
        # As under Slurm, each rank sees a GPU of its own.
        "get_device_properties": SimpleNamespace(
            uuid=os.getpid(), total_memory=MEMORY, major=9, minor=0
        ),
        "device": contextlib.nullcontext(),
        "stream": contextlib.nullcontext(),
    }
    functions = {name: lambda *_, x=x, **__: x for name, x in constants.items()}
    yield mock.patch.multiple(
        torch.cuda,
        **functions,
        CUDAGraph=graphs.Graph,
        graph=graphs.capture,
        default_generators=(generator,),
        get_rng_state=lambda *_: generator.get_state(),
        set_rng_state=lambda state, *_: generator.set_state(state),
        set_sync_debug_mode=lambda name: setattr(mode, "sync_debug_mode", name),
    )
    yield mock.patch.object(torch.accelerator, "current_stream", functions["current_stream"])
    yield mock.patch.object(torch, "Generator", Generator)


def autograd(mode):
    """A GPU's backward pass has a thread of its own, to which context variables do not carry."""
    run, apply = torch.autograd._engine_run_backward, BackwardCFunction.apply

    def run_watched(*args, **kwargs):
        context = contextvars.Context() if mode.in_backward_on_gpu else contextvars.copy_context()
        with mode:
            return context.run(run, *args, **kwargs)

    def apply_watched(self, *grads):
        return apply(self, *(put_on_gpu(grads) if mode.in_backward_on_gpu else grads))

    yield mock.patch.object(torch.autograd, "_engine_run_backward", run_watched)
    yield mock.patch.object(BackwardCFunction, "apply", apply_watched)


def extension(mode):
    """The buffers of one call must all be on one device."""
    places = set()

    def exported(x):
        if mode in torch.overrides._get_current_function_mode_stack():  # or it checked the whole op
            places.add(on_gpu(x))
        return to_dlpack(x)

    def checked(kernel, *args, **kwargs):
        mixed = len(places) > 1
        if places:
            graphs.note(functools.partial(kernel, *args, **kwargs))
        places.clear()
        return refuse(kernel.__name__) if mixed else kernel(*args, **kwargs)

    for name, module in list(sys.modules.items()):
        if name.startswith("drdm_fast.") and hasattr(module, "to_dlpack"):
            yield mock.patch.object(module, "to_dlpack", exported)
    kernels = {k: f for k, f in vars(_native).items() if callable(f) and not k.startswith("_")}
    wrapped = {name: functools.partial(checked, kernel) for name, kernel in kernels.items()}
    yield mock.patch.multiple(_native, CUDA=_native.CUDA or "stand-in", **wrapped)


def nccl():
    """A group of NCCL is one of gloo that takes only contiguous tensors on the GPU."""
    groups, describe = weakref.WeakSet(), dist.get_backend_config

    def is_nccl(group):
        return (group or dist.group.WORLD) in groups

    def started(start):
        def start_gloo(backend=None, **options):
            group = start(backend="gloo", **options)
            if backend == "nccl":
                groups.add(group or dist.group.WORLD)
            return group

        return start_gloo

    def strict(collective):
        def checked(tensor, *args, group=None, **options):
            if is_nccl(group) and not (on_gpu(tensor) and tensor.is_contiguous()):
                raise RuntimeError("NCCL takes only contiguous tensors on a GPU")
            return collective(tensor, *args, group=group, **options)

        return checked

    yield mock.patch.multiple(
        dist,
        get_backend_config=lambda group=None: "cuda:nccl" if is_nccl(group) else describe(group),
        **{name: started(getattr(dist, name)) for name in ("init_process_group", "new_group")},
        **{name: strict(getattr(dist, name)) for name in ("all_reduce", "broadcast")},
    )


def patches(mode):
    return [*cuda(mode), *autograd(mode), *extension(mode), *nccl()]
