"""The forms that the diffusion σ can take. A plain number s means s·I."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .validation import require_callable, require_count


@dataclass(frozen=True, eq=False)
class Diagonal:
    """σ = diag(fn(t, x, v)), where the result is (n, 1) or (n, d). A (d,) vector is a constant."""

    fn: Any


@dataclass(frozen=True, eq=False)
class Matrix:
    """σ is a constant (d, q) matrix, or a(t, x, v) of shape (n, d, q)."""

    a: Any


@dataclass(frozen=True, eq=False)
class Product:
    """fn(t, x, v, xi) gives σξ, (n, d), for xi of shape (n, noise_dim). σ is never formed."""

    fn: Callable[..., Tensor]
    noise_dim: int

    def __post_init__(self) -> None:
        require_callable("Product's fn", self.fn)
        require_count("noise_dim", self.noise_dim)
