"""What a sweep is asked for, and what it gives."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from ...model.base import Swept
from ...model.policies import Policy
from ...problems.equation import Equation
from ...survey.pilot import Pilot


@dataclass(frozen=True)
class Task:
    """What a sweep is to solve.

    Attributes:
        starts: (k, d), points at which the error at t = 0 counts.
    """

    equation: Equation
    pilot: Pilot
    starts: Tensor
    seed: int


class Found(NamedTuple):
    """The value that a sweep found, and any control."""

    value: Swept
    control: Policy | None = None

    def cpu(self) -> "Found":
        return Found(self.value.cpu(), None if self.control is None else self.control.cpu())


@dataclass(frozen=True)
class Outcome:
    """One pass from the horizon to t = 0, together with what the passes before it showed.

    Attributes:
        build: makes the value. That takes time, and most passes are only a step toward the next.
        steps, fewest_steps: its time steps, and how few would still follow the dynamics.
        work: of this pass, in the units of `tuning.effort`.
        error: the mean absolute error at the starts, as far as the sweep itself can tell: by
            comparison with coarser lattices, or between halves of the paths.
        size, variation: the mean of |v̂| at the starts, and of its distance from its median. The
            size is NaN if the pass did not stay finite.
        strayed: the control that it found leads away from the paths on which it was found.
    """

    work: float
    build: Callable[[], Found] | None = None
    steps: int = 0
    error: float = math.inf
    size: float = math.nan
    variation: float = 0.0
    fewest_steps: int = 0
    strayed: bool = False
    stiffness: float = 0.0  # h times the fastest rate at which a control draws paths together

    @property
    def finite(self) -> bool:
        return math.isfinite(self.size)
