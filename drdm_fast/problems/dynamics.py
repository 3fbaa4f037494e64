"""The drift μ and the diffusion σ, as functions of (t, x, a). `a` is the value or the control."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .. import ops
from .callbacks import Binder, Callback
from .diffusion import Diagonal, Matrix, Product
from .domains.base import Spread
from .results import state_shapes, vector_shapes
from .validation import constant, row_vector

Coefficient = Callback | Tensor
Shock = tuple[Tensor, ops.Key | None]


def _at(coefficient: Coefficient, *arguments: Tensor) -> Tensor:
    return coefficient if isinstance(coefficient, Tensor) else coefficient(*arguments)


def _following(given: Any, checked: Tensor, binder: Binder) -> Tensor:
    """A checked constant on the run's device. If it is tracked, autograd leads back to the given
    tensor."""
    tracked = binder.tracked and isinstance(given, Tensor)
    return (given.reshape(checked.shape) if tracked else checked).to(binder.like)


def _triangular(rows: Tensor) -> Tensor:
    """From σ's (d, n, q) rows, the columns of a Cholesky factor of σσᵀ, which may be singular."""
    rest = torch.einsum("anq,bnq->nab", rows, rows)
    columns = []
    floors = 1e-12 * rest.diagonal(dim1=1, dim2=2)
    for a in range(len(rows)):
        positive = rest[:, a, a, None] > floors[:, a, None]
        column = rest[:, a] * torch.where(positive, rest[:, a, a, None], 1).rsqrt() * positive
        rest = rest - column[:, :, None] * column[:, None]
        columns.append(column)
    return torch.stack(columns)


