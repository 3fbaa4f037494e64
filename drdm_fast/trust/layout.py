"""A converging series of discretisations, which can be held fixed while the equation changes."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from torch import Tensor

from ..problems.equation import Equation


class Estimate(NamedTuple):
    """Numbers with their estimated absolute errors, in float64."""

    value: Tensor
    error: Tensor


class Layout(Protocol):
    """Its levels are numbered from the coarsest. Results are (n,) in float64, for the n points of
    `at`. An equation is the one that was solved, or one that differs from it a little."""

    average: bool  # The terminal function jumps, and is averaged over the cells.

    @property
    def depth(self) -> int:
        """The number of its levels."""

    def work(self, level: int) -> float:
        """That of solving on a level, which may be the next one to come."""

    def at(self, t: Tensor, x: Tensor) -> "Layout":
        """One for the values at these (n, 1) times and (n, d) points."""

    def refine(self) -> bool:
        """Add a level, unless it would be too large."""

    def values(self, equation: Equation | None, level: int) -> Tensor:
        """None stands for the equation that was solved. Any control stays as it was for that."""

    def gradients(self, equation: Equation, level: int, leaves: Sequence[Tensor]) -> list[Tensor]:
        """(n, *shape) for each of the tensors that the equation was made from, by an adjoint."""

    def extrapolate(self, results: Sequence[Tensor]) -> Estimate:
        """From results of any one shape on three or more successive levels."""
