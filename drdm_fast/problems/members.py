"""A system's member as a problem by itself, in which the other members' values are given."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .conditions import Faces, Flux
from .conduction import Conductivity
from .definitions import ControlProblem, Problem, SplitSource
from .diffusion import Diagonal, Matrix, Product
from .reading import ColumnWatch
from .signatures import Taking, apply, read_signature, read_with_value
from .system import System

Field = Callable[[Tensor, Tensor], Tensor]  # (n, 1), from the solver's time and x
_Rewrite = Callable[[str, Any, Sequence[str]], Any]  # from a part's name, itself and its arguments


class Partners:
    """What the members' callbacks are given for each other's values. Whoever solves sets it.

    Attributes:
        fields: for each member. One that is missing counts as 1.
        reads: for each member and each of its callbacks, the columns of v that it reads.
    """

    def __init__(self, system: System) -> None:
        self.count = len(system)
        self.fields: dict[int, Field] = {}
        self.reads: list[dict[str, set[int]]] = [{} for _ in system]
        begin = system[0]._begin
        forward = system.kind == "initial-value"
        self._origin = system.horizon - begin if forward else begin
        self._sign = -1 if forward else 1

    def read_by(self, member: int) -> set[int]:
        return set().union(*self.reads[member].values())

    @contextlib.contextmanager
    def holding(self, fields: Mapping[int, Field]) -> Iterator[None]:
        before = self.fields
        self.fields = before | dict(fields)
        try:
            yield
        finally:
            self.fields = before

    def column(self, member: int, named: dict[str, Tensor]) -> Tensor:
        """At a callback's arguments."""
        x = named["x"]
        t = self._sign * (named["t"] - self._origin) if "t" in named else torch.zeros_like(x[:, :1])
        field = self.fields.get(member)
        return torch.ones_like(t) if field is None else field(t.clamp(min=0), x).to(x.dtype)


def _spread(columns: dict[int, Tensor], x: Tensor, count: int, filler: float) -> Tensor:
    """(n, count), with the filler in the columns that are not given."""
    if len(columns) == count:
        return torch.cat([columns[k] for k in range(count)], 1)
    v = x.new_full((len(x), count), filler)
    for k, column in columns.items():
        v = v.slice_scatter(column, 1, k, k + 1)
    return v


@dataclasses.dataclass
class _Coupled:
    """One of a member's callbacks. Its first call shows which columns of v it reads.

    Attributes:
        shift: so many times its own earlier value is added, to make up for an added discount.
    """

    fn: Callable[..., Any]
    call: Any
    partners: Partners
    member: int
    label: str
    shift: float = 0.0

    def __call__(self, named: dict[str, Tensor]) -> Any:
        partners = self.partners
        reads = partners.reads[self.member]
        known = reads.get(self.label)
        columns = {
            k: partners.column(k, named)
            for k in known or ()
            if k != self.member or "v" not in named
        }
        columns |= {self.member: named["v"]} if "v" in named else {}
        # What it has not been seen to read is NaN, so it cannot be read unnoticed later.
        v = _spread(columns, named["x"], partners.count, 1.0 if known is None else math.nan)
        if known is None:
            with ColumnWatch(v) as watch:
                result = apply(self.fn, self.call, named | {"v": v})
            reads[self.label] = watch.columns
            return result
        result = apply(self.fn, self.call, named | {"v": v})
        if self.shift and len(result) == result.numel():
            result = result + self.shift * columns[self.member].view_as(result)
        return result


def _diffusion(form: Any, rewrite: _Rewrite, arguments: list[str]) -> Any:
    if isinstance(form, Diagonal):
        return Diagonal(rewrite("diffusion", form.fn, arguments))
    if isinstance(form, Matrix):
        return Matrix(rewrite("diffusion", form.a, arguments))
    if isinstance(form, Product):
        return Product(rewrite("diffusion", form.fn, [*arguments, "xi"]), form.noise_dim)
    if isinstance(form, Conductivity):
        parts = (
            rewrite(f"Conductivity's {n}", getattr(form, n), arguments[:-1])
            for n in ("k", "capacity")
        )
        return Conductivity(*parts)
    return rewrite("diffusion", form, arguments)


def _boundary(condition: Any, rewrite: _Rewrite, place: list[str], label: str = "") -> Any:
    if isinstance(condition, Faces):
        sides = (_boundary(getattr(condition, n), rewrite, place, f" {n}") for n in ("low", "high"))
        return Faces(*sides)
    if isinstance(condition, list | tuple):
        return [_boundary(each, rewrite, place, f"{label} {k}") for k, each in enumerate(condition)]
    if isinstance(condition, Flux):
        return Flux(rewrite(f"Flux's derivative{label}", condition.derivative, place))
    return condition


def _with_discount(discount: Any, rate: float) -> Any:
    if not callable(discount):
        return float(discount or 0.0) + rate
    call = read_signature("discount", discount, "tx")
    return Taking("tx", lambda named: apply(discount, call, named) + rate)


def member_problem(system: System, member: int, partners: Partners, decay: float = 0.0) -> Problem:
    """A control problem's cost cannot read its own v, so there that is a partner too. The `decay`
    is the part of this dependence that a discount then takes over."""
    problem = system[member]
    controlled = isinstance(problem, ControlProblem)
    place = ["x"] if problem.kind == "elliptic" else ["t", "x"]
    arguments = [*place, "u" if controlled else "v"]

    def rewrite(label: str, fn: Any, offered: Sequence[str]) -> Any:
        if isinstance(fn, SplitSource):
            return SplitSource(rewrite(label, fn.reaction, offered), fn.forcing)
        if not callable(fn) or "v" not in (call := read_with_value(label, fn, offered)).names:
            return fn
        own = member in partners.reads[member].get(label, {member}) and not controlled
        names = [name for name in offered if name != "v"]
        if own or "v" in offered[:-1]:
            names = list(offered) if "v" in offered else [*offered, "v"]
        shift = decay * (label == "running_cost")
        return Taking(names, _Coupled(fn, call, partners, member, label, shift))

    changes = {
        name: rewrite(name, getattr(problem, name), arguments)
        for name in ("drift", "source", "reaction", "running_cost")
        if hasattr(problem, name)
    }
    if gradient := getattr(problem, "gradient_source", None):
        changes["gradient_source"] = rewrite("gradient_source", gradient, [*arguments, "z"])
    if decay:
        changes["discount"] = _with_discount(problem.discount, decay)  # type: ignore[attr-defined]
    changes["diffusion"] = _diffusion(problem.diffusion, rewrite, arguments)
    changes["boundary"] = _boundary(problem.boundary, rewrite, place)
    single = dataclasses.replace(problem, **changes)
    single._begin = problem._begin
    return single
