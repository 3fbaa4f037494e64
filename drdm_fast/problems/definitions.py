"""What a user writes down: four kinds of problem, with D = ∂t + μ·∇ + ½Tr(σσᵀ∇²)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

from torch import Tensor

from ..errors import InputError
from ..limits import MOST_DATES, MOST_DIMENSIONS, require_at_most
from ..tables.frames import is_frame, read_frame
from .bounds import read_bounds
from .conditions.binding import conditions_of
from .conditions.exercise import SAME_TIME
from .conduction import Conductivity
from .diffusion import Diagonal, Matrix, Product
from .domains import Shape
from .events import listed_events
from .jumps import Jumps
from .starts import check_start
from .validation import (
    as_number,
    constant,
    require_callable,
    require_count,
    require_function_or_number,
    require_positive,
    row_vector,
)

Function = Callable[..., Tensor]


@dataclass(frozen=True)
class SplitSource:
    """The source reaction + forcing. An elliptic problem's functions take no t.

    Args:
        reaction: reaction(t, x, v), of shape (n,).
        forcing: forcing(t, x), of shape (n,). It is evaluated only once at each point.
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
    start: Any = None
    domain: Shape | None = None
    boundary: Any = None
    _catalogue: Catalogue | None = field(default=None, init=False, repr=False)
    # The solver's time at which `start` lies. Only a problem that extends a solution has one.
    _begin: float = field(default=0.0, init=False, repr=False)
    # A `Membership`, if it is a system's member whose paths must carry the others too.
    _membership: Any = field(default=None, init=False, repr=False)

    def __setattr__(self, name: str, value: Any) -> None:
        """A built-in problem that is changed is built in no longer."""
        changed = name in self.__dataclass_fields__ and value is not getattr(self, name, value)
        super().__setattr__(name, value)
        if changed and name != "_catalogue":
            self._catalogue = None

    def __post_init__(self) -> None:
        require_count("dim", self.dim)
        self.dim = int(self.dim)
        require_at_most("dim", self.dim, MOST_DIMENSIONS, "Lower dim.")
        require_callable("exact", self.exact, optional=True)
        if self.drift is not None and not callable(self.drift):
            row_vector("drift", self.drift, self.dim)
        self._check_diffusion()
        self._check_domain()
        if is_frame(self.start):
            self.start = read_frame("start", self.start, self.dim).points
        if self.start is not None:
            check_start(self.start, self.dim)

    def _require_start(self) -> None:
        if self.start is None:
            raise InputError("start must be given: it says where the answer is wanted")

    def _check_domain(self) -> None:
        if self.domain is None and self.boundary is not None:
            raise InputError("boundary needs a domain, such as domain=drdm.Box(low, high)")
        if self.domain is not None:
            if not isinstance(self.domain, Shape):
                given = type(self.domain).__name__
                raise InputError(f"domain must be a Ball, Box, Shell or Domain, not {given}")
            region = self.domain._region(self.dim)
            if region.stored and not region.half_width.all():
                raise InputError("a domain's Box must have low < high in every coordinate")
            conditions_of(self.boundary, region, self.dim)

    def _check_diffusion(self) -> None:
        form = self.diffusion
        if isinstance(form, Diagonal):
            if not callable(form.fn):
                row_vector("Diagonal's vector", form.fn, self.dim)
        elif isinstance(form, Matrix):
            shape = (self.dim, 1) if callable(form.a) else tuple(constant("Matrix", form.a).shape)
            if len(shape) != 2 or shape[0] != self.dim or shape[1] == 0:
                raise InputError(f"the diffusion's Matrix must be ({self.dim}, q), not {shape}")
        elif form is None:
            raise InputError("diffusion must be given; 0 means no noise")
        elif not isinstance(form, Product | Conductivity) and not callable(form):
            shape = tuple(constant("diffusion", form).shape)
            if shape not in ((), (self.dim,)) and (len(shape) != 2 or shape[0] != self.dim):
                raise InputError(
                    f"diffusion must be a number, a ({self.dim},) diagonal or a ({self.dim}, q)"
                    f" matrix, not of shape {shape}. Diagonal(...) and Matrix(...) say which"
                )


def _require_jumps(jumps: Any) -> None:
    if not isinstance(jumps, Jumps | None):
        raise InputError(f"jumps must be a drdm.Jumps, not {type(jumps).__name__}")


