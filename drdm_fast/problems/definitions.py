"""What a user writes down: three kinds of problem, with D = ∂t + μ·∇ + ½Tr(σσᵀ∇²)."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

from torch import Tensor

from ..errors import InputError
from .diffusion import Diagonal, Matrix, Product
from .domains import Ball, Box
from .validation import (
    constant,
    interval,
    require_callable,
    require_count,
    require_positive,
    row_vector,
)

Function = Callable[..., Tensor]


@dataclass(frozen=True)
class SplitSource:
    """The source reaction(t, x, v) + forcing(t, x). Training evaluates `forcing` once per point.

    For an elliptic problem, neither takes t.
    """

    reaction: Function
    forcing: Function

    def __call__(self, *arguments: Tensor) -> Tensor:
        parts = self.reaction(*arguments), self.forcing(*arguments[:-1])
        return parts[0].reshape(-1, 1) + parts[1].reshape(-1, 1)


@dataclass(frozen=True)
class Catalogue:
    """What a built-in problem knows about itself beyond its equation."""

    name: str
    parameters: dict[str, Any]
    paper_settings: dict[str, Any]
    curves: dict[str, Callable[[Tensor], Tensor]] = field(default_factory=dict)
    paper_start: Function | None = None


@dataclass(kw_only=True, eq=False)
class Problem:
    kind: ClassVar[str]
    dim: int
    diffusion: Any
    drift: Any = None
    exact: Function | None = None
    _catalogue: Catalogue | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        require_count("dim", self.dim)
        self.dim = int(self.dim)
        require_callable("exact", self.exact, optional=True)
        if self.drift is not None and not callable(self.drift):
            row_vector("drift", self.drift, self.dim)
        self._check_diffusion()

    def _check_diffusion(self) -> None:
        form = self.diffusion
        if isinstance(form, Diagonal):
            if not callable(form.fn):
                row_vector("Diagonal's vector", form.fn, self.dim)
        elif isinstance(form, Matrix):
            shape = (self.dim, 1) if callable(form.a) else tuple(constant("Matrix", form.a).shape)
            if len(shape) != 2 or shape[0] != self.dim or shape[1] == 0:
                raise InputError(f"the diffusion's Matrix must be ({self.dim}, q), not {shape}")
        elif not isinstance(form, Product) and (
            form is None or callable(form) or constant("diffusion", form).ndim
        ):
            raise InputError(
                "diffusion must be a number, or be wrapped in Diagonal, Matrix or Product"
            )


@dataclass(kw_only=True, eq=False)
class EvolutionProblem(Problem):
    horizon: float
    terminal: Function
    start: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive("horizon", self.horizon)
        require_callable("terminal", self.terminal)
        if not callable(self.start):
            shape = tuple(constant("start", self.start).shape)
            if len(shape) not in (1, 2) or shape[-1] != self.dim or 0 in shape:
                raise InputError(f"start must be ({self.dim},) or (k, {self.dim}), not {shape}")


@dataclass(kw_only=True, eq=False)
class ParabolicProblem(EvolutionProblem):
    """D v = source(t, x, v) + gradient_source(t, x, v, σᵀ∇v), with v(horizon, x) = terminal(x).

    Callbacks get t (n, 1), x (n, dim) and v (n, 1).

    Args:
        dim: d, the dimension of x.
        horizon: T.
        drift: μ. None, a number, a (d,) vector, or fn(t, x, v) giving (n, d) or (n, 1).
        diffusion: σ. A number, `Diagonal`, `Matrix` or `Product`.
        source: f, optional.
        gradient_source: fn(t, x, v, z) with z of shape (n, q), optional.
        terminal: g.
        start: where the answer is wanted. A point, a (k, d) set, or fn(n, generator).
        exact: fn(t, x), optional. It is used to report errors and never to train.
    """

    kind = "parabolic"
    source: Function | None = None
    gradient_source: Function | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_callable("source", self.source, optional=True)
        require_callable("gradient_source", self.gradient_source, optional=True)


@dataclass(kw_only=True, eq=False)
class ControlProblem(EvolutionProblem):
    """Minimise E[∫ running_cost(t, X, u) dt + terminal(X_T)] over feedback controls u(t, x).

    The arguments are those of `ParabolicProblem`, with u (n, control_dim) in v's place in every
    callback. `control_bounds` is (low, high): numbers or (control_dim,) vectors, possibly infinite.
    """

    kind = "control"
    control_dim: int
    running_cost: Function | None = None
    control_bounds: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("control_dim", self.control_dim)
        self.control_dim = int(self.control_dim)
        require_callable("running_cost", self.running_cost, optional=True)
        self._bounds()

    def _bounds(self) -> Tensor:
        bounds = (
            (-float("inf"), float("inf")) if self.control_bounds is None else self.control_bounds
        )
        try:
            low, high = bounds
        except (TypeError, ValueError) as error:
            raise InputError("control_bounds must be a pair (low, high)") from error
        return interval("control_bounds", low, high, self.control_dim, infinite=True)


@dataclass(kw_only=True, eq=False)
class EllipticProblem(Problem):
    """μ·∇v + ½Tr(σσᵀ∇²v) = source(x, v) in the domain, with v = boundary(x) on its edge.

    Callbacks take no t. `boundary` is None (zero), a number, or fn(x), which is also evaluated
    inside the domain and must be smooth there.
    """

    kind = "elliptic"
    domain: Ball | Box
    source: Function | None = None
    boundary: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_callable("source", self.source, optional=True)
        if isinstance(self.domain, Box):
            interval("Box's corners", self.domain.low, self.domain.high, self.dim)
        elif not isinstance(self.domain, Ball):
            raise InputError(f"domain must be a Ball or a Box, not {type(self.domain).__name__}")
        if self.boundary is not None and not callable(self.boundary):
            row_vector("boundary", self.boundary, 1)
