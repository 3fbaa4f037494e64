"""What a solver is given, and what it must do."""

import abc
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Protocol

from torch import Tensor

from ..config import Config
from ..distributed import World
from ..model.blueprint import Blueprint
from ..model.model import Model
from ..paths.scheme import Scheme
from ..problems.equation import Equation
from ..problems.traits import LOW, Traits
from ..progress import Progress
from ..survey.coupling import Coupling
from ..survey.pilot import Pilot
from ..trust.candidate import Answer, Candidate, Guess
from ..trust.simulator import Simulator
from .machine import Machine
from .own import OwnParts

History = list[dict[str, float]]
Prepared = dict[int, Sequence[Any]]  # by the members' numbers


@dataclass(frozen=True)
class Task:
    """What is to be solved, and with what. It is the same on every rank.

    Attributes:
        pilot: the survey of the equation to solve.
        logarithmic: that equation is the one for log v.
        starts: (k, d), the points at which the error at t = 0 counts.
        config: the general settings, and whatever else was given.
        resumed: those settings come from a run folder, which other ranks may have begun.
        guess: from the solve of a problem like it.
        prepared: for a system's member, what its solver's `together` made for it.
        on_trial: a general solver follows, so one that needs structure gives up early without it.
    """

    pilot: Pilot
    starts: Tensor
    config: Config
    machine: Machine
    world: World = field(default_factory=World)
    own: OwnParts = field(default_factory=OwnParts)
    logarithmic: bool = False
    resumed: bool = False
    guess: Guess | None = None
    prepared: Sequence[Any] = ()
    on_trial: bool = False

    @property
    def equation(self) -> Equation:
        return self.pilot.equation

    @property
    def traits(self) -> Traits:
        return self.pilot.traits

    def blueprint(self, **of_solver: Any) -> Blueprint:
        """That of a model for this task, given the fields that its solver decides."""
        of_problem = Blueprint.problem_fields(self.equation)
        of_problem["start_is_cut"] = self.equation.start_is_cut
        if self.equation.layered:
            of_solver["form"] = of_solver.get("form", {}) | {"layered": True}
        if self.equation.joint:
            of_solver["form"] = of_solver.get("form", {}) | {
                "joint": [*self.equation.joint.members]
            }
        return Blueprint(**of_problem, logarithmic=self.logarithmic, **of_solver)

    def simulator(self, model: Model, scheme: Scheme) -> Simulator:
        """One whose paths the ranks share, so that all of them must use it together."""
        return Simulator(self.equation, model, scheme, self.traits, self.world)


def follows_the_paper(config: Config) -> bool:
    return config.method in ("minimax", "weak", "strong") or config.preset == "paper"


def prefers_logarithm(pilot: Pilot, config: Config) -> bool:
    """Whether to solve for log v. The paper's methods solve the equation as it is given, and in a
    low dimension the rare paths that decide v are easily covered."""
    as_given = follows_the_paper(config) or config.sampling == "plain" or pilot.equation.dim <= LOW
    return config._internal.get("logarithmic", pilot.traits.spans_orders and not as_given)


@dataclass
class Ledger:
    """What a run has spent and noted so far, over all of its solvers.

    Attributes:
        iteration: the iterations and passes that are done. It addresses a network's noise.
        work: a count of operations, in units of about a second of two slow CPU cores. It is never
            timed, so that a machine's speed changes no result.
        recoveries: what was undone or begun again.
    """

    iteration: int = 0
    seconds: float = 0.0
    work: float = 0.0
    recoveries: list[str] = field(default_factory=list)
    history: History = field(default_factory=list)


class State(NamedTuple):
    """All that a solver needs to go on as if it had not stopped. The `record` is JSON."""

    record: dict[str, Any]
    tensors: dict[str, Tensor]


class Monitor(Protocol):
    """How a solver reports to its run."""

    ledger: Ledger
    progress: Progress
    stopped: bool  # by the user's callback, on any rank

    @property
    def saves(self) -> bool:
        """Whether there is a folder for checkpoints."""

    @property
    def watches(self) -> bool:
        """Whether `errors` or `asks_to_stop` would look at a model."""

    def note(self, recovery: str) -> None:
        """Say and record that something was undone or begun again."""

    def errors(self, model: Model) -> dict[str, float]:
        """Against the exact solution, if there is one. They are for the history alone."""

    def asks_to_stop(self, model: Model, figures: dict[str, Tensor]) -> bool:
        """This rank's callback's answer, given the loss and any other figures."""

    def save(self, solver: "Solver") -> float:
        """Write a checkpoint. All ranks wait for it, and get the seconds that it took."""


class Solver(abc.ABC):
    """Makes better and better candidates. All ranks call its methods together.

    Attributes:
        name: that of its folder, which a stored model gives.
        methods: the values of the `method` setting that ask for it.
        title: what messages call it.
        config: the run's settings, with its own defaults filled in.
        best: the best of its candidates so far. The driver decides that.
        adopts: one of its models may serve another problem, if the judge finds it good there.
        held_back: it was on trial, and would otherwise have gone on.
    """

    name: ClassVar[str]
    methods: ClassVar[tuple[str, ...]]
    title: ClassVar[str]
    adopts: ClassVar[bool] = True
    config: Config
    best: Answer | None = None
    held_back = False

    @classmethod
    @abc.abstractmethod
    def obstacle(cls, task: Task) -> str:
        """Why it cannot take the task, or "" if it can."""

    @classmethod
    def layers_obstacle(cls, task: Task) -> str:
        """With what it cannot take a conductivity that jumps, or "" if it can."""
        return cls.title

    @classmethod
    def suits(cls, task: Task) -> bool:
        """Whether `method="auto"` should try it, given that it can take the task."""
        return True

    @classmethod
    def is_general(cls, task: Task) -> bool:
        """Whether it would assume no structure, and fit the gradient and later times as well as the
        value at the start."""
        return False

    @classmethod
    def together(cls, tasks: dict[int, Task], coupling: Coupling) -> Iterator[Prepared] | None:
        """Ever better work on these members of a system at once, after each of which the coupling
        holds their values. None if it takes them one by one."""
        return None

    @abc.abstractmethod
    def __init__(
        self, task: Task, monitor: Monitor, guess: Answer | None, state: State | None
    ) -> None:
        """`guess` is an earlier solver's answer, and `state` its own from a checkpoint."""

    @abc.abstractmethod
    def improve(self) -> Candidate | None:
        """The next candidate, or None if more work would not pay."""

    @abc.abstractmethod
    def review(self, answer: Answer) -> None:
        """Take note of how its last candidate was judged. `best` is already up to date."""

    def state(self) -> State | None:
        """None if resuming simply repeats its work."""
        return None

    def describe(self) -> str:
        """How it is solving, for a sentence such as "Solving the problem on a lattice"."""
        return self.words("")

    @staticmethod
    @abc.abstractmethod
    def words(method: str) -> str:
        """The same for a candidate with this `method`."""

    @staticmethod
    @abc.abstractmethod
    def build(blueprint: Blueprint, own: OwnParts) -> Model:
        """A model of its stored form, into which weights can be loaded."""
