"""Turns the `backend` setting into the back end that runs."""

import warnings

import torch

from ..errors import InputError, TrainingError
from .backend import candidates, choose_by_default, obstacle
from .selfcheck import mismatches


def select_backend(
    requested: str, device: torch.device, dtype: torch.dtype, stored: bool = False
) -> str:
    """The first usable back end for "auto", with a warning for each that is passed over.

    A back end asked for by name is returned or is an error, unless the name is a `stored` run's,
    which may have been on another machine.
    """
    names = candidates(device.type)
    if requested != "auto":
        names = tuple(dict.fromkeys([requested, *(names if stored else ())]))
    for name in names:
        reason = obstacle(name, device.type)
        if not reason and name == "triton" and dtype == torch.float64:
            reason = "its kernels compute in float32"
        wrong = () if reason or name == "reference" else mismatches(name, device)
        if not reason and not wrong:
            return name
        message = f"backend {name!r} cannot be used on {device}: {reason or '; '.join(wrong)}"
        if requested != "auto" and not stored:
            raise (TrainingError if wrong else InputError)(message)
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    raise AssertionError("the reference back end runs everywhere")


choose_by_default(lambda device, dtype: select_backend("auto", device, dtype))
