"""Solves a solution's problem again: from points beyond its reach, or for second derivatives."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from ..config import Config
from ..errors import AccuracyWarning, InputError, TrainingError
from ..problems.definitions import Problem
from ..problems.traits import MOST_DENSE
from ..progress import Progress
from .function import ValueFunction

_MOST_SOLVES = 16  # for one call
_INHERITED = "aim", "tolerance", "max_seconds", "seed", "backend"


class Extension(NamedTuple):
    """A solution of the same problem from other points. Its time 0 is the first one's `begin`."""

    begin: float
    solution: Any

    @property
    def function(self) -> ValueFunction:
        return self.solution._function

    def arguments(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """Its own, for those of the first solution. Earlier times become its first."""
        like = self.function.model.approximation.scale
        return torch.where(t < self.begin, 0, t - self.begin).to(like), x.to(like)

    def covers(self, t: Tensor, x: Tensor) -> Tensor:
        return (t[:, 0] >= self.begin) & ~self.function.is_beyond(*self.arguments(t, x))


class Extensions:
    """Those of one solution. Where it holds itself, it is never replaced.

    Attributes:
        solve: the package's own, which a higher layer puts here.
    """

    solve: ClassVar[Callable[[Problem, Config], Any]]

    def __init__(self, function: ValueFunction, config: Config) -> None:
        self._function = function
        self._config = config
        self._known: list[Extension] = []

    def share_out(self, t: Tensor, x: Tensor) -> list[tuple[Extension, Tensor]]:
        """Each extension with a mask of the points that it is the first to cover."""
        left = self._function.is_beyond(t, x)
        shares = []
        for extension in self._known:
            shares.append((extension, left & extension.covers(t, x)))
            left = left & ~shares[-1][1]
        return shares

    def cover(self, t: Tensor, x: Tensor, rows: Tensor) -> None:
        """Solve on until these points, which lie beyond the solution, are covered. They are the
        `rows` of what was asked for."""
        is_able = self._function.equation is not None
        done = 0
        for solves in range(_MOST_SOLVES + 1):
            for extension in self._known[done:]:
                left = ~extension.covers(t, x)
                t, x, rows = t[left], x[left], rows[left]
            done = len(self._known)
            if not len(x):
                return
            if not is_able or solves == _MOST_SOLVES:
                break
            self._known.append(self.solve_from(float(t.min()), x))
        advice = (
            "Solve again with a start that covers it"
            if is_able
            else "Load it with its problem, and it extends itself"
        )
        raise InputError(f"{self._describe(t[:1], x[:1], int(rows[0]))}. {advice}")

    def _solve_again(self, reason: str, start: Any, begin: float, method: str = "auto") -> Any:
        """The solution of the same problem from this start, at the solver's time `begin`."""
        equation = self._function.equation
        assert equation is not None
        problem = dataclasses.replace(equation.problem, start=start, exact=None)
        problem._begin = begin
        return Extensions.solve(problem, self._settings(reason, method))

    def _solve_beyond(self, reason: str, start: Tensor, begin: float) -> Any:
        return self._solve_again(reason, start, begin)

    def _settings(self, reason: str, method: str) -> Config:
        """For a further solve, whose reason is said."""
        equation = self._function.equation
        assert equation is not None
        config = self._config
        settings = {name: getattr(config, name) for name in _INHERITED}
        settings |= {"effort": config.effort or None, "device": str(equation.device)}
        settings["dtype"] = "float64" if equation.dtype is torch.float64 else None
        Progress(config.progress).say(reason)
        return Config(progress=False, method=method, **settings)

    def solve_from(self, begin: float, x: Tensor) -> Extension:
        """A new one, whose start is the (n, d) points at the solver's time `begin`."""
        start = self._function.wrap(x).unique(dim=0).cpu()
        reason = f"Extending the solution to {len(start)} further point(s)."
        solution = self._solve_beyond(reason, start, begin)
        for doubt in solution.summary["doubts"]:
            warnings.warn(
                f"Beyond where it was first solved: {doubt}", AccuracyWarning, stacklevel=7
            )
        return Extension(begin, solution)

    @functools.cached_property
    def smooth(self) -> Any:
        """A solution from the same start whose second derivatives are good. None if the run asked
        for less or for its solver by name, or if none is found without a doubt."""
        equation = self._function.equation
        config = self._config
        wanted = config.aim == "solution" and config.method == "auto"
        if (
            equation is None
            or not (wanted and equation.finite_horizon)
            or equation.dim > MOST_DENSE
            or (equation.joint and equation.joint.is_fast)
        ):
            return None
        reason = "Training a network, for the Hessian and the derivative in time."
        try:
            solution = self._solve_again(reason, equation.problem.start, 0.0, "network")
        except (InputError, TrainingError) as error:
            warnings.warn(f"No network could be trained: {error}", AccuracyWarning, stacklevel=6)
            return None
        return None if solution.summary["doubts"] else solution

    def _describe(self, t: Tensor, x: Tensor, row: int) -> str:
        """How far the solution reaches toward this (1, d) point."""
        blueprint = self._function.model.blueprint
        x = self._function.wrap(x)[0]
        low, high = (corner[0].to(x) for corner in self._function.model.corners(t))
        excess = torch.maximum(low - x, x - high) / (high - low)
        axis = int(excess.argmax())
        when = f" at t = {blueprint.users_time(float(t)):.4g}" * blueprint.finite_horizon
        head = f"point {row + 1} of x lies beyond where this solution was solved"
        if excess[axis] <= 0:
            return f"{head}: no path came near that combination of its coordinates{when}"
        name = "x" if blueprint.dim == 1 else f"x{axis + 1}"
        extent = f"from {low[axis]:.6g} to {high[axis]:.6g}{when}"
        return f"{head}: it has {name} = {x[axis]:.6g}, and the solution reaches {extent}"
