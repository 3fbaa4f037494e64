"""A problem of any kind, on a device, in the one form that the solver uses: D v = f(t, x, a).

`a` is the value v, or the control u. For a control problem f is minus the running cost.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .. import ops
from ..errors import InputError
from .callbacks import Callback, Inspection
from .definitions import (
    ControlProblem,
    EllipticProblem,
    EvolutionProblem,
    Function,
    ParabolicProblem,
    Problem,
    SplitSource,
)
from .diffusion import Diagonal, Matrix, Product
from .region import Region
from .validation import constant, row_vector

_SCALAR = ((), (1,))


class Equation:
    def __init__(
        self, problem: Problem, device: torch.device, dtype: torch.dtype, paper_start: bool = False
    ) -> None:
        self.problem, self.kind, self.dim = problem, problem.kind, problem.dim
        self.device, self.dtype = device, dtype
        self._inspection = Inspection()
        self._txa = ("t", "x", "u" if self.kind == "control" else "v")
        self._bind_dynamics(problem)
        self._bind_sources(problem)
        self.exact = self._bind("exact", problem.exact, ("t", "x"))
        self.horizon, self.control_dim = 1.0, 0
        self.region: Region | None = None
        self.boundary: Callback | None = None
        if isinstance(problem, EvolutionProblem):
            self.horizon = float(problem.horizon)
            self._terminal = self._bind("terminal", problem.terminal, ("x",))
            catalogue = problem._catalogue
            start = catalogue.paper_start if paper_start and catalogue else problem.start
            self._start: Any = start if callable(start) else self._place(constant("start", start))
        if isinstance(problem, ControlProblem):
            self.control_dim, self.bounds = problem.control_dim, self._place(problem._bounds())
        if isinstance(problem, EllipticProblem):
            self.region = Region.of(problem.domain, self.dim).to(device, dtype)
            if callable(problem.boundary):
                self.boundary = self._bind("boundary", problem.boundary, ("x",))

    def _place(self, tensor: Tensor) -> Tensor:
        return tensor.to(self.device, self.dtype)

    def _bind(
        self, name: str, fn: Function | None, parameters: tuple[str, ...], shapes: Any = _SCALAR
    ) -> Callback | None:
        if fn is None:
            return None
        return Callback(name, fn, parameters, shapes, self._inspection, self.kind == "elliptic")

    def _field(self, name: str, value: Any) -> Callback | Tensor | None:
        """A drift or a diagonal: a checked function, or a (1, 1) or (1, d) constant."""
        if value is None or callable(value):
            return self._bind(name, value, self._txa, ((self.dim,), (1,)))
        return self._place(row_vector(name, value, self.dim))

    def _bind_dynamics(self, problem: Problem) -> None:
        self._drift = self._field("drift", problem.drift)
        form = problem.diffusion
        self._sigma: Any
        if isinstance(form, Product):
            self._sigma = self._bind("diffusion", form.fn, (*self._txa, "xi"), ((self.dim,),))
        elif isinstance(form, Matrix) and callable(form.a):
            self._sigma = self._bind("diffusion", form.a, self._txa, ((self.dim, -1),))
        elif isinstance(form, Matrix):
            self._sigma = self._place(constant("diffusion", form.a))
        else:
            self._sigma = self._field("diffusion", form.fn if isinstance(form, Diagonal) else form)
        self.mixes_noise = isinstance(form, Matrix | Product)
        self.constant_dynamics = not callable(self._drift) and not callable(self._sigma)

    def _bind_sources(self, problem: Problem) -> None:
        name = "running_cost" if isinstance(problem, ControlProblem) else "source"
        source, self._forcing = getattr(problem, name), None
        if isinstance(source, SplitSource):
            self._forcing = self._bind(f"{name}'s forcing", source.forcing, ("t", "x"))
            source = source.reaction
        self._reaction = self._bind(name, source, self._txa)
        gradient = problem.gradient_source if isinstance(problem, ParabolicProblem) else None
        self.gradient_source = self._bind("gradient_source", gradient, (*self._txa, "z"))

    @contextlib.contextmanager
    def inspected(self) -> Iterator[None]:
        """On leaving, raise NonFiniteError for the first callback that gave a non-finite value."""
        self._inspection.active, self._inspection.found = True, None
        try:
            yield
        finally:
            self._inspection.active = False
        if self._inspection.found is not None:
            raise self._inspection.found

    def full(self, rows: int, value: float) -> Tensor:
        return torch.full((rows, 1), value, device=self.device, dtype=self.dtype)

    def start(self, rows: int, total: int, key: ops.Key) -> Tensor:
        """`rows` of a draw of `total` starting points, from the key's first path on."""
        if self.region is not None:
            return self.region.sample(rows, key)
        generator = key.generator(self.device)
        mine = slice(key.first_path, key.first_path + rows)
        if isinstance(self._start, Tensor):
            points = self._start.reshape(-1, self.dim)
            order = torch.randperm(len(points), generator=generator, device=self.device)
            return points[order.repeat(-(-total // len(points)))[mine]]
        return self._draw_start(total, generator)[mine]

    def _draw_start(self, total: int, generator: torch.Generator) -> Tensor:
        check = Callback("start", self._start, (), ((self.dim,),), self._inspection)
        try:
            # Factories that name no device or type follow the run's.
            with self.device, _default_dtype(self.dtype):
                points = self._start(total, generator)
        except Exception as error:
            raise InputError(
                f"start(n, generator) raised {type(error).__name__}: {error}"
            ) from error
        if isinstance(points, Tensor):
            points = points.detach().to(self.device, self.dtype)
        points = check.checked(points, total, self.dtype, self.device)
        if self._inspection.active and not points.isfinite().all():
            raise InputError("start returned a non-finite point")
        return points

    def fixed_start(self) -> Tensor | None:
        """The (k, d) starting points, if they were given as points."""
        fixed = self.region is None and isinstance(self._start, Tensor)
        return self._start.reshape(-1, self.dim) if fixed else None

    def terminal(self, x: Tensor) -> Tensor:
        assert self._terminal is not None
        return self._terminal(x)

    def drift(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor | None:
        return self._drift(t, x, a) if callable(self._drift) else self._drift

    def forcing(self, t: Tensor, x: Tensor) -> Tensor | None:
        """The part of the source that does not depend on a, if the problem has set one apart."""
        return None if self._forcing is None else self._forcing(t, x)

    def source(self, t: Tensor, x: Tensor, a: Tensor, forcing: Tensor | None) -> Tensor:
        """f without the gradient source, given `self.forcing(t, x)`."""
        f = torch.zeros_like(t) if self._reaction is None else self._reaction(t, x, a)
        f = f if forcing is None else f + forcing
        return -f if self.kind == "control" else f

    def gradient_term(self, t: Tensor, x: Tensor, v: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient source F at ∇v = p, and b = −∂F/∂p.

        Adding b·∇v to both sides leaves the equation as it is. With this b, paths go where the
        solution's values come from, and an error in ∇v̂ cancels to first order.
        """
        differentiable = torch.is_grad_enabled()
        assert self.gradient_source is not None
        with torch.enable_grad():
            p = p if p.requires_grad else p.detach().requires_grad_()
            term = self.gradient_source(t, x, v, self.transposed_diffusion(t, x, v, p))
            total = term.sum() + 0 * p.sum()  # F need not depend on p
            (rate,) = torch.autograd.grad(total, p, retain_graph=differentiable)
        return term if differentiable else term.detach(), -rate.nan_to_num(0, 0, 0)

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        """σ's diagonal (n or 1, d or 1), or its matrix (d, q) or (n, d, q). Not for Product."""
        return self._sigma(t, x, a) if callable(self._sigma) else self._sigma

    def shock(self, t: Tensor, x: Tensor, a: Tensor, key: ops.Key) -> tuple[Tensor, ops.Key | None]:
        """The `diffusion` and `key` of ops.perturb: a diagonal and the key, or σξ and None."""
        form = self.problem.diffusion
        if isinstance(form, Product):
            return self._sigma(t, x, a, ops.noise(x, form.noise_dim, key)), None
        sigma = self.diffusion(t, x, a)
        if not self.mixes_noise:
            return sigma, key
        xi = ops.noise(x, sigma.shape[-1], key)
        return (xi @ sigma.T if sigma.ndim == 2 else (sigma @ xi[..., None])[..., 0]), None

    def transposed_diffusion(self, t: Tensor, x: Tensor, a: Tensor, p: Tensor) -> Tensor:
        """σᵀp, of shape (n, q)."""
        form = self.problem.diffusion
        if isinstance(form, Product):
            differentiable = torch.is_grad_enabled()
            with torch.enable_grad():  # σξ is linear in ξ, so its pullback is σᵀ.
                xi = x.new_zeros((len(x), form.noise_dim), requires_grad=True)
                shock = self._sigma(t, x, a, xi)
                return torch.autograd.grad(shock, xi, p, create_graph=differentiable)[0]
        sigma = self.diffusion(t, x, a)
        return (p[:, None] @ sigma)[:, 0] if self.mixes_noise else sigma * p


@contextlib.contextmanager
def _default_dtype(dtype: torch.dtype) -> Iterator[None]:
    previous = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(previous)
