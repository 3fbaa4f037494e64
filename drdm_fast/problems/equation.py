"""A problem on a device, put together from parts: D v = f(t, x, a), with a the value or control.

The kind of a problem is looked at here, once. Later code asks only for parts.
"""

import contextlib
import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from .. import ops
from ..errors import InputError
from .bounds import read_bounds
from .callbacks import Binder, Callback
from .conditions import Edge, Exercise
from .conditions.binding import bind_edge
from .conditions.exercise import SAME_TIME
from .conduction import Conduction, Conductivity
from .definitions import (
    ControlProblem,
    EllipticProblem,
    EvolutionProblem,
    InitialValueProblem,
    ParabolicProblem,
    Problem,
)
from .discount import Discount
from .domains import BoxRegion, DomainRegion, Region
from .dynamics import Dynamics
from .easing import Clearance, Easing
from .events import Calendar, Closing, Date, listed_events
from .jumps import JumpProcess
from .ruin import Singularities
from .source import Source
from .starts import Everywhere, Moved, Start, bind_start
from .traits import SMALL

_PROBED_STARTS = 2048  # that show whether a start reaches outside the domain
_PROBED_COORDINATES = 2**19  # in all of them, at most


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
        marks: the times at which its functions were found to change abruptly or fast.
        switches: those of them at which a function jumps.
        unmarked: with marks, the equation before it had them.
        easing: how steps treat a drift that is very stiff, or infinite on the edge.
        route: (1, control_dim), a steady control that the pilot found to reach a far, cheap place.
        conduction: if its diffusion was given as a `Conductivity`.
        layered: that conductivity jumps, so that paths do not follow the equation.
        grows_outward: beyond a lattice, v is taken to grow as the problem's data do.
        kinked: derivatives in its control need the care of `kinks`, unless the pilot finds not.
        region, edge: a domain and what holds on its edge, or neither.
        terminal: v just before any events at the horizon.
        asked, start: where the answer is wanted, and those points after any events at t = 0.
        start_is_cut: the user's start reaches past an edge that stops paths. The data give v there,
            and its mirror image inside takes that part's place.
    """

    terminal: Callback | Closing

    singular = Singularities()
    marks: tuple[float, ...] = ()
    switches: tuple[float, ...] = ()
    unmarked: "Equation | None" = None
    easing: Easing | None = None
    route: Tensor | None = None
    grows_outward = False
    layered = False
    kinked = True
    components = 1
    _made = False

    def __init__(
        self,
        problem: Problem,
        device: torch.device,
        dtype: torch.dtype,
        paper_start: bool = False,
        tracked: bool = False,
    ) -> None:
        self.problem = problem
        self.dim = problem.dim
        self.device = device
        self.dtype = dtype
        like = torch.empty(1, self.dim, device=device, dtype=dtype)
        horizon = float(getattr(problem, "horizon", math.nan)) - problem._begin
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
        delay = 0.0 if self.forward else problem._begin
        binder = self._binder = Binder(
            like, takes_time, self.control_dim, reversal or None, delay, tracked
        )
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

        drift = problem.drift
        form = problem.diffusion
        gradient = getattr(problem, "gradient_source", None)
        self.conduction: Conduction | None = None
        if isinstance(form, Conductivity):
            self.conduction = Conduction(form, drift, gradient, binder)
            drift, form, gradient = self.conduction.as_diffusion()
        self.dynamics = Dynamics(drift, form, binder, self._few_points)
        self._clear_poles()
        name = "running_cost" if self.control_dim else "reaction" if self.forward else "source"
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
        return dataclasses.replace(self._binder, reversal=None, delay=0.0)

    def with_marks(self, times: list[float]) -> "Equation":
        """A copy whose steps land on these times too."""
        events = self.events or Calendar([], self.horizon, self.region, self._binder)
        events = events.with_marks(times, self.dtype)
        return self.replace(events=events, marks=tuple(times), unmarked=self)

    def _bind_parts(self, problem: Problem, binder: Binder) -> None:
        self.exercise: Exercise | None = None
        self.discount: Discount | None = None
        self.jumps: JumpProcess | None = None
        self.events: Calendar | None = None
        if (jumps := getattr(problem, "jumps", None)) is not None:
            self.jumps = JumpProcess(jumps, self.edge, binder)
        if self.edge is not None and self.edge.reads_value and (jumps or self.control_dim):
            raise InputError("a Flux that reads v cannot be combined with jumps or a control")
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
        if events := listed_events(problem.events, problem.horizon):
            self.events = Calendar(events, self.horizon, self.region, binder)
            if last := self.events.on(self.horizon):
                self.terminal = Closing(last, terminal)
            self.events = self.events if self.events.dates else None  # All may lie in the past.
        if isinstance(problem, ParabolicProblem) and problem.exercise is not None:
            dates = problem._dates()
            payoff = binder.data("exercise", problem.exercise, "tx")
            if dates is not None:
                dates = dates[dates >= binder.delay - SAME_TIME * self.horizon] - binder.delay
                dates = dates.clamp(min=0).to(binder.like)
            if dates is None or len(dates):
                self.exercise = Exercise(payoff, dates, self.horizon)

    def _bind_start(self, problem: Problem, paper_start: bool) -> None:
        catalogue = problem._catalogue
        start = (paper_start and catalogue and catalogue.paper_start) or problem.start
        if start is None:
            assert self.region is not None
            self.asked: Start = Everywhere(self.region, by_default=True)
        else:
            self.asked = bind_start(start, self._binder.like, self._binder.inspection)
        self.start_is_cut = start is not None and self._reaches_past_the_edge()
        if self.start_is_cut:
            self.asked = Moved(self.asked, self._mirror_inside)
        self.start = self.asked
        if self.events is not None and self.events.on(0.0):
            self.start = Moved(self.asked, functools.partial(self.after_events, 0.0))

    def _reaches_past_the_edge(self) -> bool:
        """Whether the start has points at which a path would have stopped already.

        If all are such, that is more likely a slip, unless the edge is a box's and there is a time
        at which it could have been passed.
        """
        if self.edge is None or not self.edge.stops:
            return False
        x = self.asked.points
        if x is None:
            rows = max(2, min(_PROBED_STARTS, _PROBED_COORDINATES // self.dim))
            x = self.asked.draw(rows, rows, ops.Key(purpose=ops.Purpose.PILOT))
        outside = self.edge.region.outside(x)
        is_barrier = self.edge.region.flat and self._binder.finite_horizon
        return bool(outside.any() and (is_barrier or not outside.all()))

    def _clear_poles(self) -> None:
        """Keep the drift finite, if it has a pole on a face of a box."""
        region = self.region
        plain = self.dynamics.constant or not self.dynamics.has_drift or self.control_dim
        if plain or not isinstance(region, BoxRegion) or self.dim > SMALL:
            return
        x = self._few_points().mean(0, keepdim=True)
        with contextlib.suppress(InputError):  # The pilot reports a faulty function.
            self.easing = Clearance.of(self.dynamics, region.corners, x)
        if isinstance(self.easing, Clearance):
            self.dynamics = self.dynamics.within(self.easing.box)

    def _mirror_inside(self, x: Tensor) -> Tensor:
        return self.confine(2 * self.confine(x) - x)

    @property
    def extras(self) -> list[str]:
        """The names of its parts that only a walk or a sweep can serve."""
        events = (self.unmarked or self).events
        parts = {"events": events, "jumps": self.jumps, "discount": self.discount}
        names = [name for name, part in parts.items() if part is not None]
        return names + ["an infinite horizon"] * self.infinite_horizon

    @property
    def joint(self) -> Any:
        """The `Joint` of the system's members with which it takes its steps, or None."""
        return self.problem._membership and self.problem._membership.joint

    @property
    def steered(self) -> bool:
        """Whether its paths depend on the solution."""
        return self.dynamics.reads_argument or self.source.needs_gradient or self.control_dim > 0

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

    def following(self, value: Callable[[Tensor, Tensor], Tensor]) -> "Equation":
        """With an edge that reads v, a copy in which that is linearised about this function of t
        and x."""
        edge = self.edge
        return self.replace(edge=edge.following(value)) if edge and edge.reads_value else self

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


def kept(*equations: Equation) -> tuple[Equation, ...]:
    """Copies of one problem's equations, which no later change of the user's variables reaches."""
    if equations[0].problem._catalogue is not None:  # Its functions read none of them.
        return tuple(each.replace(problem=copy.copy(each.problem)) for each in equations)
    from .snapshot import snapshot  # Only a user's own problem needs cloudpickle.

    return snapshot(equations)
