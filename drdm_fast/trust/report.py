"""What is known of a candidate's errors, and how that appears in a summary."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

# A run with no `tolerance` ends once its error is below these shares of v̂'s size and of its
# variation. The promise is 1% and 10%, and more work would cost more than all before it.
GOAL, VARIATION_GOAL = 0.004, 0.035
FLOOR = 1.5  # standard errors of a single mean, below which no error is claimed
FLAT = 1e-5  # of v̂'s size: a smaller variation is rounding

_PARTS = "second_order", "time_step", "gap"
_EVIDENCE = (
    "points",
    "paths",
    "rarity",
    "front",
    "blank",
    "beaten",
    "unchecked",
    "unseen",
    "beyond_paths",
    "disagreement",
    "relative_to",
)


class Quantity(NamedTuple):
    """Something that is judged.

    Attributes:
        key: its name in `summary["estimated_error"]`.
        aim: the error below which a run may end.
        limit: the error from which there is a doubt. An estimate is itself uncertain, so this is a
            little below what is promised.
        doubt: that doubt's first sentence, with a place for the error.
        words: what the verdict calls it. They are empty if it concerns the value at the start.
    """

    key: str
    aim: float
    limit: float
    doubt: str
    words: str = ""


QUANTITIES = {
    "value": Quantity("re1", GOAL, 0.008, "The value may be {} off."),
    "variation": Quantity(
        "of_variation",
        VARIATION_GOAL,
        0.08,
        "The error is about {} of the value's variation over the start, so differences between"
        " points are unreliable.",
    ),
    "gradient": Quantity("gradient", 0.024, 0.03, "The gradient may be {} off.", "gradient"),
    "later": Quantity("later", 0.012, 0.015, "Later values may be {} off.", "later values"),
    "later_gradient": Quantity(
        "later_gradient", 0.04, 0.05, "Later gradients may be {} off.", "later gradients"
    ),
    "control": Quantity("control", 0.04, 0.05, "The control may be {} off.", "control"),
}


@dataclass
class Row:
    """The relative error of one quantity, at one time.

    Attributes:
        quantity: its name in `QUANTITIES`.
        stderr: the Monte Carlo noise at one point.
        time: the user's.
        parts: the shares of the error with a known cause. "time_step" is that of the paths' steps,
            "second_order" what a linear estimate leaves out, and "gap" the distance from the value
            of following an exercise rule to an upper bound.
        own_error: the solver's own estimate, from a converging series of answers, if it has one.
            Paths then only test that estimate, and their noise is no part of the error.
    """

    quantity: str
    error: float
    stderr: float = 0.0
    parts: dict[str, float] = field(default_factory=dict)
    own_error: float | None = None
    time: float = 0.0

    def part(self, name: str) -> float:
        return self.parts.get(name, 0.0)

    @property
    def noise(self) -> float:
        """The part of `stderr` that makes the error uncertain."""
        return self.stderr if self.own_error is None else 0.0

    @property
    def is_noise(self) -> bool:
        """Whether the paths showed no error beyond their own noise."""
        return self.own_error is None and 0.99 * self.error <= FLOOR * self.stderr

    @property
    def slack(self) -> float:
        """The gap to the upper bound, unless the solver's own estimate is far better than that."""
        return self.part("gap") if self.own_error is None else 0.0


class Cost(NamedTuple):
    """The simulated cost of following the learned control, as a mean over starting points."""

    mean: float
    stderr: float


