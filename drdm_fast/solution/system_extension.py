"""Beyond where a member was solved its partners are unknown too, so all are solved again."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

from torch import Tensor

from ..config import Config
from ..problems.system import System
from .extension import Extensions
from .function import ValueFunction


@dataclass
class Shared:
    """The system, and the further solves that any of its members has asked for."""

    system: System
    solves: list[tuple[float, Tensor, Any]] = field(default_factory=list)


class SystemExtensions(Extensions):
    """Those of one member.

    Attributes:
        solve_system: the package's own, which a higher layer puts here.
    """

    solve_system: ClassVar[Callable[[System, Config], Any]]

    def __init__(
        self, function: ValueFunction, config: Config, shared: Shared, member: int
    ) -> None:
        super().__init__(function, config)
        self._shared = shared
        self._member = member

    def _solve_beyond(self, reason: str, start: Tensor, begin: float) -> Any:
        shared = self._shared
        for earlier, points, solution in shared.solves:
            if earlier == begin and points.equal(start):
                return solution[self._member]
        system = shared.system._from(start, begin)
        solution = SystemExtensions.solve_system(system, self._settings(reason, "auto"))
        shared.solves.append((begin, start, solution))
        return solution[self._member]
