"""The times and points at which a family is asked, and the problem that is solved for them."""

import dataclasses
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..errors import InputError
from ..problems.conditions.exercise import SAME_TIME
from ..problems.definitions import InitialValueProblem, Problem
from ..problems.system import System
from ..solution.arguments import Arguments, read_arguments
from .parameters import Posed


class Request(NamedTuple):
    """(n, 1) times as the user counts them, and (n, d) points, in float64 on the CPU."""

    t: Tensor
    x: Tensor

    def rows(self, rows: Tensor) -> "Request":
        return Request(self.t[rows], self.x[rows])

    def same_as(self, other: "Request") -> bool:
        return self.t.equal(other.t) and self.x.equal(other.x)

    def own_times(self, problem: Posed) -> Tensor:
        """As the solver counts them for the problem that `aim` gives."""
        return self.t.max() - self.t if problem.kind == "initial-value" else self.t - self.t.min()

    def aim(self, problem: Posed) -> Posed:
        """The problem with the points as its start, at the time that is furthest from its data."""
        if isinstance(problem, System):
            return problem._with([self._aim_one(member) for member in problem])
        return self._aim_one(problem)

    def _aim_one(self, problem: Problem) -> Problem:
        changes: dict[str, Any] = {"start": self.x.unique(dim=0), "exact": None}
        if isinstance(problem, InitialValueProblem):
            return dataclasses.replace(problem, horizon=float(self.t.max()), **changes)
        if self.t.max() >= (1 - SAME_TIME) * getattr(problem, "horizon", math.inf):
            raise InputError(f"t = {float(self.t.max()):g} must lie before the horizon")
        aimed = dataclasses.replace(problem, **changes)
        aimed._begin = float(self.t.min())
        return aimed


def read_request(problem: Posed, t: Any, x: Any) -> tuple[Request, Arguments]:
    """The request, and the form in which its results go back."""
    asked = read_arguments(problem.dim, problem.kind != "elliptic", t, x, torch.float64)
    if asked.t.requires_grad or asked.x.requires_grad:
        raise InputError(
            "a family's values are differentiable in its parameters, but not in t or x. Detach"
            " those, or use family.solve(...).value"
        )
    times = asked.t.cpu()
    horizon = getattr(problem, "horizon", math.inf)
    times = torch.zeros_like(times) if horizon == math.inf else times
    if not len(times):
        raise InputError("x has no points")
    for time in times[~((times >= 0) & (times <= horizon * (1 + 1e-6)))][:1]:
        raise InputError(f"t = {float(time):g} is outside [0, {horizon:g}]")
    if problem.kind == "initial-value" and times.min() <= SAME_TIME * times.max():
        raise InputError("t must be above 0, where the value is just the initial one")
    return Request(times, asked.x.cpu().clone()), asked
