"""A family's problem, solved for one set of parameters at some times and points."""

import contextlib
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..devices import cpu_by_default, default_dtype
from ..problems.equation import Equation
from ..problems.system import System
from ..problems.traits import LOW
from ..solution import Solution
from ..survey.coupling import Coupling
from ..survey.fingerprint import differing_parts, fingerprint
from ..survey.pilot import run_pilot
from ..trust.layout import Estimate
from ..trust.report import Report
from .by_solving import BySolving, solved_variant
from .derivatives import Derivatives
from .neighbours import Neighbours
from .on_paths import OnPaths
from .parameters import Parameters, Posed, is_numeric, members_of, numbers_of, scales_of
from .request import Request
from .response import OnLayout, Response, is_within
from .variants import Variant, Variants

_NEAR = 1e-4  # of each entry: within that, the values follow their derivatives
_SLIGHT = 1e-3  # of the values: an error matters if it would move them so much over a whole entry
_ROUNDING = 0.25  # of the type's precision: what is left of it in a mean over many points
_VALUE_LIMIT = 0.01
_ROUGHER = 10  # times the usual error, for derivatives that only guide a fit

Solve = Callable[[Posed, Request | None], Solution]


def _contents_of(argument: Any) -> object:
    from ..problems.snapshot import contents_of  # Only a user's own problem needs cloudpickle.

    return contents_of(argument)


class _Part(NamedTuple):
    """The rows of the values that one solution serves, with the context in which it is worked."""

    rows: Tensor
    solution: Solution
    response: Response
    variants: Callable[[Parameters, bool], Variant]
    working: Callable[[], contextlib.AbstractContextManager[Any]]


