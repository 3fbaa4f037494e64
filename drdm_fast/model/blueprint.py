"""What is needed to rebuild a model without its problem."""

from dataclasses import dataclass, field
from typing import Any, TypeVar

from torch import Tensor

from ..errors import InputError
from ..problems.equation import Equation

T = TypeVar("T", float, Tensor)


@dataclass(frozen=True)
class Blueprint:
    """The shape of a model. The fields up to `events` describe its problem.

    Attributes:
        horizon: 1 where there is no finite one.
        domain: the name of its region.
        flux: the edge does something other than stop paths.
        dates, events: the number of times of exercise, and of those at which events act.
        solver: the name of the one that made the model, and can rebuild it.
        form: whatever else that solver needs for that.
        start_is_cut: the start reached past the edge, so points there are answered, by the data.
        as_trained: its user wants this very function, as of a network with a set number of
            iterations. Far from its paths it answers with a warning, and is never replaced.
        own: the arguments of `solve`, such as "network", that gave it a user's own module.
        hard_boundary: v̂ = boundary(x) + factor(x)·φ(x), with a factor that vanishes on the edge.
        logarithmic: the model holds log v.
        corrected: it has a closing correction.
        scheme: the fields of the `Scheme` with which paths check it.
    """

    kind: str
    dim: int
    horizon: float
    components: int = 1
    infinite_horizon: bool = False
    control_dim: int = 0
    domain: str = ""
    boundary_function: bool = False
    flux: bool = False
    exercise: bool = False
    dates: int = 0
    events: int = 0

    solver: str = ""
    form: dict[str, Any] = field(default_factory=dict)
    start_is_cut: bool = False
    as_trained: bool = False
    own: list[str] = field(default_factory=list)
    hard_boundary: bool = False
    logarithmic: bool = False
    corrected: bool = False
    scheme: dict[str, Any] = field(default_factory=dict)

    @staticmethod
    def problem_fields(equation: Equation) -> dict[str, Any]:
        edge = equation.edge
        exercise = equation.exercise
        return {
            "kind": equation.problem.kind,
            "dim": equation.dim,
            "components": equation.components,
            "infinite_horizon": equation.infinite_horizon,
            "horizon": equation.horizon if equation.finite_horizon else 1.0,
            "events": len(equation.event_times),
            "control_dim": equation.control_dim,
            "domain": "" if edge is None else edge.region.name,
            "boundary_function": edge is not None and callable(edge.data),
            "flux": edge is not None and not edge.stops,
            "exercise": exercise is not None,
            "dates": 0 if exercise is None or exercise.dates is None else len(exercise.dates),
        }

    def require_match(self, equation: Equation, folder: object) -> None:
        """Refuse an equation that the model from this folder cannot belong to."""
        for name, theirs in Blueprint.problem_fields(equation).items():
            if theirs != getattr(self, name):
                raise InputError(
                    f"the problem does not match {folder}: its {name} is {theirs!r}, not"
                    f" {getattr(self, name)!r}"
                )

    @property
    def finite_horizon(self) -> bool:
        return self.kind != "elliptic" and not self.infinite_horizon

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
