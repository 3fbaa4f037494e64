"""Which device a name means, and what to say when a user's function does not work on it."""

import contextlib
import contextvars
import os
from collections.abc import Callable, Iterator

import torch

from .errors import DeviceError, InputError

CPU = torch.device("cpu")
_default_was_a_gpu = contextvars.ContextVar("drdm_default_was_a_gpu", default=False)


def choose_device(name: str) -> torch.device:
    """The device that a name means on this rank. For "auto" it is a GPU if there is one."""
    try:
        device = torch.device(
            ("cuda" if torch.cuda.is_available() else "cpu") if name == "auto" else name
        )
    except RuntimeError as error:
        raise InputError(f"unknown device {name!r}; use cpu, cuda, cuda:N or auto") from error
    if device.type == "cpu":
        return CPU
    if device.type != "cuda":
        raise InputError(f"device {name!r} is not supported; use cpu, cuda, cuda:N or auto")
    count = torch.cuda.device_count()
    index = device.index
    if index is None:
        # A scheduler such as Slurm may show each rank its own GPU alone. Ranks that do end up on
        # the same one find that out when they meet.
        index = int(os.environ.get("LOCAL_RANK", 0)) % max(1, count)
    if index >= count:
        raise InputError(f"device cuda:{index} is not available: PyTorch sees {count} GPUs")
    return torch.device("cuda", index)


@contextlib.contextmanager
def cpu_by_default() -> Iterator[None]:
    """Suspend a caller's torch.set_default_device. The package names every device but the CPU."""
    if torch.get_default_device() == CPU:
        yield
        return
    token = _default_was_a_gpu.set(True)
    try:
        with CPU:
            yield
    finally:
        _default_was_a_gpu.reset(token)


@contextlib.contextmanager
def default_dtype(dtype: torch.dtype) -> Iterator[None]:
    """Let tensors that name no type, ours and those of a user's functions, have the run's."""
    previous = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(previous)


def callers_default(device: torch.device) -> contextlib.AbstractContextManager[object]:
    """Around a user's function, which may count on the default that `cpu_by_default` suspended."""
    return device if _default_was_a_gpu.get() else contextlib.nullcontext()


def wrong_device(name: str, device: torch.device, symptom: str) -> DeviceError:
    """The error for a user's function that would work on the other kind of device."""
    if device.type == "cpu":
        return DeviceError(
            f'{name} holds data on a GPU, so it needs device="cuda", or .to(x.device) on what it'
            f" holds. On the CPU it {symptom}"
        )
    return DeviceError(
        f"{name} works on the CPU only: on {device} it {symptom}. For the GPU, write it with torch"
        ' and not NumPy, and move the tensors and modules that it uses with .to("cuda") or'
        " .to(x.device)"
    )


def blame_device(
    name: str, error: Exception, device: torch.device, on_cpu: Callable[[], object]
) -> None:
    """Raise DeviceError if the device is why a user's function raised `error`.

    On a GPU, `on_cpu` repeats the call on the CPU. The other way round the error's own words must
    do, since a run on the CPU never starts a GPU.
    """
    if isinstance(error, DeviceError):
        raise error
    if device.type == "cuda":
        try:
            on_cpu()
        except Exception:  # It is at fault on any device, and the caller reports that.
            return
    elif not ("cuda" in str(error).lower() and torch.cuda.is_available()):
        return
    symptom = f"raised {type(error).__name__}: {str(error).rstrip('.')}"
    raise wrong_device(name, device, symptom) from error
