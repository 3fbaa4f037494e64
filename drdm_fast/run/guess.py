"""Offers the model of an earlier solve as a candidate for a problem like its own."""

from ..errors import InputError
from ..model.blueprint import Blueprint
from ..paths.scheme import Scheme
from ..problems.definitions import Problem
from ..problems.system import System
from ..solvers.base import Solver, Task
from ..trust.candidate import Candidate, Guess

_TURN = 127  # It selects a noise that no solver's candidates get.


def require_alike(guesses: list[Guess], problem: Problem | System) -> None:
    """There is a guess for each member, or none."""
    if not guesses:
        return
    count = len(problem) if isinstance(problem, System) else 1
    if len(guesses) != count:
        raise InputError(f"guess solves {len(guesses)} equation(s), but this problem has {count}")
    blueprint = guesses[0].model.blueprint
    ours = problem.kind, problem.dim, getattr(problem, "control_dim", 0)
    theirs = blueprint.kind, blueprint.dim, blueprint.control_dim
    for name, own, other in zip(("kind", "dim", "control_dim"), ours, theirs, strict=True):
        if own != other:
            raise InputError(
                f"guess solves a problem whose {name} is {other}, but this one's is {own}"
            )


def adopt(task: Task, kinds: list[type[Solver]]) -> Candidate | None:
    """None unless the model's form suits the task, and one of these solvers made it."""
    if task.guess is None or task.own.modules:
        return None
    equation = task.equation
    model = task.guess.model
    blueprint = model.blueprint
    like = model.approximation.scale
    fields = Blueprint.problem_fields(equation) | {"logarithmic": task.logarithmic}
    fields["start_is_cut"] = equation.start_is_cut
    suits = all(getattr(blueprint, name) == value for name, value in fields.items())
    suits &= (like.device, like.dtype) == (equation.device, equation.dtype)
    suits &= any(kind.adopts and kind.name == blueprint.solver for kind in kinds)
    suits &= not (blueprint.as_trained or blueprint.hard_boundary or blueprint.own)
    if not suits or (equation.control_dim and not model.policy.bounds.equal(equation.bounds)):
        return None
    model = model.clone()
    model.copy_conditions(equation)
    if blueprint.corrected:
        model.correction.zero_()
    task.world.align(model)
    return Candidate(
        task.simulator(model, Scheme(**blueprint.scheme)),
        task.guess.method,
        turn=_TURN,
        allowance=task.guess.allowance,
        second_order_share=task.guess.second_order_share,
    )
