"""The solution of a system: its members' solutions, whose results are put side by side."""

import dataclasses
import os
import pickle
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from ..config import Config
from ..problems.system import Name, System, naming, position
from ..storage import guard, run_folder, system_folder
from ..storage.config_file import Identity
from ..trust.candidate import Guess
from .lines import doubt_lines, problem_words, trust_lines
from .simulation import Simulation
from .solution import Solution
from .system_extension import Shared, SystemExtensions

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OF_ONE = "profiles", "values", "last_stage", "control_cost", "errors", "constant_errors"
_OF_ALL = (
    "progress",
    "aim",
    "max_seconds",
    "method",
)  # settings that a member's run may not have had


def _stack(parts: Sequence[Any], trailing: int) -> Any:
    """With an axis of members before so many trailing ones."""
    stack: Any = torch.stack if isinstance(parts[0], Tensor) else np.stack
    return stack(list(parts), -1 - trailing)


def _side_by_side(name: str, trailing: int) -> Callable[..., Any]:
    """The method of that name, for all members."""

    def method(self: "SystemSolution", *arguments: Any, **keywords: Any) -> Any:
        parts = self._each(lambda member: getattr(member, name)(*arguments, **keywords))
        if isinstance(parts[0], tuple):
            kind: Any = type(parts[0])
            return kind(*(_stack(each, trailing) for each in zip(*parts, strict=True)))
        return _stack(parts, trailing)

    method.__doc__ = f"As `Solution.{name}`, with an axis for the members after that of the points."
    return method


def summary_of(names: list[Name], members: Sequence[Solution]) -> dict[str, Any]:
    """The worst of the members' errors, and all their doubts."""
    summaries = [member.summary for member in members]
    summary = {key: value for key, value in summaries[0].items() if key not in _OF_ONE}
    summary |= {"members": names, "profiles": {}}
    summary["iterations"] = sum(each["iterations"] for each in summaries)
    summary["peak_memory_mb"] = max(each["peak_memory_mb"] for each in summaries)
    pairs = zip(names, summaries, strict=True)
    summary["doubts"] = [
        f"Member {name!r}: {doubt}" for name, each in pairs for doubt in each["doubts"]
    ]
    estimates = [each["estimated_error"] for each in summaries if "estimated_error" in each]
    if estimates:
        keys = {key for each in estimates for key in each} - {"relative_to"}
        worst = {key: [each[key] for each in estimates if key in each] for key in sorted(keys)}
        summary["estimated_error"] = {k: None if None in x else max(x) for k, x in worst.items()}
    if "tolerance_met" in summary:
        summary["tolerance_met"] = all(each["tolerance_met"] for each in summaries)
    return summary


class _Modules(nn.ModuleList):
    def forward(self, *arguments: Tensor) -> Tensor:
        return torch.stack([module(*arguments) for module in self], -1)


