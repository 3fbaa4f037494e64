"""A system: several problems on one domain, which are coupled through v."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ..errors import InputError, TrainingError, unknown
from ..limits import MOST_MEMBERS, require_at_most
from .definitions import Problem

Name = int | str
_SHARED = "kind", "dim", "horizon", "control_dim"


def position(names: Sequence[Name], key: Name) -> int:
    """Of the member with this name or number."""
    if isinstance(key, str) and key in names:
        return names.index(key)
    if isinstance(key, int) and -len(names) <= key < len(names):
        return key % len(names)
    raise unknown("member", key, map(str, names))


@contextlib.contextmanager
def naming(name: Name) -> Iterator[None]:
    """Have an error that is raised inside say which member it concerns."""
    try:
        yield
    except (InputError, TrainingError) as error:
        if not hasattr(error, "member"):
            error.member = name  # type: ignore[union-attr]
            error.args = (f"member {name!r}: {error}",)
        raise


def _is_same_domain(first: Problem, second: Problem) -> bool:
    if first.domain is None or second.domain is None:
        return first.domain is second.domain
    ours, theirs = (each.domain._region(each.dim) for each in (first, second))  # type: ignore[union-attr]
    if type(ours) is not type(theirs):
        return False
    if not ours.stored:
        return vars(first.domain) == vars(second.domain)
    return all(a.equal(b) for a, b in zip(ours.buffers(), theirs.buffers(), strict=True))


class System:
    """Problems of one kind, dimension, horizon and domain, which are solved together.

    Each member has its own dynamics, data, conditions, exercise and events. In its callbacks v is
    (n, m), the values of all members in their order. A `running_cost` may take it after u.

    ```python
    import drdm_fast as drdm

    def regime(own, vol):
        return drdm.ParabolicProblem(
            dim=1,
            horizon=1.0,
            diffusion=lambda t, x: vol * x,
            source=lambda t, x, v: v[:, own] - v[:, 1 - own],
            terminal=lambda x: (x - 100).relu(),
            start=drdm.Box(90, 110),
        )

    system = drdm.System({"calm": regime(0, 0.15), "wild": regime(1, 0.4)})
    ```

    Args:
        members: a list of problems, or a dict from names to them. `system[0]` and `system["calm"]`
            give one back.
    """

    def __init__(self, members: Sequence[Problem] | Mapping[str, Problem]) -> None:
        if not isinstance(members, Mapping | list | tuple) or not members:
            raise InputError("a System takes a list of problems, or a dict from names to them")
        require_at_most("the number of members", len(members), MOST_MEMBERS, "Solve fewer.")
        named = isinstance(members, Mapping)
        self.names: list[Name] = list(members if named else range(len(members)))  # type: ignore[arg-type]
        self.members: list[Problem] = [members[name] for name in self.names]  # type: ignore[index]
        first = self.members[0]
        for name, member in zip(self.names, self.members, strict=True):
            if named and not isinstance(name, str):
                raise InputError(f"a member's name must be a string, not {name!r}")
            if not isinstance(member, Problem):
                raise InputError(f"member {name!r} must be a problem, not {type(member).__name__}")
            for part in _SHARED:
                ours, theirs = (getattr(each, part, None) for each in (member, first))
                if ours != theirs:
                    raise InputError(
                        f"member {name!r} has the {part} {ours}, but member {self.names[0]!r} has"
                        f" {theirs}. All members must share it"
                    )
            if not _is_same_domain(member, first):
                raise InputError(
                    f"member {name!r} has another domain than member {self.names[0]!r}"
                )
        self.kind = first.kind
        self.dim = first.dim
        self.horizon: float = getattr(first, "horizon", math.inf)
        self.control_dim: int = getattr(first, "control_dim", 0)

    def __len__(self) -> int:
        return len(self.members)

    def __iter__(self) -> Iterator[Problem]:
        return iter(self.members)

    def __getitem__(self, key: Name) -> Problem:
        return self.members[position(self.names, key)]

    def __repr__(self) -> str:
        return f"System of {self.kind} problems with dim = {self.dim}: {self.names}"

    def _with(self, members: Sequence[Problem]) -> "System":
        """With the same names."""
        named = isinstance(self.names[0], str)
        return System(dict(zip(self.names, members, strict=True)) if named else members)  # type: ignore[arg-type]

    def _from(self, start: Any, begin: float) -> "System":
        """The same, from this start at the solver's time `begin`."""
        members = [dataclasses.replace(each, start=start, exact=None) for each in self.members]
        for member in members:
            member._begin = begin
        return self._with(members)
