"""What a solution answers at given times and points: values, and checks of them by fresh paths."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import ops
from ..config import SPECS, Config
from ..devices import cpu_by_default
from ..errors import AccuracyWarning, InputError
from ..memory import available_bytes, require_memory
from ..model.model import Model
from ..paths.scheme import Scheme
from ..problems.conditions.exercise import SAME_TIME
from ..problems.equation import Equation
from ..problems.validation import require_count, require_positive
from ..progress import showing_tasks
from ..solvers.base import History
from ..solvers.machine import threads_for
from ..survey.pilot import run_pilot, study, study_logarithm
from ..trust.bounds import Bounds, bounds
from ..trust.refine import Refinement, Request, refine
from ..trust.report import Report
from ..trust.simulator import ErrorEstimate, Simulator, default_pairs, mean_and_stderr
from . import derivatives
from .arguments import checked_arguments, concrete, is_transformed
from .function import ValueFunction
from .simulation import Simulation, simulate

_HESSIAN_COPIES = 3  # while its rows and its chunks are joined
_PATHS = 1000
_CHUNK = 2**22  # numbers in the widest layer of one chunk of points


class Queries:
    """The part of `Solution` that evaluates. Its pictures are drawn through these methods."""

    def __init__(
        self,
        model: Model,
        equation: Equation | None,
        config: Config,
        history: History,
        summary: dict[str, Any],
    ) -> None:
        self._model = model
        self._function = ValueFunction(model, equation)
        self.config = config
        self.history = history
        self.summary = summary
        self._simulator: Simulator | None = None
        self._warned = False
        self._told_of_aim = False

    def value(self, t: Any = None, x: Any = None) -> Tensor:
        """v̂, of shape (n,). Autograd and torch.func differentiate it in t and x, to any order.

        Args:
            t: a number, or (n,). An elliptic solution takes none.
            x: (n, d) points, or one point of shape (d,).
        """
        return self._evaluate(self._function, t, x, at_any_time=False)[:, 0]

    def gradient(self, t: Any = None, x: Any = None) -> Tensor:
        """∇ₓv̂, of shape (n, d). The arguments are those of `value`."""
        return self._evaluate(self._function.gradient, t, x)

    def hessian(self, t: Any = None, x: Any = None) -> Tensor:
        """∇ₓ²v̂, of shape (n, d, d). The arguments are those of `value`. Its error is not judged."""
        points = checked_arguments(self._model, t, x)[1]
        needed = _HESSIAN_COPIES * points.numel() * points.shape[1] * points.dtype.itemsize
        what = "a Hessian of shape ({0}, {1}, {1})".format(*points.shape)
        device = self._model.approximation.scale.device
        require_memory(needed, available_bytes(device), device, what, "Ask for fewer points.")
        self._warn_if_rough()
        return self._evaluate(functools.partial(derivatives.hessian, self._function), t, x)

    def time_derivative(self, t: Any, x: Any) -> Tensor:
        """∂t v̂, of shape (n,). The arguments are those of `value`. Its error is not judged.

        It is taken from the equation where that is more accurate than autograd, so a solution that
        was loaded needs its problem.
        """
        if not self._model.blueprint.takes_time:
            raise InputError("an elliptic solution has no time")
        self._warn_if_rough()
        rate = functools.partial(derivatives.time_derivative, self._function)
        return self._evaluate(rate, t, x)[:, 0]

    def simulate(self, x: Any, paths: int | None = None, seed: int = 0) -> Simulation:
        """Paths from the start, under the learned control and rule of exercise.

        Args:
            x: one point of shape (d,), or (n, d) points that share the paths evenly.
            paths: 1000 by default from one point, and else one from each.
            seed: of their noise.
        """
        blueprint = self._model.blueprint
        x = checked_arguments(
            self._model, blueprint.users_time(0.0) if blueprint.takes_time else None, x
        )[1]
        paths = (_PATHS if len(x) == 1 else len(x)) if paths is None else paths
        require_count("paths", paths)
        if not len(x) or paths % len(x):
            raise InputError(f"paths = {paths} must be a multiple of the {len(x)} points of x")
        key = ops.Key(SPECS["seed"].check("seed", seed), ops.Purpose.PATHS)
        with self._simulating("simulate") as simulator:
            points = self._function.wrap(x.detach().to(simulator.equation.device))
            self._require_inside(points)
            starts = points.repeat_interleave(int(paths) // len(x), 0)
            record = simulate(self._function, simulator, starts, key)
        return Simulation._make(None if part is None else part.to(x.device) for part in record)

    def control(self, t: Any, x: Any) -> Tensor:
        """The learned feedback control, of shape (n, m). The arguments are those of `value`."""
        blueprint = self._model.blueprint
        if not blueprint.control_dim:
            raise InputError(f"only a control problem has a control; this one is {blueprint.kind}")
        return self._evaluate(self._function.control, t, x)

    def should_exercise(self, t: Any, x: Any) -> Tensor:
        """(n,) of bool: where exercise is allowed, and pays at least as much as holding on.

        It is False for an option that is out of the money.
        """
        self._require_exercise("should_exercise")
        exercise = None
        if self._function.equation is not None:
            with self._simulating("should_exercise") as simulator:
                exercise = simulator.equation.exercise

        def rule(t: Tensor, x: Tensor) -> Tensor:
            offer = self._function.offer(t, x)
            if offer is None or exercise is None:
                return torch.zeros_like(t, dtype=torch.bool)
            return exercise.taken(offer, self._function.continued(t, x))

        return self._evaluate(rule, t, x, at_any_time=False)[:, 0]

    def estimate_error(
        self, t: Any = None, x: Any = None, *, paths: int | None = None, seed: int = 0
    ) -> ErrorEstimate:
        """v − v̂ at each point with its standard error, from fresh paths.

        For a control or an exercise rule, v is the value of following the learned one.

        Args:
            t: as for `value`.
            x: as for `value`.
            paths: for each point. The default is at most 512, and fewer in many dimensions.
            seed: of their noise.
        """
        pairs = self._pairs(paths, default_pairs(self._model.blueprint.dim))

        def estimate(simulator: Simulator, t: float, x: Tensor, key: ops.Key) -> ErrorEstimate:
            samples = simulator.samples(t, x, pairs, key)
            return simulator.outward(t, x, *mean_and_stderr(samples))[1]

        return ErrorEstimate(*self._simulate("estimate_error", estimate, 2, t, x, seed))

    def refine(
        self,
        t: Any = None,
        x: Any = None,
        tolerance: float = 1e-3,
        max_seconds: float = 60,
        seed: int = 0,
    ) -> Refinement:
        """The value by Monte Carlo, with v̂ as control variate: value ± 2·stderr should hold v.

        Args:
            t: as for `value`.
            x: as for `value`.
            tolerance: paths are added and steps shortened until 2·stderr is within this share of
                each value.
            max_seconds: if so many pass first, there is an AccuracyWarning.
            seed: of the paths' noise.
        """
        require_positive("tolerance", tolerance)
        require_positive("max_seconds", max_seconds)
        count = max(1, len(checked_arguments(self._model, t, x)[0]))
        row = Report.of(self.summary).value
        shortfall = row.part("second_order") + row.slack  # No number of paths can confirm these.

        def refined(simulator: Simulator, t: float, x: Tensor, key: ops.Key) -> Refinement:
            key = key._replace(purpose=ops.Purpose.REFINE)
            request = Request(tolerance, max_seconds * len(x) / count, shortfall)
            return refine(simulator, t, x, request, key)

        return Refinement(*self._simulate("refine", refined, 2, t, x, seed))

    def bounds(self, t: Any, x: Any, *, paths: int | None = None, seed: int = 0) -> Bounds:
        """With early exercise: a lower bound by following the rule, and an upper one by duality.

        Args:
            t: as for `value`.
            x: as for `value`.
            paths: for each point's lower bound. The upper one takes a sixteenth as many.
            seed: of their noise.
        """
        self._require_exercise("bounds")
        if self._model.blueprint.infinite_horizon:
            raise InputError("bounds needs a finite horizon; refine gives the rule's own value")
        pairs = self._pairs(paths, 16 * default_pairs(self._model.blueprint.dim))

        def bounded(simulator: Simulator, t: float, x: Tensor, key: ops.Key) -> Bounds:
            return bounds(simulator, t, x, pairs, key)

        return Bounds(*self._simulate("bounds", bounded, 4, t, x, seed))

    def _require_exercise(self, purpose: str) -> None:
        if not self._model.blueprint.exercise:
            raise InputError(f"{purpose} is for a problem with exercise=..., and this has none")

    @staticmethod
    def _pairs(paths: int | None, default: int) -> int:
        if paths is not None:
            require_count("paths", paths)
        return default if paths is None else max(2, -(-paths // 2))

    @contextlib.contextmanager
    def _simulating(self, purpose: str) -> Iterator[Simulator]:
        equation = self._function.problem_for(purpose)
        config = self.config
        backend = ops.select_backend(config.backend, equation.device, equation.dtype, stored=True)
        with (
            ops.use_backend(backend),
            torch.inference_mode(False),
            torch.no_grad(),
            cpu_by_default(),
            ops.full_precision(),
            ops.repeatable(equation.device),
        ):
            if self._simulator is None:
                blueprint = self._model.blueprint
                pilot = run_pilot(equation, config.seed)
                pilot = study_logarithm(pilot) if blueprint.logarithmic else study(pilot)
                scheme = Scheme(**blueprint.scheme)
                self._simulator = Simulator(pilot.equation, self._model, scheme, pilot.traits)
            with threads_for(equation, config), showing_tasks(config.progress):
                yield self._simulator

    def _simulate(
        self,
        purpose: str,
        function: Callable[..., Sequence[Tensor]],
        count: int,
        t: Any,
        x: Any,
        seed: int,
    ) -> Tensor:
        """The `count` results of function(simulator, t, x, key), with one call for each time."""
        t, x = checked_arguments(self._model, t, x)
        key = ops.Key(SPECS["seed"].check("seed", seed), ops.Purpose.ESTIMATE)
        with self._simulating(purpose) as simulator:
            times = t[:, 0].detach()
            points = x.detach().to(t.device, copy=True)
            points = self._function.wrap(points)
            self._require_inside(points)
            results = points.new_empty(count, len(points))
            for time in times.unique():
                rows = times == time
                results[:, rows] = torch.stack(function(simulator, float(time), points[rows], key))  # type: ignore[arg-type]
        return results.to(x.device)

    def _require_inside(self, x: Tensor, first: int = 0) -> None:
        if (region := self._function.region) is not None:
            for row in region.outside(x).nonzero()[:1]:
                raise InputError(f"point {first + int(row) + 1} of x is outside the domain")

    def _warn_if_far(self, t: Tensor, x: Tensor, first: int) -> None:
        if self._warned or self._model.hard_boundary:
            return
        x = self._function.wrap(x)
        horizon = self._model.blueprint.horizon
        for row in self._model.reach.far(t / horizon, x).nonzero()[:1]:
            self._warned = True
            warnings.warn(
                f"point {first + int(row) + 1} of x is far from where the training paths went, so"
                " the result there is a guess. Solve again with a start that covers it",
                AccuracyWarning,
                stacklevel=4,
            )

    def _warn_if_rough(self) -> None:
        if not self._model.approximation.good_curvature:
            warnings.warn(
                "this solution fits each time by itself, so its Hessian and its derivative in time"
                ' can be tens of percent off. Solve with method="network" for these',
                AccuracyWarning,
                stacklevel=3,
            )

    def _warn_if_unjudged(self) -> None:
        self._told_of_aim = True
        if "doubts" not in self.summary or Report.of(self.summary).rest:
            return
        reason = "the rest cannot be judged for this problem"
        if self.config.aim == "value":
            reason = 'its aim was "value". Solve with aim="solution" for the rest'
        if not self.summary["doubts"] or self.config.aim == "value":
            warnings.warn(
                "this result may be far off: the run judged only the value at the start, since "
                + reason,
                AccuracyWarning,
                stacklevel=4,
            )

    def _evaluate(
        self, function: Callable[[Tensor, Tensor], Tensor], t: Any, x: Any, at_any_time: bool = True
    ) -> Tensor:
        """It goes beyond the value at the start `at_any_time`, or else only between the start and
        the horizon."""
        t, x = checked_arguments(self._model, t, x)
        if not self._told_of_aim:
            times = concrete(t) / self._model.blueprint.horizon
            if at_any_time or ((times > SAME_TIME) & (times < 1)).any():
                self._warn_if_unjudged()
        rows = max(1, _CHUNK // max(x.shape[1], self._model.approximation.width))
        results = []
        transformed = is_transformed(t, x)
        tracked = transformed or (torch.is_grad_enabled() and (t.requires_grad or x.requires_grad))
        # Plain PyTorch, so that any derivative or transform of the result works.
        with (
            torch.inference_mode(False)
            if torch.is_inference_mode_enabled()
            else contextlib.nullcontext(),
            torch.set_grad_enabled(tracked),
            ops.use_backend("reference"),
            cpu_by_default(),
            ops.full_precision(),
        ):
            for index, (times, points) in enumerate(zip(t.split(rows), x.split(rows), strict=True)):
                times = times.clone()
                points = points.to(t.device, copy=True)
                if not transformed:
                    self._require_inside(points.detach(), index * rows)
                    self._warn_if_far(times.detach(), points.detach(), index * rows)
                results.append(function(times, points).to(x.device))
        return torch.cat(results)
