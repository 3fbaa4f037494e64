"""How the members of a system depend on each other."""

import graphlib
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .. import ops
from ..model.model import Model
from ..paths.adjoint import linearise
from ..paths.guide import StandIn, differentiate
from ..paths.joint import Joint, Membership
from ..paths.scheme import Scheme
from ..paths.stepper import Stepper
from ..problems.conditions import Exercise
from ..problems.definitions import Problem
from ..problems.equation import Equation
from ..problems.members import Field, Partners, member_problem
from ..problems.system import System, naming
from .fingerprint import Moments, moments
from .pilot import survey_calls
from .samples import sample_parts

_POINTS = 23  # of the start, at which the members are sampled
_BUMP = 0.01  # of a value: the difference that gives a source's derivative in it
_KEY = ops.Key(purpose=ops.Purpose.PILOT, iteration=11)


@dataclass
class Given:
    """A member's value as its partners get it. Autograd follows it in x, to first order."""

    held: Field
    exercise: Exercise | None = None

    def _value(self, t: Tensor, x: Tensor) -> Tensor:
        value = self.held(t, x)
        return value if self.exercise is None else ops.larger(value, self.exercise.offer(t, x))

    def __call__(self, t: Tensor, x: Tensor) -> Tensor:
        if x.requires_grad and torch.is_grad_enabled():
            return linearise(*differentiate(lambda y: self._value(t.detach(), y), x), x, x.detach())
        with torch.no_grad():
            return self._value(t, x)


@dataclass
class Held:
    """What a model holds, with its closing correction. Autograd follows it in x, to first order."""

    model: Model

    def __call__(self, t: Tensor, x: Tensor) -> Tensor:
        model = self.model
        like = model.approximation.scale
        t, y = t.to(like.dtype), x.to(like.dtype)
        y = model.region.wrap(y) if model.blueprint.domain else y
        if y.requires_grad and torch.is_grad_enabled():
            with torch.no_grad():
                jet = model.value_and_gradient(t, y.detach())
            value = linearise(*jet, y, y.detach())
        else:
            value = model.value(t, y)
        value = value + model.shift(t, value)
        return value.exp() if model.blueprint.logarithmic else value


def fixed(values: Tensor) -> dict[int, Field]:
    """Fields that give the columns of these (n, m) values, wherever they are asked."""
    return {k: lambda t, x, k=k: values[:, k, None] for k in range(values.shape[1])}  # type: ignore[misc]


def fastest_exchange(rates: Tensor) -> float:
    """From the (k, k) sizes of the sources' derivatives in the members' values."""
    return float(torch.linalg.eigvals(rates.clone().fill_diagonal_(0)).abs().max())


def _first_guess(equation: Equation) -> Field:
    """Its data. Without a horizon, a flux that reads v has none to give, as it needs the others."""
    radiates = equation.edge is not None and equation.edge.reads_value
    if radiates and not equation.finite_horizon:
        return lambda t, x: torch.ones_like(t)
    return StandIn(equation).value


