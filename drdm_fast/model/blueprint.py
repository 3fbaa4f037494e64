"""What is needed, beside a Config, to rebuild a model without its problem."""

from dataclasses import dataclass
from typing import TypeVar

from torch import Tensor

from ..problems.equation import Equation
from ..solvers.network.features import Sizes

T = TypeVar("T", float, Tensor)


@dataclass(frozen=True)
class Blueprint:
    """The shape of a model. A field that a stored model lacks takes its default."""

    kind: str
    dim: int
    horizon: float
    control_dim: int = 0
    domain: str = ""  # the name of its region
    boundary_function: bool = False
    own_network: bool = False
    own_control_network: bool = False
    by_paths: bool = (
        False  # an elliptic v̂ that learned its edge's data, instead of being given them
    )
    flux: bool = False
    exercise: bool = False
    dates: int = 0
    pairs: int = 0
    diagonal_feedback: bool = False
    swept: str = ""  # the name of what holds the value, if that is not a network
    policy: str = ""  # the same for the control
    lasting: bool = False  # the horizon is infinite, and `horizon` is 1
    events: int = 0  # dates before the horizon on which events do something

    @staticmethod
    def problem_fields(equation: Equation) -> dict[str, str | float]:
        edge, exercise = equation.edge, equation.exercise
        return {
            "kind": equation.problem.kind,
            "dim": equation.dim,
            "lasting": equation.lasting,
            "horizon": equation.horizon if equation.timed else 1.0,
            "events": len(equation.event_times),
            "control_dim": equation.control_dim,
            "domain": "" if edge is None else edge.region.name,
            "boundary_function": edge is not None and callable(edge.data),
            "flux": edge is not None and not edge.stops,
            "exercise": exercise is not None,
            "dates": 0 if exercise is None or exercise.dates is None else len(exercise.dates),
        }

    @property
    def timed(self) -> bool:
        return self.kind != "elliptic" and not self.lasting

    @property
    def takes_time(self) -> bool:
        """Whether the user gives a t, which an infinite horizon ignores."""
        return self.kind != "elliptic"

    @property
    def forward(self) -> bool:
        """Whether the user's time is horizon − t."""
        return self.kind == "initial-value"

    def users_time(self, t: T) -> T:
        """The user's time for the solver's, and the other way round."""
        return self.horizon - t if self.forward else t

    @property
    def anchored(self) -> bool:
        return not self.timed and not self.by_paths

    @property
    def sizes(self) -> Sizes:
        return Sizes(
            self.dim, self.horizon, self.timed, self.domain, self.pairs, self.dates + self.events
        )
