"""The part of a lattice whose values at t = 0 do not feel its ends."""

import torch
from torch import Tensor

from ...paths.guide import StandIn
from ...problems.domains import TorusRegion
from ...problems.equation import Equation
from .level import Level

# A lattice ends about six standard deviations from the starts. This share of the way leaves three.
_SHARE = 0.45
_LEVEL = 1e-4  # of v̂'s scale: a smaller change toward an end shows that v is level there anyway
_SILENT = 1e-4  # of a coordinate's mean variance, below which it has none


def _is_closed(equation: Equation, x: Tensor, axis: int, side: int) -> bool:
    """Whether no path passes the low (0) or high (1) end of an axis. x is (*lattice.shape, d)."""
    face = x.select(axis, -side).reshape(-1, equation.dim).to(equation.dtype)
    if (region := equation.region) is not None:
        rounding = 8 * torch.finfo(face.dtype).eps * x.abs().max()
        wraps = isinstance(region, TorusRegion) and bool(region.wraps[axis])
        if wraps or (region.distance(face) <= rounding).all():
            return True
    if (poles := equation.singular.poles) is not None and poles.signs[0, axis] == 1 - 2 * side:
        return True
    if equation.control_dim or equation.jumps or equation.events or equation.source.needs_gradient:
        return False
    middle = x.select(axis, x.shape[axis] // 2).reshape(face.shape).to(face)
    y = equation.confine(torch.cat([face, middle]))
    t = equation.full(len(y), equation.horizon / 2 * equation.finite_horizon)
    a = StandIn(equation).argument(t, y)
    here, usual = equation.dynamics.diffusion.variances(t, y, a).expand_as(y)[:, axis].chunk(2)
    drift = equation.dynamics.drift(t, y, a)
    outward = 0 * here if drift is None else (2 * side - 1) * drift.expand_as(y)[: len(face), axis]
    return bool((here <= _SILENT * usual.mean()).all() and (outward <= 0).all())


def inner_box(equation: Equation, level: Level, starts: Tensor, scale: float) -> Tensor:
    """(2, d), as `Table.inner`."""
    lattice = level.lattice
    ends = torch.stack([lattice.low, lattice.high])
    inner = torch.stack(starts.double().aminmax(dim=0)).lerp(ends, _SHARE)
    x = lattice.x.view(*lattice.shape, -1)
    for number, axis in enumerate(lattice.axes):
        values = level.values.movedim(1 + number, 0)
        for side, outer in enumerate(
            (axis.nodes <= inner[0, number], axis.nodes >= inner[1, number])
        ):
            changes = (values[outer] - values[-side]).abs()
            is_level = len(changes) > 1 and changes.max() < _LEVEL * scale
            if is_level or _is_closed(equation, x, number, side):
                inner[side, number] = ends[side, number]
    return inner