@dataclass
class Report:
    """The judgement of one candidate.

    Attributes:
        rows: the value's comes first. There are none where paths cannot estimate any error.
        residual: of the equation, relative to its data's, for a model with a hard boundary.
        points, paths: at how many starts the error was sampled, and by how many paths at each.
        rarity: one path's share of the variance.
        front: how steep a front is for the time step; see `front_steepness`.
        blank: v̂ and every path gave exactly 0.
        beaten: the pilot's own control costs less than the candidate's.
        unchecked: `max_seconds` ran out before its error was known.
        unseen: the share of the value that the paths which made it are likely to have missed.
        beyond_paths: part of the value comes from places that paths all but never reach, so they
            can neither confirm it nor find a better one.
        disagreement: how much more it differs from the candidate before than their errors allow.
        relative_to: the size that the value's error is a share of, if the value itself is near 0.
        correction: the coefficients of the closing correction, which the rows assume.
        values: v̂ at the starts, for comparison with the next candidate.
    """

    rows: list[Row] = field(default_factory=list)
    residual: float | None = None
    control_cost: Cost | None = None
    points: int = 0
    paths: int = 0
    rarity: float = 0.0
    front: float = 0.0
    blank: bool = False
    beaten: bool | None = None
    unchecked: bool | None = None
    unseen: float | None = None
    beyond_paths: bool | None = None
    disagreement: float | None = None
    relative_to: float | None = None
    correction: list[float] | None = None
    values: list[float] | None = None

    @property
    def value(self) -> Row:
        """The row of the value at t = 0. If there is none, its error is NaN."""
        return self.rows[0] if self.rows else Row("value", math.nan)

    @property
    def rest(self) -> list[Row]:
        """The worst row of each quantity that goes beyond the value at the start."""
        rows = sorted(self.rows, key=_badness)
        worst = {row.quantity: row for row in rows}
        return [worst[name] for name, each in QUANTITIES.items() if each.words and name in worst]

    def of_value(self) -> "Report":
        """As far as it concerns the value at the start."""
        return replace(self, rows=[row for row in self.rows if not QUANTITIES[row.quantity].words])

    @property
    def error(self) -> float:
        """The figure that `tolerance` applies to."""
        if self.residual is not None:  # Such a model was fitted to its residual.
            return self.residual
        return math.inf if self.beaten else self.value.error

    def excess(self, tolerance: float) -> float:
        """The largest error as a multiple of its aim. A `tolerance` replaces the value's."""
        if self.residual is not None:
            return self.residual / tolerance if tolerance else 0.0
        rest = [_badness(row) / QUANTITIES[row.quantity].aim for row in self.rest]
        value = self.value
        error = value.error + (self.disagreement or 0)
        if tolerance:
            return max([error / tolerance, *rest])
        # The upper bound errs to first order in v̂'s error, and the rule only to second.
        error -= value.slack / 2
        # At several points, noise raises the estimate, and more work would not lower it.
        error -= value.noise / 2 * (self.points > 1)
        others = (row.error / QUANTITIES[row.quantity].aim for row in self.rows[1:])
        return max([error / GOAL, *others, *rest])

    def entries(self) -> dict[str, Any]:
        """As a summary or a checkpoint holds it, without whatever does not apply."""
        rows = sorted(self.rows, key=_badness)  # so that a quantity's worst stays
        estimate: dict[str, Any] = {QUANTITIES[row.quantity].key: row.error for row in rows}
        estimate |= {"stderr": self.value.stderr, "lattice": self.value.own_error}
        estimate |= {"second_order": 0.0, "time_step": 0.0} | self.value.parts
        estimate |= {name: getattr(self, name) for name in _EVIDENCE}
        entries = {
            "estimated_error": _without_none(estimate) if self.rows else None,
            "relative_residual": self.residual,
            "control_cost": self.control_cost and self.control_cost._asdict(),
            "correction": self.correction,
            "values": self.values,
        }
        return _without_none(entries)

    @staticmethod
    def of(entries: dict[str, Any]) -> "Report":
        """From a summary or a checkpoint. An error that was stored as null is NaN."""
        estimate = _without_none(entries.get("estimated_error") or {})
        rows = [Row(name, estimate[q.key]) for name, q in QUANTITIES.items() if q.key in estimate]
        if estimate:
            parts = {name: estimate[name] for name in _PARTS if name in estimate}
            error = estimate.get("re1", math.nan)
            value = Row("value", error, estimate.get("stderr", 0.0), parts, estimate.get("lattice"))
            rows = [value, *(row for row in rows if row.quantity != "value")]
        cost = entries.get("control_cost")
        return Report(
            rows,
            entries.get("relative_residual"),
            Cost(**cost) if cost else None,
            correction=entries.get("correction"),
            values=entries.get("values"),
            **{name: estimate[name] for name in _EVIDENCE if name in estimate},
        )


def _badness(row: Row) -> float:
    return math.inf if math.isnan(row.error) else row.error


def _without_none(entries: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in entries.items() if value is not None}
