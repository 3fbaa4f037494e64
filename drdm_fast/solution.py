"""A trained solution: evaluating it, estimating its error, saving and loading it."""

import copy
import dataclasses
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from . import ops, problems
from .config import SPECS, Config
from .distributed import choose_device
from .errors import InputError
from .networks.model import Blueprint, Model
from .problems.definitions import Problem
from .problems.equation import Equation
from .problems.validation import as_tensor, require_count
from .storage import run_folder
from .storage.config_file import Identity
from .trust.estimate import ErrorEstimate, default_pairs, error_samples, summarise
from .tuning.fingerprint import differences
from .tuning.pilot import run_pilot

_CHUNK = 2**22  # numbers in the widest layer of one chunk of points


class Solution:
    """What `solve` and `load` return. It holds where the training paths went, and only there.

    `x` is an (n, d) tensor, array or list, and `t` is a number or (n,). An elliptic solution takes
    no t. Results are on the device of x.

    Attributes:
        config: every setting of the run.
        history: the rows of metrics.csv, as a list of dicts.
        summary: what summary.json holds.
    """

    def __init__(
        self,
        model: Model,
        equation: Equation | None,
        config: Config,
        history: run_folder.History,
        summary: dict[str, Any],
    ) -> None:
        self._model, self._equation = model, equation
        self.config, self.history, self.summary = config, history, summary

    def value(self, t: Any = None, x: Any = None) -> Tensor:
        """v̂, of shape (n,). It is differentiable in t and x, to any order."""
        return self._evaluate(self._value, t, x)[:, 0]

    def gradient(self, t: Any = None, x: Any = None) -> Tensor:
        """∇ₓv̂, of shape (n, d)."""

        def gradient(t: Tensor, x: Tensor) -> Tensor:
            again = torch.is_grad_enabled()
            with torch.enable_grad():
                x = x if x.requires_grad else x.detach().requires_grad_()
                return torch.autograd.grad(self._value(t, x).sum(), x, create_graph=again)[0]

        return self._evaluate(gradient, t, x)

    def control(self, t: Any, x: Any) -> Tensor:
        """The learned feedback control, of shape (n, m)."""
        blueprint = self._model.blueprint
        if not blueprint.control_dim:
            raise InputError(f"only a control problem has a control; this one is {blueprint.kind}")
        return self._evaluate(self._model.control, t, x)

    def estimate_error(
        self, t: Any = None, x: Any = None, *, paths: int | None = None, seed: int = 0
    ) -> ErrorEstimate:
        """v − v̂ at each point with its standard error, from `paths` fresh paths a point.

        For a control problem, v is the cost of the learned control.
        """
        if self._model.blueprint.kind == "elliptic":
            raise InputError(
                "an elliptic solution has no pointwise estimate; see summary['relative_residual']"
            )
        equation = self._require_problem("estimate_error")
        if paths is not None:
            require_count("paths", paths)
        pairs = default_pairs(equation.dim) if paths is None else max(2, -(-paths // 2))
        times, points, home = self._arguments(t, x)
        points = points.detach().to(equation.device)
        samples = points.new_empty(len(points), pairs)
        key = ops.Key(SPECS["seed"].check("seed", seed), ops.Purpose.ESTIMATE)
        stage = dataclasses.replace(self.config, **self.summary.get("last_stage", {}))
        for time in times.unique():
            rows = times[:, 0] == time
            samples[rows] = error_samples(
                self._model, equation, stage, float(time.detach()), points[rows], pairs, key
            )
        return summarise(samples.to(home))

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write a run folder that `load` reads. A folder that holds a run is refused."""
        if "format_version" not in self.summary:
            raise InputError(
                "a solution can be saved once it is trained; solve(out=...) keeps checkpoints"
            )
        summary = self.summary
        run_folder.create(
            Path(folder),
            Identity(summary["problem"], summary["dim"], summary["param"]),
            self.config,
        )
        self._write(Path(folder))

    def _write(self, folder: Path) -> None:
        from .storage.plots import write_plots  # Importing matplotlib takes a second.

        write_plots(folder, [self.history], [self.summary])
        run_folder.write_result(folder, self._model, self.config, self.history, self.summary)

    def _require_problem(self, purpose: str) -> Equation:
        if self._equation is None:
            raise InputError(
                f"{purpose} needs the problem's own functions, which a run folder does not hold:"
                " use load(folder, problem=...), or --problem FILE.py:NAME"
            )
        return self._equation

    def _value(self, t: Tensor, x: Tensor) -> Tensor:
        v, blueprint = self._model.value(t, x), self._model.blueprint
        final = t >= blueprint.horizon
        if blueprint.kind == "elliptic" or not final.any():
            return v
        return torch.where(final, self._require_problem("the value at t = horizon").terminal(x), v)

    def _arguments(self, t: Any, x: Any) -> tuple[Tensor, Tensor, torch.device]:
        """Checked (n, 1) times on the model's device, (n, d) points, and the points' device."""
        blueprint, like = self._model.blueprint, self._model.value_network.scale
        if blueprint.kind == "elliptic":
            if (t is None) == (x is None):
                raise InputError("an elliptic solution takes x alone, with no t")
            t, x = 0.0, t if x is None else x
        elif t is None or x is None:
            raise InputError(f"a {blueprint.kind} solution takes both t and x")
        x, t = as_tensor("x", x, like.dtype), as_tensor("t", t, like.dtype).to(like.device)
        if x.ndim == 1 and blueprint.dim in (1, len(x)):
            x = x.reshape(-1, blueprint.dim)
        if x.ndim != 2 or x.shape[1] != blueprint.dim:
            raise InputError(f"x must have shape (n, {blueprint.dim}), not {tuple(x.shape)}")
        if t.shape not in ((), (1,), (1, 1), (len(x),), (len(x), 1)):
            raise InputError(f"t must be a number or have shape ({len(x)},), not {tuple(t.shape)}")
        outside = ~((t >= 0) & (t <= blueprint.horizon * (1 + 1e-6)))
        if outside.any():
            raise InputError(f"t = {t[outside][0].item():g} is outside [0, {blueprint.horizon:g}]")
        for row in (~x.detach().sum(1).isfinite()).nonzero()[:1]:
            raise InputError(f"point {int(row) + 1} of x is not finite")
        return t.reshape(-1, 1).expand(len(x), 1), x, x.device

    def _evaluate(self, function: Callable[[Tensor, Tensor], Tensor], t: Any, x: Any) -> Tensor:
        t, x, home = self._arguments(t, x)
        rows, results = max(1, _CHUNK // max(x.shape[1], self.config.width)), []
        differentiable = torch.is_grad_enabled() and (t.requires_grad or x.requires_grad)
        # Plain PyTorch, so that any derivative or transform of the result works.
        with torch.set_grad_enabled(differentiable), ops.use_backend("reference"):
            for index, (times, points) in enumerate(zip(t.split(rows), x.split(rows), strict=True)):
                points = points.to(t.device)
                if self._model.blueprint.domain:
                    for row in self._model.region.outside(points).nonzero()[:1]:
                        raise InputError(
                            f"point {index * rows + int(row) + 1} of x is outside the domain"
                        )
                results.append(function(times, points).to(home))
        return torch.cat(results)


def load(
    folder: str | os.PathLike[str],
    problem: Problem | None = None,
    *,
    network: nn.Module | None = None,
    device: str = "cpu",
) -> Solution:
    """Read a run folder. No code from it is run.

    Args:
        problem: your own problem, needed for `estimate_error`, for t = horizon and for a boundary
            function. A built-in one is rebuilt from its name.
        network: a module like the one given to `solve`, if there was one. A copy gets the weights.
    """
    solution, changed = read_solution(Path(folder), problem, network, device)
    if changed:
        warnings.warn(
            f"the problem differs in its {changed[0]} from the one that {folder} was trained on",
            RuntimeWarning,
            stacklevel=2,
        )
    return solution


def read_solution(
    folder: Path, problem: Problem | None, network: nn.Module | None, device: str
) -> tuple[Solution, list[str]]:
    """The solution, and the parts in which the problem differs from the one that was solved."""
    blueprint, config, tensors, history, summary = run_folder.read_result(folder)
    given, changed = problem is not None, []
    if blueprint.own_network != (network is not None):
        advice = (
            "its own network: pass one like it as"
            if blueprint.own_network
            else "the built-in network: omit"
        )
        raise InputError(f"{folder} was trained with {advice} network=...")
    place, dtype = choose_device(device), getattr(torch, config.dtype)
    model = Model(blueprint, config, copy.deepcopy(network)).to(place, dtype)
    try:
        model.load_state_dict(tensors)
    except RuntimeError as error:
        raise InputError(f"the weights in {folder} do not match the network: {error}") from error
    if problem is None and summary["problem"] in problems.names():
        problem = problems.get(summary["problem"], summary["dim"], **summary["param"])
    equation = (
        None if problem is None else Equation(problem, place, dtype, config.preset == "paper")
    )
    if equation is not None:
        for name, theirs in vars(Blueprint.of(equation, blueprint.own_network)).items():
            if theirs != getattr(blueprint, name):
                raise InputError(
                    f"the problem does not match {folder}: its {name} is {theirs!r}, not"
                    f" {getattr(blueprint, name)!r}"
                )
        model.attach(equation)
        if given:
            stored = run_folder.stored_fingerprint(folder, summary)
            changed = differences(stored, equation, run_pilot(equation, config.seed))
    return Solution(model.freeze(), equation, config, history, summary), changed