@dataclass
class Diffusion:
    """A diagonal σ, (n or 1, d or 1). Its subclasses mix the noise's coordinates."""

    sigma: Coefficient
    noise_dim: int
    diagonal = True

    @property
    def reads_argument(self) -> bool:
        return isinstance(self.sigma, Callback) and self.sigma.reads_argument

    def __call__(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return _at(self.sigma, t, x, a)

    def times(self, t: Tensor, x: Tensor, a: Tensor, xi: Tensor) -> Tensor:
        """σξ."""
        return self(t, x, a) * xi

    def transposed(self, t: Tensor, x: Tensor, a: Tensor, p: Tensor) -> Tensor:
        """σᵀp, of shape (n, q)."""
        return self(t, x, a) * p

    def variances(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        """The diagonal of σσᵀ."""
        return self(t, x, a).square()

    def columns(self, t: Tensor, x: Tensor, a: Tensor, dtype: torch.dtype) -> Tensor:
        """(k, n, d): σ's columns, or d with the same σσᵀ if it has more. None of them is all 0."""
        n, d = x.shape
        q = self.noise_dim
        units = torch.eye(min(q, d)).to(x)
        if self.diagonal:
            columns = units[:, None] * self(t, x, a).expand(n, d)
        else:
            many = (part.repeat(len(units), 1) for part in (t, x, a))
            product = self.times if q <= d else self.transposed
            columns = product(*many, units.repeat_interleave(n, 0)).view(len(units), n, -1)  # type: ignore[call-arg]
            columns = columns if q <= d else _triangular(columns.double())
        used = columns.flatten(1).any(1) | a.requires_grad  # A column of 0 may still have a slope.
        return columns.to(dtype) if used.all() else columns[used].to(dtype)

    def shock(self, t: Tensor, x: Tensor, a: Tensor, noise: ops.Key | Tensor) -> Shock:
        """The `diffusion` and `key` of ops.perturb: a diagonal and the key, or σξ and None."""
        if isinstance(noise, Tensor):
            return self.times(t, x, a, noise), None
        if self.diagonal:
            return self(t, x, a), noise
        return self.times(t, x, a, ops.noise(x, self.noise_dim, noise)), None

    def spread(self, t: Tensor, x: Tensor, a: Tensor) -> Spread:
        return Spread(
            lambda p: self.transposed(t, x, a, p).square().sum(1, keepdim=True),
            lambda: self.variances(t, x, a),
        )


class _Dense(Diffusion):
    diagonal = False

    def times(self, t: Tensor, x: Tensor, a: Tensor, xi: Tensor) -> Tensor:
        return self._apply(self(t, x, a), xi)

    @staticmethod
    def _apply(sigma: Tensor, xi: Tensor) -> Tensor:
        return xi @ sigma.T if sigma.ndim == 2 else (sigma @ xi[..., None])[..., 0]

    def transposed(self, t: Tensor, x: Tensor, a: Tensor, p: Tensor) -> Tensor:
        return (p[:, None] @ self(t, x, a))[:, 0]

    def variances(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return self(t, x, a).square().sum(-1).view(-1, x.shape[1])

    def shock(self, t: Tensor, x: Tensor, a: Tensor, noise: ops.Key | Tensor) -> Shock:
        sigma = self(t, x, a)
        self.noise_dim = sigma.shape[-1]  # A function shows it only when it is called.
        xi = noise if isinstance(noise, Tensor) else ops.noise(x, self.noise_dim, noise)
        return self._apply(sigma, xi), None


class _Implicit(Diffusion):
    diagonal = False

    def times(self, t: Tensor, x: Tensor, a: Tensor, xi: Tensor) -> Tensor:
        return _at(self.sigma, t, x, a, xi)

    def transposed(self, t: Tensor, x: Tensor, a: Tensor, p: Tensor) -> Tensor:
        differentiable = torch.is_grad_enabled()
        with torch.enable_grad():  # σξ is linear in ξ, so its pullback is σᵀ.
            xi = x.new_zeros((len(x), self.noise_dim), requires_grad=True)
            along = (self.times(t, x, a, xi) * p).sum()
            return torch.autograd.grad(along, xi, create_graph=differentiable)[0]

    def variances(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        axes = torch.eye(self.noise_dim, device=x.device, dtype=x.dtype)
        squares = (self.times(t, x, a, axis.repeat(len(x), 1)).square() for axis in axes)
        return sum(squares, torch.zeros_like(x))


class Dynamics:
    def __init__(self, drift: Any, diffusion: Any, binder: Binder, points: Callable[[], Tensor]):
        """`points` gives a few valid points, at which a bare function shows its shape."""
        self._binder = binder
        self._box: Tensor | None = None
        self._dim = binder.like.shape[1]
        self._drift = None if drift is None else self._field("drift", drift)
        self.diffusion = self._diffusion(self._explicit(diffusion, points))
        self.callbacks = [c for c in (self._drift, self.diffusion.sigma) if isinstance(c, Callback)]
        self.has_drift = drift is not None
        self.constant = not self.callbacks

    @property
    def reads_argument(self) -> bool:
        return any(callback.reads_argument for callback in self.callbacks)

    @property
    def reads_time(self) -> bool:
        return any("t" not in callback.unread for callback in self.callbacks)

    @property
    def reads_point(self) -> bool:
        return any("x" not in callback.unread for callback in self.callbacks)

    @property
    def drift_reads_point(self) -> bool:
        return isinstance(self._drift, Callback) and "x" not in self._drift.unread

    def brownian(self, level: float) -> "Dynamics":
        """No drift, and σ = level·I."""
        return Dynamics(None, level, self._binder, lambda: self._binder.like)

    def drift(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor | None:
        x = x if self._box is None else ops.clip(x, *self._box)
        return None if self._drift is None else _at(self._drift, t, x, a)

    def within(self, box: Tensor) -> "Dynamics":
        """A copy that calls the drift only between these (2, d) corners."""
        held = copy.copy(self)
        held._box = box
        return held

    def _field(self, name: str, value: Any) -> Coefficient:
        if callable(value):
            return self._binder.bind(name, value, "txa", vector_shapes(self._dim))
        return _following(value, row_vector(name, value, self._dim), self._binder)

    def _explicit(self, form: Any, points: Callable[[], Tensor]) -> Diagonal | Matrix | Product:
        if isinstance(form, Diagonal | Matrix | Product):
            return form
        if not callable(form):
            return Matrix(form) if constant("diffusion", form).ndim == 2 else Diagonal(form)
        x = points()
        shapes = (*vector_shapes(self._dim), (self._dim, -1))
        t = x.new_zeros(len(x), 1)
        a = x.new_zeros(len(x), self._binder.control_dim or 1)
        sigma = self._binder.bind("diffusion", form, "txa", shapes)(t, x, a)
        return Matrix(form) if sigma.ndim == 3 else Diagonal(form)

    def _diffusion(self, form: Diagonal | Matrix | Product) -> Diffusion:
        bind = self._binder.bind
        dim = self._dim
        if isinstance(form, Diagonal):
            return Diffusion(self._field("diffusion", form.fn), dim)
        if isinstance(form, Product):
            shapes = state_shapes(dim)
            return _Implicit(bind("diffusion", form.fn, [*"txa", "xi"], shapes), form.noise_dim)
        if callable(form.a):
            return _Dense(bind("diffusion", form.a, "txa", ((dim, -1),)), 0)
        matrix = _following(form.a, constant("diffusion", form.a), self._binder)
        return _Dense(matrix, matrix.shape[1])
