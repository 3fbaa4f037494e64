"""What a user writes for an edge that is more than values or a flux."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from ...errors import InputError
from ..validation import require_function_or_number
from .flux import Flux


@dataclass(frozen=True, eq=False)
class Robin:
    """∂v/∂n + rate·v = value on the edge, with n outward.

    Args:
        rate: a number, or fn(t, x) of shape (n,). It is at least 0.
        value: a number or such a function. An elliptic problem's functions take no t.
    """

    rate: Any
    value: Any = 0.0

    def __post_init__(self) -> None:
        require_function_or_number("Robin's rate", self.rate, optional=False, least=0)
        require_function_or_number("Robin's value", self.value, optional=False)


@dataclass(frozen=True)
class Periodic:
    """Opposite faces of a Box are joined, so that v repeats."""


@dataclass(frozen=True, eq=False)
class Faces:
    """A condition for each face of a Box.

    A condition is a number or a function for v itself, or a `Flux`, a `Robin` or `Periodic`.

    Args:
        low: one condition for all low faces, or a list with one for each of the d coordinates.
        high: the same for the high faces.
    """

    low: Any
    high: Any

    def __post_init__(self) -> None:
        for side in self.low, self.high:
            for condition in _as_list(side) or [side]:
                require_condition("a condition in Faces", condition)

    def _each(self, dim: int) -> list[Any]:
        """A condition for each face, the low ones first."""
        entries = []
        for name, side in ("low", self.low), ("high", self.high):
            listed = _as_list(side) or [side] * dim
            if len(listed) != dim:
                raise InputError(f"Faces' {name} has {len(listed)} conditions, but dim = {dim}")
            entries += listed
        return entries


def _as_list(side: Any) -> list[Any] | None:
    several = isinstance(side, list | tuple) or (
        isinstance(side, Tensor | np.ndarray) and side.ndim
    )
    return list(side) if several else None


def require_condition(name: str, condition: Any) -> None:
    if isinstance(condition, type):
        raise InputError(f"{name} is a class: write {condition.__name__}(...)")
    if not isinstance(condition, Flux | Robin | Periodic):
        require_function_or_number(name, condition)