class SystemSolution(Solution):
    """Values are (n, m), and gradients (n, m, d). `solution["a"]` and `solution[0]` give a member's
    own `Solution`."""

    def __init__(
        self,
        system: System | None,
        members: Sequence[Solution],
        config: Config,
        summary: dict[str, Any],
    ) -> None:
        self._system = system
        self._members = list(members)
        self.config = config
        self.summary = summary
        self.history = [
            {"member": k} | row for k, each in enumerate(members) for row in each.history
        ]
        if system is not None:
            shared = Shared(system)
            for k, member in enumerate(members):
                own = dataclasses.replace(member.config, **{n: getattr(config, n) for n in _OF_ALL})
                member._extensions = SystemExtensions(member._function, own, shared, k)

    @staticmethod
    def of(
        system: System, members: Sequence[Solution], config: Config, totals: dict[str, Any]
    ) -> "SystemSolution":
        """Of a run that has just ended."""
        from ..problems.snapshot import snapshot  # Only a user's own problem needs cloudpickle.

        summary = summary_of(system.names, members) | totals
        return SystemSolution(snapshot(system), members, config, summary)

    def __len__(self) -> int:
        return len(self._members)

    def __iter__(self) -> Iterator[Solution]:
        return iter(self._members)

    def __getitem__(self, key: Name) -> Solution:
        return self._members[position(self.summary["members"], key)]

    @property
    def _named(self) -> dict[Name, Solution]:
        return dict(zip(self.summary["members"], self._members, strict=True))

    def _each(self, query: Callable[[Solution], Any]) -> list[Any]:
        results = []
        for name, member in self._named.items():
            with naming(name):
                results.append(query(member))
        return results

    value = _side_by_side("value", 0)
    gradient = _side_by_side("gradient", 1)
    hessian = _side_by_side("hessian", 2)
    time_derivative = _side_by_side("time_derivative", 0)
    control = _side_by_side("control", 1)
    estimate_error = _side_by_side("estimate_error", 0)
    refine = _side_by_side("refine", 0)
    bounds = _side_by_side("bounds", 0)

    def should_exercise(self, t: Any, x: Any = None) -> Tensor:
        """(n, m). It is False for a member that has no exercise, if any other has."""
        if not any(member._model.blueprint.exercise for member in self._members):
            self._members[0]._require_exercise("should_exercise")

        def rule(member: Solution) -> Any:
            if member._model.blueprint.exercise:
                return member.should_exercise(t, x)
            return member.value(t, x) > np.inf

        return _stack(self._each(rule), 0)

    def simulate(self, x: Any, paths: int | None = None, seed: int = 0) -> Simulation:
        """Each member's own paths, with an axis for the members after that of the paths. What the
        other members' values add to its source is part of its payoff."""
        runs = self._each(lambda member: member.simulate(x, paths, seed))
        times = max((run.times for run in runs), key=len)
        pairs = [(run, abs(run.times[None] - times[:, None]).argmin(1)) for run in runs]
        states = _stack([run.states[rows] for run, rows in pairs], 1)
        controls = None
        if runs[0].controls is not None:
            held = [run.controls[rows[:-1].clip(max=len(run.controls) - 1)] for run, rows in pairs]
            controls = _stack(held, 1)
        payoff, ends = (
            _stack([getattr(run, name) for run in runs], 0) for name in ("payoff", "ends")
        )
        return Simulation(times, states, controls, payoff, ends)

    def module(self) -> nn.Module:
        """As `Solution.module`, with results of shape (n, m)."""
        return _Modules(self._each(Solution.module))

    def plot(self) -> "Figure":
        """A pyplot figure with a panel for each member's value."""
        from .pictures import members_picture  # Importing matplotlib takes a second.

        return members_picture(self._named, managed=True)

    def save(self, folder: str | os.PathLike[str]) -> None:
        path = Path(folder)
        identity = Identity(*(self.summary[name] for name in ("problem", "dim", "param")))
        system_folder.admit(path, resume=False)
        with guard.vacated_on_failure(path):
            try:
                system_folder.begin(path, identity, self.config, self.summary["fingerprint"])
                self._write(path)
            except BaseException:
                system_folder.discard(path, len(self))
                raise

    def _write(self, folder: Path) -> None:
        if run_folder.can_hold_pictures(folder):
            from ..storage import plots
            from .pictures import members_picture

            plots.save(members_picture(self._named), folder / guard.SOLUTION_PLOT)
        system_folder.finish(folder, [member._stored() for member in self._members], self.summary)

    def _as_guesses(self) -> list[Guess]:
        return [guess for member in self._members for guess in member._as_guesses()]

    def __repr__(self) -> str:
        summary = self.summary
        what = problem_words(summary["kind"], summary["dim"])
        title = f"Solution of a system of {len(self)} members, each {what}"
        run = f"found in {self._call_seconds or summary['seconds']:.1f} s"
        return "\n  ".join([title, run, *trust_lines(summary), *doubt_lines(summary)])

    def __getstate__(self) -> dict[str, Any]:
        import cloudpickle

        parts = self._members, self.config, self.summary
        return {"system": cloudpickle.dumps(self._system), "parts": parts}

    def __setstate__(self, state: dict[str, Any]) -> None:
        SystemSolution.__init__(self, pickle.loads(state["system"]), *state["parts"])
