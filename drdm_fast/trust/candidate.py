"""What a solver hands in to be judged."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

from ..model.model import Model
from .layout import Layout
from .report import QUANTITIES, Report
from .simulator import Simulator

# A form with rough second derivatives stands only if its gradients are as good as this.
_ROUGH_LIMITS = {"gradient": 0.012, "later_gradient": 0.02}


class Allowance(NamedTuple):
    """The pairs of mirrored paths that a judgement may take, over all ranks."""

    pairs: int = 0  # for each of its checks
    utmost: int = 0  # for one whose noise would otherwise hide whether the goal is met


@dataclass(frozen=True)
class Candidate:
    """A solver's value and control. The solver does not touch its model again.

    Attributes:
        simulator: holds the model, and the scheme of the paths that are to check it.
        method: as the summary names it.
        discretisation: what the solver changed from the run's settings to get it.
        turn: a number that no earlier candidate of this solver had, which selects the noise.
        own_error: the mean absolute error at the starts, if the solver can tell it from a
            converging series of answers.
        coarser: builds the one before it in that series.
        layout: the discretisations of that series.
        beyond_paths: as in a `Report`.
        continues: it was trained on from the best candidate so far, so the two can be compared.
        second_order_share: how much of the second-order error is taken to survive its correction.
    """

    simulator: Simulator
    method: str
    discretisation: dict[str, Any] = field(default_factory=dict)
    turn: int = 0
    allowance: Allowance = field(default_factory=Allowance)
    own_error: float | None = None
    coarser: Callable[[], Model] | None = None
    layout: Layout | None = None
    beyond_paths: bool = False
    continues: bool = False
    second_order_share: float = 1.0

    @property
    def model(self) -> Model:
        return self.simulator.model

    def standing(self, quantity: str) -> float:
        """The error up to which no general solver is tried after it. That one would have better
        second derivatives, but is slow where paths are interrupted or the data have no gradient."""
        limit = QUANTITIES[quantity].limit
        simulator = self.simulator
        slow = simulator.equation.interrupted or not simulator.traits.differentiable
        kept = self.model.approximation.good_curvature or slow
        return limit if kept else _ROUGH_LIMITS.get(quantity, limit)

    def value(self, x: Tensor) -> Tensor:
        """(n, components): v̂ at t = 0 and the (n, d) points, in the user's terms."""
        zero = 0 * x[:, 0]
        return self.simulator.outward(0.0, x, zero, zero)[0].view(len(x), -1)


class Answer(NamedTuple):
    """A candidate that has been judged."""

    candidate: Candidate
    report: Report


class Guess(NamedTuple):
    """What a solve leaves to that of a problem like it. The names are those of a `Candidate`."""

    model: Model
    method: str
    allowance: Allowance = Allowance(2**12, 2**14)
    second_order_share: float = 1.0
    layout: Layout | None = None

    @staticmethod
    def of(candidate: Candidate) -> "Guess":
        return Guess._make(getattr(candidate, name) for name in Guess._fields)
