"""One sweep of all members. Each takes its own step without its source, and then they exchange."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .... import clock
from ....paths.exchange import exchange
from ....problems.equation import Equation
from ....problems.members import Field
from ....problems.signatures import Taking
from ....survey.coupling import Coupling
from ...sweep.backward import Slice, Terminal, apply_exercise, at_end
from ...sweep.schedule import Schedule, TimeStep
from ..grid import Lattice
from ..level import Keeper, Level, stepper_for
from ..march import apply_edge
from ..thin import Thin

_CALL_WORK = 4e-4  # of one exchange's calls, in the units of `Ledger.work`
_ENTRY_WORK = 1e-7  # of each entry of its derivatives


class _Member:
    """The sink of an exchange is the source with the discount.

    A cost that reads u, or a source that is thinner than a cell, must stay in the member's own
    step. It does so with all values at a `reference`, and the exchange adds what v changes in it.
    """

    def __init__(
        self, march: "_March", number: int, equation: Equation, schedule: Schedule, thin: Thin
    ) -> None:
        self._march = march
        self.number = number
        self.equation = equation
        self.spans = schedule.spans
        self._split = bool(equation.control_dim or thin.source)
        x = equation.confine(march.lattice.x.to(equation.dtype))
        self._reference = 0.0
        own = None
        if self._split:
            defined = self._at_reference(equation.full(len(x), 0.0), x).isfinite().any()
            self._reference = float(not defined)
            names = ["t", "x", *["u"] * bool(equation.control_dim)]
            own = equation.own_binder().bind("source", Taking(names, self._own_source), "txa")
        moving = equation.replace(source=equation.source.with_reaction(own), discount=None)
        self.stepper = stepper_for(moving, march.lattice, len(schedule.dates), thin)
        self.keeper = Keeper(schedule, len(x) * len(march.group))
        self.later: Slice = Terminal(equation)

    def _whole(self, t: Tensor, x: Tensor, v: Tensor, u: Tensor | None = None) -> Tensor:
        """With the partners that are held, and its own value v."""
        equation = self.equation
        if equation.control_dim and u is None:
            u = equation.neutral_control.expand(len(x), -1)
        f = equation.source(t, x, v if u is None else u, equation.source.forcing(t, x)).double()
        return f if equation.discount is None else f + equation.discount.rate(t, x) * v

    def _at_reference(self, t: Tensor, x: Tensor) -> Tensor:
        v = torch.full_like(t, self._reference)
        with self._march.coupling.partners.holding(
            dict.fromkeys(self._march.group, lambda t, x: v)
        ):
            return self._whole(t, x, v)

    def _own_source(self, named: dict[str, Tensor]) -> Tensor:
        t, x = named["t"], named["x"]
        f = self._at_reference(t, x)
        if "u" in named:
            f = f + self._whole(t, x, 0 * t, named["u"]) - self._whole(t, x, 0 * t)
        return f.to(x.dtype)

    def sink(self, t: Tensor, x: Tensor, v: Tensor) -> Tensor:
        f = self._whole(t, x, v)
        return f - self._at_reference(t, x) if self._split else f

    def field(self, span: TimeStep) -> Field:
        """Its value at the span's end."""
        later = at_end(self.equation, self.later, span)

        @torch.no_grad()
        def value(t: Tensor, x: Tensor) -> Tensor:
            held = later.value(x)
            return apply_exercise(self.equation, t, x, held)[0] if span.exercise else held

        return value


class _March:
    def __init__(self, coupling: Coupling, group: Sequence[int], lattice: Lattice) -> None:
        self.coupling = coupling
        self.group = group
        self.lattice = lattice
        self.members: list[_Member] = []

    def _sinks(self, time: float, values: Tensor) -> Tensor:
        stepper = self.members[0].stepper
        x = stepper.posed.repeat(len(values), 1)
        t = stepper.equation.full(len(x), time)
        columns = values.flatten(0, 1).to(x.dtype).split(1, 1)
        pairs = list(zip(self.members, columns, strict=True))
        with self.coupling.partners.holding({m.number: lambda t, x, v=v: v for m, v in pairs}):  # type: ignore[misc]
            return torch.cat([member.sink(t, x, v) for member, v in pairs], 1).view_as(values)

    def step(self, number: int) -> bool:
        """Whether the values have stayed finite."""
        pairs = [(member, member.spans[number]) for member in self.members]
        with self.coupling.partners.holding(
            {member.number: member.field(span) for member, span in pairs}
        ):
            for member, span in pairs:
                member.stepper.earlier(at_end(member.equation, member.later, span), span)
        span = pairs[0][1]
        values = torch.cat([member.stepper.values for member in self.members], 1)
        values = exchange(lambda v: self._sinks(span.t + span.h / 2, v), values, span.h)
        finite = bool(values.sum().isfinite())
        kept = not finite or any(member.keeper.wants(span) for member, span in pairs)
        for (member, span), column in zip(pairs, values.split(1, 1), strict=True):
            own = apply_edge(self.lattice, column.contiguous(), member.stepper.layer)
            member.later = self.lattice.spline(own)
            if kept:
                member.keeper.keep(span, own, member.stepper)
        return finite


def march_together(
    coupling: Coupling,
    equations: dict[int, Equation],
    lattice: Lattice,
    schedules: Sequence[Schedule],
    thins: Sequence[Thin],
) -> list[Level]:
    """A level for each of these members. The schedules differ only in their dates."""
    march = _March(coupling, list(equations), lattice)
    parts = zip(equations.items(), schedules, thins, strict=True)
    march.members = [_Member(march, *member, schedule, thin) for member, schedule, thin in parts]
    steps = len(schedules[0])
    for number in reversed(range(steps)):
        clock.check()
        if not march.step(number):
            break
    levels = [member.keeper.level(member.stepper) for member in march.members]
    for level in levels:
        level.work += steps * (_CALL_WORK + _ENTRY_WORK * len(lattice.x) * len(levels))
    return levels
