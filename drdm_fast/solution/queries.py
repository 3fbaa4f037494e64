"""What a solution answers by fresh paths: simulations, and checks of its values."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import ops
from ..config import SPECS
from ..devices import cpu_by_default, default_dtype
from ..errors import InputError
from ..paths.scheme import Scheme
from ..problems.validation import require_count, require_positive
from ..progress import showing_tasks
from ..solvers.machine import threads_for
from ..survey.pilot import run_pilot
from ..survey.study import study, study_logarithm
from ..survey.timing import with_marks
from ..trust.bounds import Bounds, bounds
from ..trust.refine import Refinement, Request, refine
from ..trust.report import Report
from ..trust.simulator import ErrorEstimate, Simulator, default_pairs, mean_and_stderr
from .arguments import checked_arguments
from .evaluation import Evaluation
from .extension import Extension
from .function import ValueFunction
from .simulation import Simulation, simulate

_PATHS = 1000


class Queries(Evaluation):
    """The part of `Solution` that evaluates. Its pictures are drawn through these methods."""

    def simulate(self, x: Any, paths: int | None = None, seed: int = 0) -> Simulation:
        """Paths from the start, under the learned control and rule of exercise.

        Args:
            x: one point of shape (d,), or (n, d) points that share the paths evenly.
            paths: 1000 by default from one point, and else one from each.
            seed: of their noise.
        """
        blueprint = self._model.blueprint
        first = blueprint.users_time(0.0) if blueprint.takes_time else None
        asked = checked_arguments(self._model, first, x)
        x = asked.x
        paths = (_PATHS if len(x) == 1 else len(x)) if paths is None else paths
        require_count("paths", paths)
        if not len(x) or paths % len(x):
            raise InputError(f"paths = {paths} must be a multiple of the {len(x)} points of x")
        key = ops.Key(SPECS["seed"].check("seed", seed), ops.Purpose.PATHS)
        t = asked.t.detach()
        points = self._function.wrap(x.detach().to(t.device))
        self._function.problem_for("simulate")
        self._require_inside(points, past_the_edge=False)
        owner = self
        fixed = self._model.blueprint.as_trained
        if self._extensions and not fixed and self._function.is_beyond(t, points).any():
            extension = self._extensions.solve_from(0.0, points)
            owner = extension.solution
            points = extension.arguments(t, points)[1]
        with owner._simulating("simulate") as simulator:
            starts = points.repeat_interleave(int(paths) // len(x), 0)
            record = simulate(owner._function, simulator, starts, key)
        return Simulation._make(
            None if part is None else asked.returned(part, shaped=False) for part in record
        )

    def should_exercise(self, t: Any, x: Any = None) -> Tensor:
        """(n,) of bool: where exercise is allowed, and pays at least as much as holding on.

        It is False for an option that is out of the money.
        """
        self._require_exercise("should_exercise")
        exercise = None
        if self._function.equation is not None:
            with self._simulating("should_exercise") as simulator:
                exercise = simulator.equation.exercise

        def rule(function: ValueFunction, t: Tensor, x: Tensor) -> Tensor:
            offer = function.offer(t, x)
            if offer is None or exercise is None:
                return torch.zeros_like(t[:, 0], dtype=torch.bool)
            return exercise.taken(offer, function.continued(t, x))[:, 0] & ~function.is_stopped(x)

        return self._evaluate(rule, t, x, at_any_time=False)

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
        count = max(1, len(checked_arguments(self._model, t, x).x))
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
        if self._model.blueprint.form.get("layered"):
            raise InputError(
                f"{purpose} needs paths, which cannot follow a conductivity that jumps"
            )
        config = self.config
        backend = ops.select_backend(config.backend, equation.device, equation.dtype, stored=True)
        with (
            ops.use_backend(backend),
            torch.inference_mode(False),
            torch.no_grad(),
            cpu_by_default(),
            default_dtype(equation.dtype),
            ops.full_precision(),
            ops.repeatable(equation.device),
        ):
            if self._simulator is None:
                blueprint = self._model.blueprint
                pilot = run_pilot(equation, config.seed)
                pilot = study_logarithm(pilot) if blueprint.logarithmic else study(pilot)
                pilot = with_marks(pilot)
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
    ) -> list[Any]:
        """The `count` results of function(simulator, t, x, key), with one call for each time."""
        asked = checked_arguments(self._model, t, x)
        key = ops.Key(SPECS["seed"].check("seed", seed), ops.Purpose.ESTIMATE)
        self._function.problem_for(purpose)
        t = asked.t.detach()
        x = self._function.wrap(asked.x.detach().to(t.device, copy=True))
        self._require_inside(x, past_the_edge=False)
        shares = self._extensions.share_out(t, x) if self._cover(t, x) and self._extensions else []
        own = ~sum((rows for _, rows in shares), torch.zeros_like(t[:, 0])).bool()
        results = x.new_empty(count, len(x))
        for extension, mask in (Extension(0.0, self), own), *shares:
            times, points = extension.arguments(t, x)
            for time in times[mask].unique():
                rows = mask & (times[:, 0] == time)
                with extension.solution._simulating(purpose) as simulator:
                    columns = function(simulator, float(time), points[rows], key)
                results[:, rows] = torch.stack(list(columns)).to(x)
        return [asked.returned(result) for result in results]
