"""What one pass of a sweep gives."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from ...model.base import Approximation, Policy
from ...trust.layout import Layout


class Parts(NamedTuple):
    """The value that a pass found, and any control."""

    value: Approximation
    control: Policy | None = None

    def cpu(self) -> "Parts":
        return Parts(self.value.cpu(), None if self.control is None else self.control.cpu())


@dataclass(frozen=True)
class Outcome:
    """One pass from the horizon to t = 0, together with what the passes before it showed.

    Attributes:
        build: makes the value. That takes time, and most passes are only a step toward the next.
        steps, fewest_steps: its time steps, and how few would still follow the dynamics.
        work: of this pass, in the units of `Ledger.work`.
        error: the mean absolute error at the starts, as far as the sweep itself can tell: by
            comparison with coarser lattices, or between halves of the paths.
        size, variation: the mean of |v̂| at the starts, and of its distance from its median. The
            size is NaN if the pass did not stay finite.
        strayed: the control that it found leads away from the paths on which it was found.
        beyond_paths: as in a `Report`.
        layout: as in a `Candidate`.
    """

    work: float
    build: Callable[[], Parts] | None = None
    steps: int = 0
    error: float = math.inf
    size: float = math.nan
    variation: float = 0.0
    fewest_steps: int = 0
    strayed: bool = False
    beyond_paths: bool = False
    layout: Layout | None = None
    stiffness: float = 0.0  # h times the fastest rate at which a control draws paths together

    @property
    def finite(self) -> bool:
        return math.isfinite(self.size)
