"""What a sweep is asked for, and what it gives."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from ..networks.swept.base import Swept
from ..problems.equation import Equation
from ..tuning.pilot import Pilot


@dataclass(frozen=True)
class Task:
    """
    Attributes:
        starts: (k, d), points at which the error at t = 0 counts.
    """

    equation: Equation
    pilot: Pilot
    starts: Tensor
    seed: int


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
    """

    work: float
    build: Callable[[], Swept] | None = None
    steps: int = 0
    error: float = math.inf
    size: float = math.nan
    variation: float = 0.0
    fewest_steps: int = 0

    @property
    def finite(self) -> bool:
        return math.isfinite(self.size)
