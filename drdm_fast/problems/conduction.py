"""Conduction: the operator ∇·(k∇v)/c, and the drift and the diffusion that it amounts to."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError
from .callbacks import Binder, Callback
from .diffusion import Diagonal
from .results import SCALAR, Results, Shapes, vector_shapes
from .signatures import Taking, apply, read_signature, read_with_value
from .validation import require_function_or_number, row_vector

Named = dict[str, Tensor]


@dataclass(frozen=True, eq=False)
class Conductivity:
    """As a problem's `diffusion`, it puts ∇·(k∇v)/capacity in the place of ½Tr(σσᵀ∇²v).

    In up to three dimensions both may jump, and the flux k·∂v/∂n is conserved there.

    Args:
        k: a number, fn(t, x) or fn(t, x, v) of shape (n,). An elliptic problem's takes no t.
        capacity: a positive number, or a function of the same arguments.
    """

    k: Any
    capacity: Any = 1.0

    def __post_init__(self) -> None:
        require_function_or_number("Conductivity's k", self.k, optional=False, least=0)
        require_function_or_number("Conductivity's capacity", self.capacity, optional=False)
        if not callable(self.capacity) and not float(self.capacity) > 0:
            raise InputError(f"Conductivity's capacity must be positive, not {self.capacity}")


class _Part:
    """A user's number or function, inside a callback of ours that guards its arguments."""

    def __init__(self, name: str, given: Any, offered: list[str], shapes: Shapes = SCALAR) -> None:
        self._given = given
        self._results = Results(name, shapes)
        self._call = read_with_value(name, given, offered) if callable(given) else None
        self.names = set(self._call.names if self._call else ())

    def __call__(self, named: Named) -> Tensor:
        x = named["x"]
        if self._call is None:
            return x.new_tensor(self._given).reshape(1, -1).expand(len(x), -1)
        return self._results.read(apply(self._given, self._call, named), len(x), x.dtype, x.device)


class Conduction:
    """A `Conductivity` on a device.

    Attributes:
        k, capacity, velocity: callbacks of t, x and v. The last is any drift of the problem's own.
        reads_value: k or the capacity takes v.
    """

    def __init__(self, form: Conductivity, drift: Any, gradient: Any, binder: Binder) -> None:
        dim = binder.like.shape[1]
        self._form = form
        self._gradient = gradient
        self._place = ["t", "x"] if binder.finite_horizon else ["x"]
        self._names = [*self._place, "u" if binder.control_dim else "v"]
        self._k = _Part("Conductivity's k", form.k, self._place)
        self._capacity = _Part("Conductivity's capacity", form.capacity, self._place)
        self.reads_value = "v" in self._k.names | self._capacity.names
        if self.reads_value and binder.control_dim:
            raise InputError("with a control, a Conductivity can read only t and x")
        self._drift = None
        if drift is not None:
            given = drift if callable(drift) else row_vector("drift", drift, dim).tolist()
            self._drift = _Part("drift", given, self._names, vector_shapes(dim))

        def bound(name: str, body: Any, shapes: Shapes = SCALAR) -> Callback:
            return binder.bind(name, Taking(self._names, body), "txa", shapes)

        self.k = bound("Conductivity's k", self._checked_k)
        self.capacity = bound("Conductivity's capacity", self._checked_capacity)
        self.velocity = None
        if self._drift is not None:
            self.velocity = bound("drift", self._drift, vector_shapes(dim))

    @property
    def varies(self) -> bool:
        return callable(self._form.k)

    @property
    def has_gradient_source(self) -> bool:
        """Whether the problem has one of its own."""
        return self._gradient is not None

    def _checked_k(self, named: Named) -> Tensor:
        k = self._k(named)
        if "v" in self._k.names:  # An iterate may pass a little beyond the range of v.
            return k.clamp(min=0)
        for wrong in k[k < 0][:1].tolist():
            raise InputError(f"Conductivity's k must not be negative, but is {wrong:.4g}")
        return k

    def _checked_capacity(self, named: Named) -> Tensor:
        capacity = self._capacity(named)
        for wrong in capacity[capacity <= 0][:1].tolist():
            raise InputError(f"Conductivity's capacity must be positive, but is {wrong:.4g}")
        return capacity

    def _slope(self, named: Named, name: str) -> Tensor:
        """The derivative of k in one argument."""
        again = torch.is_grad_enabled() and any(each.requires_grad for each in named.values())
        with torch.enable_grad():
            own = named[name] + 0  # a node of its own, since v may have been computed from x
            own = own if own.requires_grad else own.requires_grad_()
            k = self._k(named | {name: own})
            if not k.requires_grad:
                return torch.zeros_like(own)
            return torch.autograd.grad(k.sum(), own, create_graph=again, materialize_grads=True)[0]

    def _sigma(self, named: Named) -> Tensor:
        return (2 * self._checked_k(named) / self._checked_capacity(named)).sqrt()

    def _whole_drift(self, named: Named) -> Tensor:
        drift = self._slope(named, "x") / self._capacity(named)
        return drift if self._drift is None else drift + self._drift(named)

    def _whole_gradient_source(self, named: Named) -> Tensor:
        """−∂k/∂v·|∇v|²/c, in terms of z = σ∇v."""
        squares = named["z"].square().sum(1, keepdim=True)
        term = -self._slope(named, "v") * squares / (2 * self._k(named).clamp(min=1e-30))
        if self._gradient is None:
            return term
        call = read_signature("gradient_source", self._gradient, [*self._names, "z"])
        return term + apply(self._gradient, call, named).reshape(-1, 1)

    def as_diffusion(self) -> tuple[Any, Diagonal, Any]:
        """The drift, the diffusion and the gradient source of the same equation, for a smooth k."""
        form = self._form
        drift = None if self._drift is None else Taking(self._names, self._drift)
        if self.varies:
            drift = Taking(self._names, self._whole_drift)
        gradient = self._gradient
        if "v" in self._k.names:
            gradient = Taking([*self._names, "z"], self._whole_gradient_source)
        if not (self.varies or callable(form.capacity)):
            return drift, Diagonal((2 * float(form.k) / float(form.capacity)) ** 0.5), gradient
        return drift, Diagonal(Taking(self._names, self._sigma)), gradient
