"""Checks on the constants that define a problem."""

import math
import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError


def require_count(name: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise InputError(f"{name} must be a positive integer, not {value!r}")


def require_positive(name: str, value: Any) -> None:
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not 0 < float(value) < math.inf
    ):
        raise InputError(f"{name} must be a positive number, not {value!r}")


def as_number(value: Any) -> Any:
    """A tensor that holds one number as that number, and anything else as it is."""
    return value.item() if isinstance(value, Tensor) and value.numel() == 1 else value


def require_callable(name: str, value: Any, optional: bool = False) -> None:
    if not callable(value) and not (optional and value is None):
        raise InputError(f"{name} must be a function, not {type(value).__name__}")


def require_function_or_number(
    name: str, value: Any, optional: bool = True, least: float = -math.inf, most: float = math.inf
) -> None:
    if callable(value) or (optional and value is None):
        return
    number = float(row_vector(name, value, 1))
    if not least <= number <= most:
        limits = "not be negative" if most == math.inf else f"be a chance from {least} to {most}"
        raise InputError(f"{name} must {limits}, but is {number:g}")


def as_tensor(name: str, value: Any, dtype: torch.dtype = torch.float64) -> Tensor:
    """A number, list, array or tensor as a real tensor. A tensor keeps its device and graph."""
    try:
        tensor = (
            value if isinstance(value, Tensor) else torch.from_numpy(np.array(value, order="C"))
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers in a tensor, an array or a list") from error
    if tensor.is_complex():
        raise InputError(f"{name} must be real, not complex")
    return tensor.to(dtype)


def constant(name: str, value: Any, infinite: bool = False) -> Tensor:
    """A problem's constant, in float64 on the CPU."""
    tensor = as_tensor(name, value).detach().cpu()
    if tensor.isnan().any() or (tensor.isinf().any() and not infinite):
        raise InputError(f"{name} must be finite")
    return tensor


def row_vector(name: str, value: Any, size: int, infinite: bool = False) -> Tensor:
    """A number as (1, 1), or a vector as (1, size)."""
    tensor = constant(name, value, infinite)
    if tensor.shape not in ((), (1,), (size,), (1, size)):
        raise InputError(
            f"{name} must be a number or have shape ({size},), not {tuple(tensor.shape)}"
        )
    return tensor.reshape(1, -1)


def interval(
    name: str, low: Any, high: Any, size: int, infinite: bool = False, flat: bool = False
) -> Tensor:
    """The (2, size) lower and upper corners of a box. A `flat` one may have sides of length 0."""
    corners = torch.cat([row_vector(name, x, size, infinite).expand(1, size) for x in (low, high)])
    level = flat & (corners[0] == corners[1]) & corners[0].isfinite()
    if not ((corners[0] < corners[1]) | level).all():
        raise InputError(f"{name} must be in the order (low, high), with low < high everywhere")
    return corners
