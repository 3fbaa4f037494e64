"""With a Config, all that is needed to rebuild a model without its problem."""

from dataclasses import dataclass

from ..problems.equation import Equation
from .features import Sizes


@dataclass(frozen=True)
class Blueprint:
    """A default is what a stored model means if it lacks the field."""

    kind: str
    dim: int
    horizon: float
    control_dim: int = 0
    domain: str = ""  # the name of its region
    boundary_function: bool = False
    own_network: bool = False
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

    @staticmethod
    def problem_fields(equation: Equation) -> dict[str, str | float]:
        edge, exercise = equation.edge, equation.exercise
        return {
            "kind": equation.problem.kind,
            "dim": equation.dim,
            "horizon": equation.horizon,
            "control_dim": equation.control_dim,
            "domain": "" if edge is None else edge.region.name,
            "boundary_function": edge is not None and callable(edge.data),
            "flux": edge is not None and not edge.stops,
            "exercise": exercise is not None,
            "dates": 0 if exercise is None or exercise.dates is None else len(exercise.dates),
        }

    @property
    def timed(self) -> bool:
        return self.kind != "elliptic"

    @property
    def anchored(self) -> bool:
        return not self.timed and not self.by_paths

    @property
    def sizes(self) -> Sizes:
        return Sizes(self.dim, self.horizon, self.timed, self.domain, self.pairs, self.dates)
