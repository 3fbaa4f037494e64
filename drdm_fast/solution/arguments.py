"""Checks the times and points at which a solution is asked for."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import ops
from ..errors import InputError
from ..model.model import Model
from ..problems.validation import as_tensor
from ..tables.frames import is_frame, read_frame


def concrete(x: Tensor) -> Tensor:
    """The numbers of a tensor that torch.func may have wrapped. Under vmap it has more axes."""
    return torch.func.debug_unwrap(x).detach()


def is_transformed(*tensors: Tensor) -> bool:
    return any(torch.func.debug_unwrap(x) is not x for x in tensors)


class Arguments(NamedTuple):
    """What was asked for, as rows.

    Attributes:
        t: (n, 1), as the solver counts it, on the model's device.
        x: (n, d).
        shape: that of the points as they were given, without their coordinates.
        numpy: whether they were a NumPy array.
    """

    t: Tensor
    x: Tensor
    shape: tuple[int, ...]
    numpy: bool

    def returned(self, result: Tensor, shaped: bool = True) -> Any:
        """A result in the form of the points. If it is `shaped`, it has a row for each."""
        result = result.reshape(*self.shape, *result.shape[1:]) if shaped else result
        return result.cpu().numpy() if self.numpy else result.to(self.x.device)


def _is_meshgrid(x: Any, dim: int) -> bool:
    """Whether it is an array for each coordinate, as `meshgrid` returns them."""
    if not isinstance(x, tuple | list) or len(x) != dim or dim == 1:
        return False
    grids = all(getattr(each, "ndim", 0) >= 2 and each.shape == x[0].shape for each in x)
    return grids and (isinstance(x, tuple) or x[0].shape[-1] != dim)


def _as_rows(t: Tensor, x: Tensor, dim: int) -> tuple[Tensor, Tensor, tuple[int, ...]]:
    """(n, 1) times and (n, d) points, with the shape to which the two broadcast."""
    if x.ndim <= 1 and dim in (1, x.numel()):
        x = x.reshape(-1, dim)
    elif dim == 1 and x.shape[-1] != 1:
        x = x[..., None]
    if x.ndim < 2 or x.shape[-1] != dim:
        raise InputError(f"x must have shape (n, {dim}) or (..., {dim}), not {tuple(x.shape)}")
    given = tuple(t.shape)
    if t.ndim == x.ndim and t.shape[-1] == 1:  # a column, as callbacks get it
        t = t[..., 0]
    pairs = zip(reversed(t.shape), reversed(x.shape[:-1]), strict=False)
    if any(a != b and 1 not in (a, b) for a, b in pairs):
        raise InputError(f"t must be a number or have shape {tuple(x.shape[:-1])}, not {given}")
    t, x = torch.broadcast_tensors(t[..., None], x)
    return t[..., :1].reshape(-1, 1), x.reshape(-1, dim), tuple(x.shape[:-1])


def read_arguments(dim: int, takes_time: bool, t: Any, x: Any, dtype: torch.dtype) -> Arguments:
    """With t still as the user counts it, and on the device of x."""
    if x is None and (is_frame(t) or not takes_time):
        t, x = None, t
    if framed := is_frame(x):
        x, column = read_frame("x", x, dim)
        if column is not None and t is not None:
            raise InputError("x has a column that gives the time, and so does t: leave one out")
        t = t if column is None else column
    if not takes_time:
        if t is not None or x is None:
            raise InputError("an elliptic solution takes x alone, with no t")
        t = 0.0
    elif t is None or x is None:
        raise InputError("this solution takes both t and x")
    if _is_meshgrid(x, dim):
        x = torch.stack(list(x), -1) if isinstance(x[0], Tensor) else np.stack(x, -1)
    numpy = hasattr(x, "__array__") and not isinstance(x, Tensor | np.generic)
    x = as_tensor("x", x, dtype)
    t = as_tensor("t", t, dtype)
    numpy &= not (framed or t.requires_grad or is_transformed(t))
    t, x, shape = _as_rows(t.to(x.device), x, dim)
    if not is_transformed(x):
        for row in (~x.detach().sum(1).isfinite()).nonzero()[:1]:
            raise InputError(f"point {int(row) + 1} of x is not finite")
    return Arguments(t, x, shape, numpy)


def checked_arguments(model: Model, t: Any, x: Any) -> Arguments:
    blueprint = model.blueprint
    like = model.approximation.scale
    t, x, shape, numpy = read_arguments(blueprint.dim, blueprint.takes_time, t, x, like.dtype)
    t = t.to(like.device)
    if blueprint.infinite_horizon:
        t = 0 * t.nan_to_num(0, 0, 0)
    times = concrete(t).flatten()
    for time in times[~((times >= 0) & (times <= blueprint.horizon * (1 + 1e-6)))][:1]:
        raise InputError(f"t = {float(time):g} is outside [0, {blueprint.horizon:g}]")
    if blueprint.forward:  # Rounding may take it below 0.
        t = blueprint.users_time(t)
        t = ops.with_derivatives(t.clamp(min=0), of=t)
    return Arguments(t, x, shape, numpy)