@dataclass(kw_only=True, eq=False)
class EvolutionProblem(Problem):
    horizon: float
    terminal: Any = None
    discount: Any = None
    events: Any = None
    jumps: Jumps | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.horizon = as_number(self.horizon)
        if self.horizon != math.inf:
            require_positive("horizon", self.horizon)
            if self.terminal is None:
                raise InputError("terminal must be given, as a function or a number")
        elif self.terminal is not None or self.events:
            name = "events" if self.terminal is None else "terminal"
            raise InputError(f"a problem with horizon=math.inf has no {name}: leave it out")
        require_function_or_number("terminal", self.terminal)
        require_function_or_number("discount", self.discount)
        listed_events(self.events, self.horizon)
        _require_jumps(self.jumps)
        self._require_start()


@dataclass(kw_only=True, eq=False)
class ParabolicProblem(EvolutionProblem):
    """∂t v + μ·∇v + ½Tr(σσᵀ∇²v) = source + gradient_source, with v(horizon, x) = terminal(x).

    Callbacks get t (n, 1), x (n, dim) and v (n, 1). One that does not need v may leave it out.

    ```python
    import drdm_fast as drdm

    call = drdm.ParabolicProblem(
        dim=1,
        horizon=1.0,
        drift=lambda t, x: 0.05 * x,
        diffusion=lambda t, x: 0.2 * x,
        discount=0.05,
        terminal=lambda x: (x - 100).relu(),
        start=drdm.Box(60, 140),
    )
    ```

    Args:
        dim: d, the dimension of x.
        horizon: T, or math.inf for a problem that does not depend on t and has no terminal.
        drift: μ. None, a number, a (d,) vector, or fn(t, x, v) giving (n, d) or (n, 1).
        diffusion: σ. A number, a (d,) diagonal, a (d, q) matrix, a function that gives (n, 1),
            (n, d) or (n, d, q), or one of `Diagonal`, `Matrix`, `Product` and `Conductivity`.
        source: f. None, a number or fn(t, x, v).
        gradient_source: fn(t, x, v, z) with z = σᵀ∇v of shape (n, q), optional.
        terminal: g, a number or fn(x).
        discount: a rate r at which v is discounted, as a number or fn(t, x). It adds r·v to f.
        events: a list of `Event`s: payments, moves and early ends at given times.
        jumps: `Jumps` of the state at random times.
        start: where the answer is wanted. A number, a point, a (k, d) set, a `Box` or `Ball`, a
            torch distribution, or fn(n, generator).
        domain: where the equation holds, if not everywhere.
        boundary: v on the domain's edge, as a number or fn(t, x); or a `Flux`, a `Robin`,
            `Periodic` or `Faces`. None is 0.
        exercise: fn(t, x), a payoff that may be taken early. v is at least that.
        exercise_times: the dates on which it may be taken. None is any time.
        exact: fn(t, x), optional. It is used to report errors and never to train.
    """

    kind = "parabolic"
    source: Any = None
    gradient_source: Function | None = None
    exercise: Function | None = None
    exercise_times: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_function_or_number("source", self.source)
        require_callable("gradient_source", self.gradient_source, optional=True)
        require_callable("exercise", self.exercise, optional=self.exercise_times is None)
        self._dates()

    def _dates(self) -> Tensor | None:
        if self.exercise_times is None:
            return None
        if self.horizon == math.inf:
            raise InputError("with horizon=math.inf, exercise is at any time: omit exercise_times")
        dates = constant("exercise_times", self.exercise_times).flatten().unique()
        advice = "Leave it out for exercise at any time."
        require_at_most("the number of exercise_times", len(dates), MOST_DATES, advice)
        if not len(dates):
            raise InputError("exercise_times is empty. Leave it out for exercise at any time")
        for date in dates[(dates < 0) | (dates > self.horizon * (1 + SAME_TIME))][:1]:
            raise InputError(f"the exercise time {date:g} is outside [0, {self.horizon:g}]")
        return dates.clamp(max=self.horizon)


