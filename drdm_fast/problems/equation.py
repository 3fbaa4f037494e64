"""A problem on a device, put together from parts: D v = f(t, x, a), with a the value or control.

The kind of a problem is looked at here, once. Later code asks only for parts.
"""

import contextlib
import copy
import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .. import ops
from ..errors import InputError
from .bounds import read_bounds
from .callbacks import Binder, Callback
from .conditions import Edge, Exercise
from .conditions.binding import bind_edge
from .definitions import (
    ControlProblem,
    EllipticProblem,
    EvolutionProblem,
    InitialValueProblem,
    ParabolicProblem,
    Problem,
)
from .discount import Discount
from .domains import DomainRegion, Region
from .dynamics import Dynamics
from .events import Calendar, Closing, Date, listed_events
from .jumps import JumpProcess
from .ruin import Singularities
from .source import Source
from .starts import Everywhere, Moved, Start, bind_start


class Equation:
    """A problem's functions, checked and bound to a device.

    Its time runs toward the terminal function, also where the user's runs away from it. It never
    changes once it is made: `replace` gives a changed copy.

    Attributes:
        finite_horizon: there is a horizon and a terminal function. Otherwise t is 0, and `horizon`
            is 1 unless the equation is `infinite_horizon`.
        infinite_horizon: `terminal` is then 0, and the pilot sets `horizon` to the
            mean time for which a path counts.
        perpetual: its horizon is infinite, or a window of time stands for an infinite one.
        components: the columns of a value.
        forward: the user's time is horizon − t.
        control_dim: 0 without a control. With one, `bounds` is (2, control_dim), and `bounded`
            says whether any of them is finite.
        sense: 1 if the control minimises v, and −1 if it maximises it.
        neutral_control: (1, control_dim), the nearest thing to no control at which the cost is
            defined.
        singular: with a control, where the pilot finds that its formulas stop making sense.
        kinked: derivatives in its control need the care of `kinks`, unless the pilot finds not.
        region, edge: a domain and what holds on its edge, or neither.
        terminal: v just before any events at the horizon.
        asked, start: where the answer is wanted, and those points after any events at t = 0.
    """

    terminal: Callback | Closing

    singular = Singularities()
    kinked = True
    components = 1
    _made = False

    def __init__(
        self, problem: Problem, device: torch.device, dtype: torch.dtype, paper_start: bool = False
    ) -> None:
        self.problem = problem
        self.dim = problem.dim
        self.device = device
        self.dtype = dtype
        like = torch.empty(1, self.dim, device=device, dtype=dtype)
        horizon = float(getattr(problem, "horizon", math.nan))
        self.finite_horizon = math.isfinite(horizon)
        self.infinite_horizon = horizon == math.inf
        self.perpetual = self.infinite_horizon
        self.horizon = horizon if self.finite_horizon else 1.0
        self.forward = isinstance(problem, InitialValueProblem)
        self.control_dim = 0
        self.sense = 1
        if isinstance(problem, ControlProblem):
            bounds = read_bounds(problem.control_bounds, problem.control_dim)
            self.control_dim = problem.control_dim
            self.bounds = bounds.to(like)
            self.bounded = bool(bounds.isfinite().any())
            self.neutral_control = like.new_zeros(1, self.control_dim).clamp(*self.bounds)
            self.sense = -1 if problem.maximize else 1
        takes_time = not isinstance(problem, EllipticProblem)
        reversal = self.forward and horizon
        binder = self._binder = Binder(like, takes_time, self.control_dim, reversal or None)
        self.exact = None if problem.exact is None else binder.data("exact", problem.exact, "tx")

        self.region: Region | None = None
        self.edge: Edge | None = None
        if problem.domain is not None:
            self.edge = bind_edge(problem.domain._region(self.dim), problem.boundary, binder)
            self.region = self.edge.region
            if isinstance(self.region, DomainRegion):
                self.region.function.inspection = binder.inspection
        self._bind_parts(problem, binder)
        self._bind_start(problem, paper_start)

        self.dynamics = Dynamics(problem.drift, problem.diffusion, binder, self._few_points)
        name = "running_cost" if self.control_dim else "reaction" if self.forward else "source"
        gradient = getattr(problem, "gradient_source", None)
        sign = 1 if name == "source" else -1
        diffusion = self.dynamics.diffusion
        self.source = Source(name, getattr(problem, name), gradient, sign, diffusion, binder)
        self._made = True

    def __setattr__(self, name: str, value: Any) -> None:
        if self._made:
            raise AttributeError(f"an Equation does not change: use replace({name}=...)")
        super().__setattr__(name, value)

    def replace(self, **changes: Any) -> "Equation":
        """A copy with other values for some attributes."""
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed

    def own_binder(self) -> Binder:
        """For functions that take its own time, and not the user's."""
        return dataclasses.replace(self._binder, reversal=None)

    def _bind_parts(self, problem: Problem, binder: Binder) -> None:
        self.exercise: Exercise | None = None
        self.discount: Discount | None = None
        self.jumps: JumpProcess | None = None
        self.events: Calendar | None = None
        if isinstance(problem, InitialValueProblem):
            self.terminal = binder.data("initial", problem.initial, "x")
        if not isinstance(problem, EvolutionProblem):
            return
        terminal = binder.data("terminal", 0.0 if self.infinite_horizon else problem.terminal, "x")
        self.terminal = terminal
        rate = problem.discount
        if callable(rate) or rate:
            self.discount = Discount(
                binder.bind("discount", rate, "tx") if callable(rate) else float(rate)
            )
        if problem.jumps is not None:
            self.jumps = JumpProcess(problem.jumps, self.edge, binder)
        if events := listed_events(problem.events, self.horizon):
            self.events = Calendar(events, self.horizon, self.region, binder)
            if last := self.events.on(self.horizon):
                self.terminal = Closing(last, terminal)
        if isinstance(problem, ParabolicProblem) and problem.exercise is not None:
            dates = problem._dates()
            payoff = binder.data("exercise", problem.exercise, "tx")
            dates = None if dates is None else dates.to(binder.like)
            self.exercise = Exercise(payoff, dates, self.horizon)

    def _bind_start(self, problem: Problem, paper_start: bool) -> None:
        catalogue = problem._catalogue
        start = (paper_start and catalogue and catalogue.paper_start) or problem.start
        if start is None:
            assert self.region is not None
            self.asked: Start = Everywhere(self.region, by_default=True)
        else:
            self.asked = bind_start(start, self._binder.like, self._binder.inspection)
        self.start = self.asked
        if self.events is not None and self.events.on(0.0):
            self.start = Moved(self.asked, functools.partial(self.after_events, 0.0))

    @property
    def extras(self) -> list[str]:
        """The names of its parts that only a walk or a sweep can serve."""
        parts = {"events": self.events, "jumps": self.jumps, "discount": self.discount}
        names = [name for name, part in parts.items() if part is not None]
        return names + ["an infinite horizon"] * self.infinite_horizon

    @property
    def steers_noise(self) -> bool:
        """Whether it has a control that the diffusion reads."""
        return self.control_dim > 0 and self.dynamics.diffusion.reads_argument

    @property
    def interrupted(self) -> bool:
        """Whether anything but its drift and its noise can move or end a path on its way."""
        dated = self.events is not None and bool(self.events.inner)
        return dated or any(part is not None for part in (self.edge, self.exercise, self.jumps))

    @property
    def event_times(self) -> list[float]:
        """Before the horizon, those on which events do something."""
        dates = [] if self.events is None else self.events.dates
        return [date.t for date in dates if date.t < self.horizon and not date.is_idle]

    def date_on(self, t: float) -> Date | None:
        """The events at a time before the horizon."""
        date = None if self.events is None else self.events.on(t)
        return date if date is not None and date.t < self.horizon else None

    def after_events(self, t: float, x: Tensor) -> Tensor:
        """Where paths that set out from x at the time t go on from, after any events then."""
        return x if (date := self.date_on(t)) is None else date.passed(x).x

    def _few_points(self) -> Tensor:
        rows = self.dim + 1 if self.dim < 5 else 2  # n ≠ d tells a batch from a matrix
        return self.confine(self.start.draw(rows, rows, ops.Key(purpose=ops.Purpose.PILOT)))

    @property
    def reads_time(self) -> bool:
        """Whether any of its functions may depend on t."""
        data = self.exercise is not None or (self.edge is not None and callable(self.edge.data))
        parts = filter(None, (self.dynamics, self.source, self.discount, self.jumps))
        return self.finite_horizon and (data or any(part.reads_time for part in parts))  # type: ignore[attr-defined]

    def require_inside(self, x: Tensor) -> None:
        if self.region is None or not (outside := self.region.outside(x)).any():
            return
        message = f"{int(outside.sum())} of {len(x)} starting points lie outside the domain"
        if outside.all() and not self.region.stored:
            message += (
                ". Its distance must be positive inside: is the sign wrong, or the domain empty?"
            )
        raise InputError(message)

    def window(self, horizon: float) -> "Equation":
        """A copy of one with an infinite horizon that ends at this time, with a value of 0."""
        return self.replace(finite_horizon=True, infinite_horizon=False, horizon=horizon)

    def confine(self, x: Tensor) -> Tensor:
        """The nearest points at which callbacks may be called."""
        return x if self.region is None else self.region.confine(x)

    def wrap(self, x: Tensor) -> Tensor:
        return x if self.region is None else self.region.wrap(x)

    def full(self, rows: int, value: float) -> Tensor:
        return torch.full((rows, 1), value, device=self.device, dtype=self.dtype)

    def surveying(self) -> contextlib.AbstractContextManager[None]:
        """Have the callbacks that are called inside find out which arguments they read."""
        return self._switched_on("surveying")

    def probing(self) -> contextlib.AbstractContextManager[None]:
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
    def inspecting(self) -> Iterator[None]:
        """On leaving, raise NonFiniteError for the first callback that gave a non-finite value."""
        inspection = self._binder.inspection
        inspection.active = True
        inspection.found = None
        try:
            yield
        finally:
            inspection.active = False
        if inspection.found is not None:
            raise inspection.found
