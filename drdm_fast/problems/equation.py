"""A problem on a device, put together from parts: D v = f(t, x, a), with a the value or control.

The kind of a problem is looked at here, once. Later code asks only for parts.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .. import ops
from ..errors import InputError
from .bounds import read_bounds
from .callbacks import Binder, Callback
from .conditions import Dirichlet, Edge, Exercise, Flux, Reflection
from .definitions import ControlProblem, EvolutionProblem, ParabolicProblem, Problem
from .domains import DomainRegion, Region
from .dynamics import Dynamics
from .source import Source
from .starts import Everywhere, Start, bind_start


class Equation:
    """
    Attributes:
        timed: there is a horizon and a terminal function. Otherwise t is 0 and `horizon` is 1.
        control_dim: 0 without a control. With one, `bounds` is (2, control_dim), and `bounded`
            says whether any of them is finite.
        sense: 1 if the control minimises v, and −1 if it maximises it.
        resting: (1, control_dim), the nearest thing to no control at which the cost is defined.
        region, edge: a domain and what holds on its edge, or neither.
    """

    terminal: Callback

    def __init__(
        self, problem: Problem, device: torch.device, dtype: torch.dtype, paper_start: bool = False
    ) -> None:
        self.problem, self.dim, self.device, self.dtype = problem, problem.dim, device, dtype
        like = torch.empty(1, self.dim, device=device, dtype=dtype)
        self.timed, self.horizon, self.control_dim = isinstance(problem, EvolutionProblem), 1.0, 0
        self.sense = 1
        if isinstance(problem, ControlProblem):
            bounds = read_bounds(problem.control_bounds, problem.control_dim)
            self.control_dim, self.bounds = problem.control_dim, bounds.to(like)
            self.bounded = bool(bounds.isfinite().any())
            self.resting = like.new_zeros(1, self.control_dim).clamp(*self.bounds)
            self.sense = -1 if problem.maximize else 1
        binder = self._binder = Binder(like, self.timed, self.control_dim)
        self.exact = None if problem.exact is None else binder.data("exact", problem.exact, "tx")
        if isinstance(problem, EvolutionProblem):
            self.horizon = float(problem.horizon)
            self.terminal = binder.data("terminal", problem.terminal, "x")

        self.region: Region | None = None
        self.edge: Edge | None = None
        if problem.domain is not None:
            self.region = problem.domain._region(self.dim).to(like)
            if isinstance(self.region, DomainRegion):
                self.region.function.inspection = binder.inspection
            self.edge = self._edge(self.region, problem.boundary)
        catalogue = problem._catalogue
        start = (paper_start and catalogue and catalogue.paper_start) or problem.start
        if start is None:
            assert self.region is not None
            self.start: Start = Everywhere(self.region, by_default=True)
        else:
            self.start = bind_start(start, like, binder.inspection)

        self.dynamics = Dynamics(problem.drift, problem.diffusion, binder, self._few_points)
        name, sign = ("running_cost", -1) if self.control_dim else ("source", 1)
        gradient = getattr(problem, "gradient_source", None)
        diffusion = self.dynamics.diffusion
        self.source = Source(name, getattr(problem, name), gradient, sign, diffusion, binder)

        self.exercise: Exercise | None = None
        if isinstance(problem, ParabolicProblem) and problem.exercise is not None:
            dates, payoff = problem._dates(), binder.data("exercise", problem.exercise, "tx")
            self.exercise = Exercise(
                payoff, None if dates is None else dates.to(like), self.horizon
            )

    def _edge(self, region: Region, boundary: Any) -> Edge:
        flux = isinstance(boundary, Flux)
        data = boundary.derivative if flux else 0.0 if boundary is None else boundary
        data = self._binder.data("boundary", data, "tx") if callable(data) else float(data)
        return Reflection(region, data) if flux else Dirichlet(region, data)

    def _few_points(self) -> Tensor:
        rows = self.dim + 1 if self.dim < 5 else 2  # n ≠ d tells a batch from a matrix
        return self.confine(self.start.draw(rows, rows, ops.Key(purpose=ops.Purpose.PILOT)))

    @property
    def reads_time(self) -> bool:
        """Whether any of its functions may depend on t."""
        data = self.exercise is not None or (self.edge is not None and callable(self.edge.data))
        return self.timed and (data or self.dynamics.reads_time or self.source.reads_time)

    def require_inside(self, x: Tensor) -> None:
        if self.region is None or not (outside := self.region.outside(x)).any():
            return
        message = f"{int(outside.sum())} of {len(x)} starting points lie outside the domain"
        if outside.all() and not self.region.stored:
            message += (
                ". Its distance must be positive inside: is the sign wrong, or the domain empty?"
            )
        raise InputError(message)

    def confine(self, x: Tensor) -> Tensor:
        """The nearest points at which callbacks may be called."""
        return x if self.region is None else self.region.confine(x)

    def full(self, rows: int, value: float) -> Tensor:
        return torch.full((rows, 1), value, device=self.device, dtype=self.dtype)

    def surveyed(self) -> contextlib.AbstractContextManager[None]:
        """Have the callbacks that are called inside find out which arguments they read."""
        return self._switched_on("surveying")

    def probed(self) -> contextlib.AbstractContextManager[None]:
        """Have those that are called inside raise InputError if they mix their rows."""
        return self._switched_on("probing")

    @contextlib.contextmanager
    def _switched_on(self, flag: str) -> Iterator[None]:
        setattr(self._binder.inspection, flag, True)
        try:
            yield
        finally:
            setattr(self._binder.inspection, flag, False)

    @contextlib.contextmanager
    def inspected(self) -> Iterator[None]:
        """On leaving, raise NonFiniteError for the first callback that gave a non-finite value."""
        inspection = self._binder.inspection
        inspection.active, inspection.found = True, None
        try:
            yield
        finally:
            inspection.active = False
        if inspection.found is not None:
            raise inspection.found
