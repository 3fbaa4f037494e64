"""Checks a problem's `boundary` against its domain, and makes the `Edge` that serves it."""

from typing import Any

import torch

from ...errors import InputError
from ..callbacks import Binder
from ..domains import BoxRegion, Region
from ..domains.torus import TorusRegion
from .dirichlet import Dirichlet
from .edge import Edge
from .flux import Flux, Reflection
from .mixed import Function, Mixed
from .radiation import Linearised
from .robin import Faces, Periodic, Robin, require_condition

_FLUX = "Flux's derivative"


def conditions_of(boundary: Any, region: Region, dim: int) -> list[Any]:
    """One for each of the region's faces."""
    if not isinstance(boundary, Faces):
        require_condition("boundary", boundary)
    if not isinstance(boundary, Faces | Periodic):
        return [boundary] * region.faces
    if not isinstance(region, BoxRegion):
        raise InputError(f"{type(boundary).__name__} needs a Box as the domain")
    by_face = boundary._each(dim) if isinstance(boundary, Faces) else [boundary] * region.faces
    for axis, finite in enumerate(region.corners.isfinite().all(0).tolist()):
        low, high = (isinstance(by_face[k], Periodic) for k in (axis, axis + dim))
        if low != high:
            raise InputError(
                f"the {'low' if low else 'high'} face of x{axis + 1} is Periodic, so the opposite"
                " one must be Periodic too"
            )
        if low and not finite:
            raise InputError(f"x{axis + 1} is Periodic, so the Box must be finite along it")
    return by_face


def _bind_mixed(region: Region, conditions: list[Any], binder: Binder) -> Mixed:
    constants = [[0.0] * len(conditions) for _ in range(2)]  # g, and k
    functions: dict[tuple[int, bool], tuple[str, Any, list[int]]] = {}
    for face, condition in enumerate(conditions):
        parts = [("boundary", condition or 0.0)]
        if isinstance(condition, Robin):
            parts = [("Robin's value", condition.value), ("Robin's rate", condition.rate)]
        elif isinstance(condition, Flux | Periodic):
            parts = [(_FLUX, getattr(condition, "derivative", 0.0))]
        for is_rate, (name, part) in enumerate(parts):
            if callable(part):
                functions.setdefault((id(part), bool(is_rate)), (name, part, []))[2].append(face)
            else:
                constants[is_rate][face] = float(part)
    like = binder.like
    numbers = torch.arange(len(conditions))
    bound = []
    for (_, of_rate), (name, fn, faces) in functions.items():
        mask = torch.isin(numbers, torch.tensor(faces)).to(like.device)
        if name == _FLUX and binder.takes_value(name, fn):
            flux = binder.bind(name, fn, "txv")
            bound += [Function(mask, each, Linearised(flux, each)) for each in (False, True)]
        else:
            bound.append(Function(mask, of_rate, binder.data(name, fn, "tx")))
    fixed = [not isinstance(condition, Robin | Flux | Periodic) for condition in conditions]
    levels, rates = like.new_tensor(constants)
    given = torch.tensor(fixed, device=like.device)
    return Mixed(region, 0.0, fixed=given, rates=rates, levels=levels, functions=bound)


def bind_edge(region: Region, boundary: Any, binder: Binder) -> Edge:
    """`region` is on the CPU in float64. The edge's own is on the run's device."""
    dim = binder.like.shape[1]
    radiates = isinstance(boundary, Flux) and binder.takes_value(_FLUX, boundary.derivative)
    if radiates or isinstance(boundary, Faces | Periodic | Robin):
        conditions = conditions_of(boundary, region, dim)
        if any(wraps := [isinstance(each, Periodic) for each in conditions[:dim]]):
            region = TorusRegion.of(region, wraps)
        return _bind_mixed(region.to(binder.like), conditions, binder)
    flux = isinstance(boundary, Flux)
    data = boundary.derivative if flux else 0.0 if boundary is None else boundary
    data = binder.data("boundary", data, "tx") if callable(data) else float(data)
    return (Reflection if flux else Dirichlet)(region.to(binder.like), data)
