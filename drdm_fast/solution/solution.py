"""A trained solution: evaluating it, checking it and saving it."""

import contextlib
import copy
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from .. import ops, problems
from ..config import SPECS, Config
from ..devices import cpu_by_default
from ..errors import AccuracyWarning, InputError
from ..model.model import Model
from ..paths.scheme import Scheme
from ..problems.equation import Equation
from ..problems.validation import require_count, require_positive
from ..progress import showing_tasks
from ..solvers import SOLVERS
from ..solvers.base import History
from ..solvers.machine import threads_for
from ..storage import run_folder
from ..storage.config_file import Identity
from ..survey.pilot import run_pilot, study, study_logarithm
from ..trust.bounds import Bounds, bounds
from ..trust.refine import Refinement, Request, refine
from ..trust.report import Report
from ..trust.simulator import ErrorEstimate, Simulator, default_pairs, mean_and_stderr
from .arguments import checked_arguments, is_transformed
from .function import ValueFunction, ValueModule
from .lines import doubt_lines, problem_words, trust_lines

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CHUNK = 2**22  # numbers in the widest layer of one chunk of points


class Solution:
    """What `solve` and `load` return. It holds where the training paths went, and only there.

    `x` is an (n, d) tensor, array or list, and `t` is a number or (n,). An elliptic solution takes
    no t. Results are on the device of x.

    Attributes:
        config: every setting of the run.
        history: the rows of metrics.csv, as a list of dicts.
        summary: what summary.json holds. `summary["doubts"]` lists reasons to distrust the result.
    """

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
        self._device_was_named = config.device != "auto"
        self._call_seconds: float | None = None  # of the `solve` that returned it

    def value(self, t: Any = None, x: Any = None) -> Tensor:
        """v̂, of shape (n,). Autograd and torch.func differentiate it in t and x, to any order."""
        return self._evaluate(self._function, t, x)[:, 0]

    def gradient(self, t: Any = None, x: Any = None) -> Tensor:
        """∇ₓv̂, of shape (n, d)."""
        return self._evaluate(self._function.gradient, t, x)

    def control(self, t: Any, x: Any) -> Tensor:
        """The learned feedback control, of shape (n, m)."""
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

        return self._evaluate(rule, t, x)[:, 0]

    def estimate_error(
        self, t: Any = None, x: Any = None, *, paths: int | None = None, seed: int = 0
    ) -> ErrorEstimate:
        """v − v̂ at each point with its standard error, from `paths` fresh paths a point.

        For a control or an exercise rule, v is the value of following the learned one.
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

        `tolerance` is relative. Paths are added and steps shortened until 2·stderr is within that
        share of each value. If `max_seconds` pass first, there is an AccuracyWarning.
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
        """With early exercise: a lower bound by following the rule, and an upper one by duality."""
        self._require_exercise("bounds")
        if self._model.blueprint.infinite_horizon:
            raise InputError("bounds needs a finite horizon; refine gives the rule's own value")
        pairs = self._pairs(paths, 16 * default_pairs(self._model.blueprint.dim))

        def bounded(simulator: Simulator, t: float, x: Tensor, key: ops.Key) -> Bounds:
            return bounds(simulator, t, x, pairs, key)

        return Bounds(*self._simulate("bounds", bounded, 4, t, x, seed))

    def module(self) -> nn.Module:
        """A copy of v̂ as an nn.Module of (t, x), or of x, for torch.export and for other models.

        It checks nothing. At the horizon and on the edge it gives the model's value, and at the
        time of an event the value just after it.

        Like any new module it is on the CPU, unless you named a GPU as the `device` or the
        problem's functions need one. Its results are on the device of x.
        """
        model = self._model.clone().freeze()
        for buffer in model.buffers():  # torch.export.save fails on some views of larger tensors.
            buffer.data = buffer.clone(memory_format=torch.contiguous_format)
        module = ValueModule(ValueFunction(model, self._function.equation))
        return module if self._device_was_named else module.on_cpu_if_possible()

    def plot(self) -> "Figure":
        """A pyplot figure of the value, its estimated error, the paths, and any control or rule.

        As with any other, `plt.show()` shows it, and its `savefig` writes it to a file.
        """
        from .pictures import picture  # Importing matplotlib takes a second.

        return picture(self, managed=True)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write a run folder that `load` reads. A folder that holds a run is refused."""
        if "format_version" not in self.summary:
            raise InputError(
                "a solution can be saved once it is trained; solve(out=...) keeps checkpoints"
            )
        identity = Identity(*(self.summary[name] for name in ("problem", "dim", "param")))
        run_folder.create(Path(folder), identity, self.config)
        self._write(Path(folder))

    def __repr__(self) -> str:
        blueprint = self._model.blueprint
        summary = self.summary
        title = f"Solution of {problem_words(blueprint.kind, blueprint.dim)}"
        if "seconds" not in summary:
            return f"{title}, still in training"
        time = f"after {summary['seconds']:.1f} s of solving"  # all that a run folder knows
        if self._call_seconds is not None:
            time = f"in {self._call_seconds:.1f} s"
        how = SOLVERS[blueprint.solver].words(summary["method"])
        run = f"found {how}, {time}"
        return "\n  ".join([title, run, *trust_lines(summary), *doubt_lines(summary)])

    def __getstate__(self) -> dict[str, Any]:
        """A built-in problem goes by its name, since its functions cannot be pickled."""
        equation = self._function.equation
        problem: Any = None if equation is None else equation.problem
        if problem is not None and problem._catalogue is not None:
            problem = Identity.of(problem)
        model = copy.copy(self._model)
        model.boundary = None
        return {"problem": problem, "parts": (model, self.config, self.history, self.summary)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        problem = state["problem"]
        (model, config, *rest) = state["parts"]
        equation = None
        if isinstance(problem, Identity):
            problem = problems.get(str(problem.problem), problem.dim or 0, **problem.param)
        if problem is not None:
            like = model.approximation.scale
            equation = Equation(problem, like.device, like.dtype, config.preset == "paper")
            model.attach(equation)
        Solution.__init__(self, model, equation, config, *rest)

    def _write(self, folder: Path) -> None:
        if run_folder.can_hold_pictures(folder):
            self._write_pictures(folder)
        run_folder.write_result(folder, self._model, self.config, self.history, self.summary)

    def _write_pictures(self, folder: Path) -> None:
        from ..storage.plots import write_plots  # Importing matplotlib takes a second.
        from .pictures import picture

        along_curves = self.summary["profiles"].keys() - {"start", "diagonal"}
        write_plots(folder, [self.history], [self.summary], None if along_curves else picture(self))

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

    def _evaluate(self, function: Callable[[Tensor, Tensor], Tensor], t: Any, x: Any) -> Tensor:
        t, x = checked_arguments(self._model, t, x)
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