@dataclass(kw_only=True, eq=False)
class ControlProblem(EvolutionProblem):
    """Minimise E[∫ running_cost(t, X, u) dt + terminal(X_T)] over feedback controls u(t, x).

    The state follows dX = drift dt + diffusion dB. Callbacks get t (n, 1), x (n, dim) and
    u (n, control_dim). `horizon`, `terminal`, `start`, `domain`, `discount`, `events`, `jumps` and
    `exact` are as for a `ParabolicProblem`.

    ```python
    import drdm_fast as drdm

    docking = drdm.ControlProblem(
        dim=1,
        horizon=1.0,
        control_dim=1,
        control_bounds=(-1, 1),
        drift=lambda t, x, u: u,
        diffusion=0.2,
        running_cost=lambda t, x, u: u**2,
        terminal=lambda x: 10 * x**2,
        start=drdm.Box(-2, 2),
    )
    ```

    Args:
        dim: d, the dimension of x.
        control_dim: m, the dimension of u.
        control_bounds: (low, high), as numbers or (m,) vectors, which may be infinite.
        drift: fn(t, x, u) giving (n, d), or a constant.
        diffusion: as for a `ParabolicProblem`, where a function may read u.
        running_cost: None, a number or fn(t, x, u).
        boundary: with a `domain`, the cost of leaving it, or another condition on its edge.
        maximize: take `running_cost`, `terminal` and `boundary` as rewards, and maximise them.
    """

    kind = "control"
    control_dim: int
    running_cost: Any = None
    control_bounds: Any = None
    maximize: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("control_dim", self.control_dim)
        self.control_dim = int(self.control_dim)
        require_function_or_number("running_cost", self.running_cost)
        if self.maximize not in (True, False):
            raise InputError(f"maximize must be True or False, not {self.maximize!r}")
        read_bounds(self.control_bounds, self.control_dim)


@dataclass(kw_only=True, eq=False)
class EllipticProblem(Problem):
    """μ·∇v + ½Tr(σσᵀ∇²v) = source(x, v) in the domain, with v = boundary(x) on its edge.

    Callbacks get x (n, dim) and v (n, 1), and no t. Nor does the solution take one.

    ```python
    import drdm_fast as drdm

    exit_time = drdm.EllipticProblem(dim=2, diffusion=1.0, source=-1.0, domain=drdm.Ball(1.0))
    ```

    Args:
        dim: d, the dimension of x.
        drift: μ. None, a number, a (d,) vector, or fn(x, v).
        diffusion: σ, in any form that a `ParabolicProblem` takes. Δv is `diffusion=2**0.5`.
        source: None, a number or fn(x, v).
        domain: a `Ball`, `Box`, `Shell` or `Domain`.
        boundary: None (zero), a number or fn(x); or a `Flux`, a `Robin`, `Periodic` or `Faces`.
        start: where the answer is wanted, by default all over the domain.
        exact: fn(x), optional. It is used to report errors and never to train.
    """

    kind = "elliptic"
    source: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_function_or_number("source", self.source)
        if self.domain is None:
            raise InputError("an elliptic problem needs a domain: a Ball, Box, Shell or Domain")
        if self.start is None and not self.domain._region(self.dim).bounded:
            raise InputError(
                "this domain cannot be sampled: give start, where the answer is wanted"
            )


@dataclass(kw_only=True, eq=False)
class InitialValueProblem(Problem):
    """∂t v = μ·∇v + ½Tr(σσᵀ∇²v) + reaction(t, x, v), with v(0, x) = initial(x).

    Time runs forward in its callbacks and in its solution. `dim`, `drift`, `domain`, `boundary` and
    `exact` are as for a `ParabolicProblem`.

    ```python
    import drdm_fast as drdm

    front = drdm.InitialValueProblem(
        dim=1,
        horizon=2.0,
        diffusion=2**0.5,
        reaction=lambda t, x, v: v * (1 - v),
        initial=lambda x: (-x).sigmoid(),
        start=drdm.Box(-5, 10),
    )
    ```

    Args:
        horizon: the last time.
        initial: v at t = 0, as a number or fn(x).
        diffusion: σ. For a diffusivity D, as in ∂t v = D·Δv, give √(2D), or a `Conductivity`
            if D varies.
        reaction: None, a number or fn(t, x, v).
        jumps: `Jumps`, which add rate·E[v(move(t, x, z)) − v(x)] to ∂t v.
        start: where the answer is wanted at the horizon.
    """

    kind = "initial-value"
    horizon: float
    initial: Any
    reaction: Any = None
    jumps: Jumps | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.horizon = as_number(self.horizon)
        if self.horizon == math.inf:
            raise InputError("horizon must be finite. For the steady state, use an EllipticProblem")
        require_positive("horizon", self.horizon)
        require_function_or_number("initial", self.initial, optional=False)
        require_function_or_number("reaction", self.reaction)
        _require_jumps(self.jumps)
        self._require_start()
