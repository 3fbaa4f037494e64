"""Which back end is in use, and access to the kernels of each."""

import contextlib
import contextvars
import functools
import importlib
import importlib.util
from collections.abc import Callable, Iterator
from types import ModuleType

import torch

_backend = contextvars.ContextVar("drdm_backend", default="")
_fixed = contextvars.ContextVar("drdm_fixed_weights", default=False)
_chooser: Callable[[torch.device, torch.dtype], str]


@contextlib.contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Run the ops inside on "native", "triton" or "reference"."""
    token = _backend.set(name)
    try:
        yield
    finally:
        _backend.reset(token)


def current_backend(like: torch.Tensor) -> str:
    """The back end in use. Outside `use_backend`, what "auto" gives for this device and type."""
    return _backend.get() or _automatic(like.device, like.dtype)


def choose_by_default(chooser: Callable[[torch.device, torch.dtype], str]) -> None:
    """Say how "auto" is decided. That tests the ops, which import this file, so it is handed in."""
    global _chooser
    _chooser = chooser


@functools.cache
def _automatic(device: torch.device, dtype: torch.dtype) -> str:
    return "native" if device.type == "meta" else _chooser(device, dtype)


@contextlib.contextmanager
def fixed_weights() -> Iterator[None]:
    """Differentiate networks in their inputs alone. A fused op forms all gradients at once."""
    token = _fixed.set(True)
    try:
        yield
    finally:
        _fixed.reset(token)


def weights_are_fixed() -> bool:
    return _fixed.get()


def candidates(device_type: str) -> tuple[str, ...]:
    """The back ends that "auto" tries, in order."""
    return ("native", "triton", "reference") if device_type == "cuda" else ("native", "reference")


@functools.cache
def extension() -> ModuleType:
    """The compiled module. torch is imported first, so that both share one OpenMP runtime."""
    return importlib.import_module("drdm_kernels._native")


def triton_kernels(name: str) -> ModuleType:
    return importlib.import_module(f"drdm_kernels.{name}")


def instruction_set() -> str:
    return extension().instruction_set()


def obstacle(name: str, device_type: str) -> str:
    """Why the back end cannot run on this kind of device, or "" if it can."""
    if name == "reference":
        return ""
    if device_type not in ("cpu", "cuda", "meta"):
        return f"it has no kernels for {device_type} devices"
    try:
        module = extension() if name == "native" else triton_kernels("philox")
    except ImportError as error:
        install = "pip install ." if name == "native" else 'pip install ".[triton]"'
        return f"it cannot be imported ({error}); run `{install}` in the checkout"
    if name == "native" and device_type == "cuda" and not module.CUDA:
        return "the extension was built without CUDA; reinstall with nvcc on the PATH"
    if name == "triton" and device_type == "cpu" and not module.INTERPRETED:
        return "Triton needs a GPU, or TRITON_INTERPRET=1 to be interpreted on the CPU"
    return ""