@dataclass
class Anchor:
    """
    Attributes:
        make: gives the family's problems.
        solve: solves one for a part of the request. Without one, it takes no guess.
        value_aim: the share of the usual error to which values are worked.
    """

    make: Callable[[Parameters], Posed]
    solve: Solve
    parameters: Parameters
    request: Request
    value_aim: float = 1.0

    def __post_init__(self) -> None:
        self._parts: list[_Part] = []
        self._derivatives: dict[tuple[str, bool], Estimate] = {}
        self._idle: set[str] = set()
        self._contents = {
            name: _contents_of(each)
            for name, each in self.parameters.items()
            if not is_numeric(each)
        }
        problem = self.make(self.parameters)
        self._made = _contents_of(problem)
        self.shape = members_of(problem)
        rows = torch.arange(len(self.request.x))
        while len(rows):
            part = self._solve_part(problem, rows)
            self._parts.append(part)
            rows = rows[~torch.isin(rows, part.rows)]
        self.values = self._joined([self._values_of(part) for part in self._parts])
        self._size = float(self.values.value.square().mean().sqrt())

    def _solve_afresh(self, problem: Posed) -> _Part:
        request = self.request
        kinds = problem.kind == "elliptic", problem.kind == "initial-value"

        def variant(parameters: Parameters, tracked: bool) -> Variant:
            return solved_variant(
                self.solve(request.aim(self.make(parameters)), None), request, *kinds
            )

        solution = self.solve(request.aim(problem), None)
        response = BySolving(solved_variant(solution, request, *kinds), problem.dim <= LOW)
        rows = torch.arange(len(request.x) * math.prod(self.shape))
        return _Part(rows, solution, response, variant, contextlib.nullcontext)

    def _solve_part(self, problem: Posed, rows: Tensor) -> _Part:
        """Lattices serve all times at once. A fitted model serves that at which its paths begin."""
        if isinstance(problem, System):
            return self._solve_afresh(problem)
        request = self.request.rows(rows)
        solution = self.solve(request.aim(problem), request)
        if solution._model.blueprint.form.get("layered"):
            return self._solve_afresh(problem)
        layout = solution._as_guesses()[0].layout
        t = request.own_times(problem)
        served = torch.ones_like(rows, dtype=torch.bool) if layout else t[:, 0] == 0
        config = solution.config
        effort = config.effort or 1.0
        with solution._simulating("a family") as simulator:
            x = request.x[served].to(simulator.equation.device, simulator.equation.dtype)
            response: Response
            if layout is None:
                report = Report.of(solution.summary)
                response = OnPaths(simulator, report, x, config.seed, effort)
            else:
                response = OnLayout(layout.at(t.to(x.device), x), len(x), effort)
        variants = Variants(lambda each: request.aim(self.make(each)), simulator, x[:2])
        return _Part(
            rows[served],
            solution,
            response,
            variants,
            functools.partial(solution._simulating, "a family"),
        )

    def _values_of(self, part: _Part) -> Estimate:
        response = part.response
        aim = part.solution.config.tolerance / 2 or self.value_aim * response.value_aim
        with part.working():
            return response.combine([(1.0, response.own)], aim)

    def _joined(self, estimates: list[Estimate]) -> Estimate:
        order = torch.cat([part.rows for part in self._parts]).argsort()
        return Estimate._make(torch.cat(each).cpu()[order] for each in zip(*estimates, strict=True))

    def derivatives(self, names: list[str], rough: bool = False) -> dict[str, Estimate]:
        """(n, *shape) for each name."""
        missing = [name for name in names if (name, rough) not in self._derivatives]
        found = []
        idle = set(missing)
        for part in self._parts if missing else ():
            precision = torch.finfo(getattr(torch, part.solution.config.dtype)).eps
            near = Neighbours(self.parameters, part.variants)
            derive = Derivatives(part.response, near, _ROUNDING * precision * self._size)
            with part.working():
                found.append(derive(missing, part.response.aim * (_ROUGHER if rough else 1)))
            idle &= derive.idle
        self._idle |= idle
        for name in missing:
            self._derivatives[name, rough] = self._joined([each[name] for each in found])
        return {name: self._derivatives[name, rough] for name in names}

    @property
    def doubts(self) -> list[str]:
        """Of its values."""
        doubts = [doubt for part in self._parts for doubt in part.solution.summary["doubts"]]
        if not (doubts or is_within(self.values, _VALUE_LIMIT, 0.0)):
            share = float(self.values.error.norm() / self.values.value.norm())
            doubts.append(f"The value may be {100 * share:.2g}% off. Raise effort.")
        return list(dict.fromkeys(doubts))

    def doubts_of(self, derivatives: dict[str, Estimate]) -> list[str]:
        limit = max(part.response.limit for part in self._parts)
        doubts = []
        for name, (value, error) in derivatives.items():
            scales = scales_of(numbers_of(name, self.parameters[name]))
            matters = (error * scales).square().mean().sqrt() > limit * _SLIGHT * self._size
            if name in self._idle:
                doubts.append(
                    f"A small change of {name} changes nothing, so its derivative is given as 0."
                    " Check that make uses it, and does not round it."
                )
            elif not value.isfinite().all():
                doubts.append(f"The derivative in {name} is not finite.")
            elif matters and error.norm() > limit * value.norm():
                share = 100 * float(error.norm() / value.norm())
                size = f"{share:.2g}% off" if share < 100 else "no more than its error"
                doubts.append(f"The derivative in {name} may be {size}. Raise effort.")
        return doubts

    def is_current(self) -> bool:
        """Whether `make` still gives its problem. It may read a variable that has changed.

        Contents leave out the attributes of modules and classes, so results are compared too.
        """
        problem = self.make(self.parameters)
        if _contents_of(problem) != self._made:
            return False
        solution = self._parts[0].solution
        stored = solution.summary["fingerprint"]
        config = solution.config
        problem = self.request.aim(problem)
        place = torch.device(solution.summary["device"]), getattr(torch, config.dtype)
        with torch.inference_mode(False), cpu_by_default(), default_dtype(place[1]):
            if isinstance(problem, System):
                return not differing_parts(stored, Coupling(problem, *place).fingerprint)
            pilot = run_pilot(Equation(problem, *place, config.preset == "paper"), config.seed)
            return not differing_parts(stored["parts"], fingerprint(pilot)["parts"])

    def changes_to(self, parameters: Parameters) -> dict[str, Tensor] | None:
        """Those that are not 0, if all are so small that the derivatives give their effect."""
        if parameters.keys() != self.parameters.keys():
            return None
        changes = {}
        for name, own in self.parameters.items():
            other = parameters[name]
            if not (is_numeric(own) and is_numeric(other)):
                if self._contents.get(name) == _contents_of(other):
                    continue
                return None
            old, new = numbers_of(name, own), numbers_of(name, other)
            if old.shape != new.shape:
                return None
            if not old.equal(new):
                changes[name] = new - old
                if not (changes[name].abs() <= _NEAR * scales_of(old)).all():
                    return None
        return changes
