"""Checks the times and points at which a solution is asked for."""

from typing import Any

import torch
from torch import Tensor

from .. import ops
from ..errors import InputError
from ..model.model import Model
from ..problems.validation import as_tensor


def concrete(x: Tensor) -> Tensor:
    """The numbers of a tensor that torch.func may have wrapped. Under vmap it has more axes."""
    return torch.func.debug_unwrap(x).detach()


def is_transformed(*tensors: Tensor) -> bool:
    return any(torch.func.debug_unwrap(x) is not x for x in tensors)


def checked_arguments(model: Model, t: Any, x: Any) -> tuple[Tensor, Tensor]:
    """(n, 1) times as the solver counts them, on the model's device; and (n, d) points."""
    blueprint = model.blueprint
    like = model.approximation.scale
    if not blueprint.takes_time:
        if (t is None) == (x is None):
            raise InputError("an elliptic solution takes x alone, with no t")
        t, x = 0.0, t if x is None else x
    elif t is None or x is None:
        raise InputError("this solution takes both t and x")
    x = as_tensor("x", x, like.dtype)
    t = as_tensor("t", t, like.dtype).to(like.device)
    if x.ndim <= 1 and blueprint.dim in (1, x.numel()):
        x = x.reshape(-1, blueprint.dim)
    if x.ndim != 2 or x.shape[1] != blueprint.dim:
        raise InputError(f"x must have shape (n, {blueprint.dim}), not {tuple(x.shape)}")
    if len(x) == 1 and t.ndim and t.shape[1:] in ((), (1,)):
        x = x.expand(len(t), -1)
    if t.shape not in ((), (1,), (1, 1), (len(x),), (len(x), 1)):
        raise InputError(f"t must be a number or have shape ({len(x)},), not {tuple(t.shape)}")
    if blueprint.infinite_horizon:
        t = 0 * t.nan_to_num(0, 0, 0)
    times = concrete(t).flatten()
    for time in times[~((times >= 0) & (times <= blueprint.horizon * (1 + 1e-6)))][:1]:
        raise InputError(f"t = {float(time):g} is outside [0, {blueprint.horizon:g}]")
    if not is_transformed(x):
        for row in (~x.detach().sum(1).isfinite()).nonzero()[:1]:
            raise InputError(f"point {int(row) + 1} of x is not finite")
    if blueprint.forward:  # Rounding may take it below 0.
        t = blueprint.users_time(t)
        t = ops.with_derivatives(t.clamp(min=0), of=t)
    return t.reshape(-1, 1).expand(len(x), 1), x
