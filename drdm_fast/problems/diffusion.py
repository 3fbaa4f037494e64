"""The forms that the diffusion σ can take. A plain number s means s·I."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .validation import require_callable, require_count


@dataclass(frozen=True, eq=False)
class Diagonal:
    """σ is a diagonal matrix.

    Args:
        fn: its entries. It is a (d,) vector, or fn(t, x) or fn(t, x, v) of shape (n, d) or (n, 1).
    """

    fn: Any


@dataclass(frozen=True, eq=False)
class Matrix:
    """σ is a full matrix, with a column for each of q noises.

    Args:
        a: a constant (d, q) matrix, or a(t, x) or a(t, x, v) of shape (n, d, q).
    """

    a: Any


@dataclass(frozen=True, eq=False)
class Product:
    """σ is given by its product with the noise, and is never formed.

    Args:
        fn: fn(t, x, v, xi) gives σξ of shape (n, d), for xi of shape (n, noise_dim).
        noise_dim: the columns of σ.
    """

    fn: Callable[..., Tensor]
    noise_dim: int

    def __post_init__(self) -> None:
        require_callable("Product's fn", self.fn)
        require_count("noise_dim", self.noise_dim)