class Coupling:
    """
    Attributes:
        partners: what its members' callbacks get. At first that is each other's data.
        outlines: the members' equations, for their data and their exercise.
        fingerprint: tells whether a stored run belongs to this system.
    """

    def __init__(self, system: System, device: torch.device, dtype: torch.dtype) -> None:
        self.system = system
        self.partners = Partners(system)
        self.outlines: list[Equation] = []
        self.fingerprint: Moments = {}
        self._joints: dict[int, Membership] = {}
        self._points: list[tuple[Tensor, Tensor]] = []
        for member, name in enumerate(system.names):
            with naming(name), torch.no_grad():
                self._outline(member, device, dtype)
        self.partners.fields = dict(enumerate(map(_first_guess, self.outlines)))

    def _outline(self, member: int, device: torch.device, dtype: torch.dtype) -> None:
        equation = Equation(member_problem(self.system, member, self.partners), device, dtype)
        rows = _POINTS + (_POINTS in (equation.dim, len(self.system)))
        x = equation.confine(equation.start.draw(rows, rows, _KEY))
        t = torch.linspace(0, equation.horizon * equation.finite_horizon, rows).to(x)[:, None]
        survey_calls(equation, x, _KEY)
        with warnings.catch_warnings():  # The member's own solve gives them.
            warnings.simplefilter("ignore")
            parts = {"start": x, **sample_parts(equation, t, x)}
        name = self.system.names[member]
        self.fingerprint |= {f"{part} of member {name!r}": moments(parts[part]) for part in parts}
        self.outlines.append(equation)
        self._points.append((t, x))

    def reads(self, member: int) -> set[int]:
        """The members whose values it must be given."""
        own = set() if self.system.control_dim else {member}
        return self.partners.read_by(member) - own

    def is_linked(self, member: int) -> bool:
        """Whether it must be given any values, or any member must be given its."""
        return bool(self.reads(member)) or any(
            member in self.reads(k) for k in range(len(self.system))
        )

    def is_ordered(self, group: list[int]) -> bool:
        """Whether each member needs only those before it."""
        return all(self.reads(k) <= set(group[:number]) for number, k in enumerate(group))

    def groups(self) -> list[list[int]]:
        """The sets that do not depend on each other, each in an order that needs no iteration, if
        it has one."""
        groups: list[set[int]] = []
        for member in range(len(self.system)):
            linked = self.reads(member) | {member}
            joined = linked.union(*(each for each in groups if each & linked))
            groups = [each for each in groups if not each & linked] + [joined]
        ordered = []
        for group in groups:
            try:
                ordered.append(
                    [
                        *graphlib.TopologicalSorter(
                            {k: self.reads(k) for k in sorted(group)}
                        ).static_order()
                    ]
                )
            except graphlib.CycleError:
                ordered.append(sorted(group))
        return ordered

    def hold(self, fields: Mapping[int, Field]) -> None:
        """From now on. They give what models hold, before any exercise."""
        given = {k: Given(field, self.outlines[k].exercise) for k, field in fields.items()}
        self.partners.fields = self.partners.fields | given

    @torch.no_grad()
    def rates(self, member: int) -> Tensor:
        """(points, m): the derivatives of its source in each member's value, as they are now."""
        equation = self.outlines[member]
        t, x = self._points[member]
        v = torch.cat([field(t, x).to(x) for _, field in sorted(self.partners.fields.items())], 1)
        bumps = _BUMP * (v.abs() + v.abs().mean(0).where(v.any(0), 1))
        control = StandIn(equation).control(t, x) if equation.control_dim else None

        def source(values: Tensor) -> Tensor:
            with self.partners.holding(fixed(values)):
                return equation.source(
                    t, x, values[:, member, None] if control is None else control, None
                )

        rates = torch.zeros_like(v)
        here = source(v)
        for k in self.partners.read_by(member):
            moved = v + bumps * (torch.arange(v.shape[1], device=v.device) == k)
            rates[:, k] = (source(moved) - here)[:, 0] / bumps[:, k]
        return rates.nan_to_num(0, 0, 0)

    def mean_rates(self, group: list[int]) -> Tensor:
        """(k, k): the mean sizes of the group's `rates` in its own values."""
        rows = [self.rates(member).abs().mean(0)[group] for member in group]
        return torch.stack(rows).double().cpu().nan_to_num(0, 0, 0)

    def joint(self, schemes: dict[int, Scheme]) -> Joint:
        """These members, for steps that they take together."""
        from ..problems.snapshot import contents_of  # Most solves need no cloudpickle so early.

        group = list(schemes)
        kinds: dict[object, list[int]] = {}
        for place, problem in enumerate(self.system[k] for k in group):
            parts = problem.drift, problem.diffusion, problem.start
            kinds.setdefault(contents_of(parts), []).append(place)
        steppers = []
        for member in (group[kind[0]] for kind in kinds.values()):
            equation = self.outlines[member]
            scheme = replace(schemes[member], antithetic=True, midpoint=True)
            steppers.append(Stepper.of(equation, StandIn(equation), scheme))
        members = {k: self.outlines[k] for k in group}
        rates = self.mean_rates(group) * self.outlines[0].horizon
        exchanges = max(fastest_exchange(rates), float(rates.diag().max()))
        return Joint(members, self.partners, list(kinds.values()), steppers, exchanges)

    def join(self, joint: Joint) -> None:
        """From now on, the errors of its members are those that its paths show."""
        self._joints |= {k: Membership(joint, k) for k in joint.members}

    def part(self, group: list[int]) -> None:
        """Undo `join` for these members."""
        self._joints = {k: each for k, each in self._joints.items() if k not in group}

    def problem(self, member: int, start: Any = None) -> Problem:
        """The member by itself, from another start if one is given."""
        decay = 0.0
        if member in self.partners.reads[member].get("running_cost", ()):
            decay = max(0.0, float(self.rates(member)[:, member].median()))
        problem = member_problem(self.system, member, self.partners, decay)
        problem._membership = self._joints.get(member)
        if start is not None:
            problem.start = start
            problem.exact = None
        return problem
