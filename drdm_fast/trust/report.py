"""What a run knows of its own error, and how that appears in its summary."""

import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any

# A run with no `tolerance` ends once its error is below these shares of v̂'s size and of its
# variation. The promise is 1% and 10%, and more work would cost more than all before it.
GOAL, VARIATION_GOAL = 0.004, 0.035
FLOOR = 1.5  # standard errors of a single mean, below which no error is claimed
FLAT = 1e-5  # of v̂'s size: a smaller variation is rounding
WORSE = 1.3  # the ratio of two estimates from which the later result is not kept


@dataclass
class Estimate:
    """The error at t = 0, as a share of v's mean size. A field that does not apply is None.

    Attributes:
        re1: the mean absolute error over the starts.
        stderr: the Monte Carlo noise at one point, from so many `paths` at each of `points`.
        second_order: the part that a linear estimate leaves out; see `remainder`.
        time_step: the part that the time step causes.
        rarity: one path's share of the variance.
        front: how steep a front is for the time step; see `front_steepness`.
        blank: v̂ and every path gave exactly 0.
        of_variation: the error as a share of v̂'s variation over the starts.
        gap: with early exercise, from the value of following the rule to an upper bound.
        beaten: the pilot's own control costs less.
        disagreement: how much more two stages differ than their estimates allow.
        lattice: how much the result changed with the last, finer lattice.
    """

    re1: float
    stderr: float = 0.0
    points: int = 0
    paths: int = 0
    second_order: float = 0.0
    time_step: float = 0.0
    rarity: float = 0.0
    front: float = 0.0
    blank: bool = False
    of_variation: float | None = None
    gap: float | None = None
    beaten: bool | None = None
    disagreement: float | None = None
    lattice: float | None = None

    @property
    def is_noise(self) -> bool:
        """Whether the paths showed no error beyond their own noise."""
        return self.lattice is None and 0.99 * self.re1 <= FLOOR * self.stderr

    @property
    def shortfall(self) -> float:
        """The part that paths under this solution cannot confirm, however many there are."""
        # A lattice has a far better estimate than its gap, which is mostly the upper bound's slack.
        return self.second_order + ((self.gap or 0.0) if self.lattice is None else 0.0)

    @staticmethod
    def of(entries: dict[str, Any]) -> "Estimate":
        """From a summary or a checkpoint of any format. Unknown and null entries are left out."""
        names = {each.name for each in dataclasses.fields(Estimate)}
        known = {name: x for name, x in entries.items() if name in names and x is not None}
        return Estimate(**{"re1": math.nan} | known)  # type: ignore[arg-type]

    def excess(self, tolerance: float) -> float:
        """The error as a multiple of the goal."""
        error = self.re1 + (self.disagreement or 0)
        if tolerance:
            return error / tolerance
        # The upper bound errs to first order in v̂'s error, and the rule only to second.
        error -= (self.gap or 0) / 2
        # At several points, noise raises the estimate, and more training would not lower it.
        error -= self.stderr / 2 * (self.points > 1)
        return max(error / GOAL, (self.of_variation or 0) / VARIATION_GOAL)


@dataclass
class Cost:
    """The simulated cost of following the learned control, as a mean over starting points."""

    mean: float
    stderr: float


@dataclass
class Assessment:
    """
    Attributes:
        estimated_error: None where paths cannot estimate a network's error.
        relative_residual: of an elliptic problem with values on the edge of a bounded domain.
        correction: the coefficients of the closing correction, which the estimate assumes.
        values: v̂ at the starts, for comparison with a later stage.
        last_stage: the settings that differed from the run's in the stage that was assessed.
    """

    estimated_error: Estimate | None = None
    relative_residual: float | None = None
    control_cost: Cost | None = None
    correction: list[float] | None = None
    values: list[float] | None = None
    last_stage: dict[str, Any] = field(default_factory=dict)

    @property
    def by_residual(self) -> bool:
        """Whether the residual is the figure to go by, as for a network that was fitted to it."""
        estimate = self.estimated_error
        return estimate is None or (self.relative_residual is not None and estimate.lattice is None)

    @property
    def error(self) -> float:
        """The figure that `tolerance` applies to."""
        if self.estimated_error is None or self.by_residual:
            return math.nan if self.relative_residual is None else self.relative_residual
        return math.inf if self.estimated_error.beaten else self.estimated_error.re1

    def entries(self) -> dict[str, Any]:
        """As a summary or a checkpoint holds it, without the fields that do not apply."""
        return dataclasses.asdict(
            self, dict_factory=lambda pairs: {k: x for k, x in pairs if x is not None}
        )

    @staticmethod
    def of(entries: dict[str, Any]) -> "Assessment":
        found = Assessment(**entries)
        if found.estimated_error is not None:
            found.estimated_error = Estimate.of(entries["estimated_error"])
        if found.control_cost is not None:
            found.control_cost = Cost(**entries["control_cost"])
        return found


@dataclass
class Verdict:
    """How a run ended."""

    assessment: Assessment
    doubts: list[str]
    tolerance_met: bool | None  # None without a tolerance
