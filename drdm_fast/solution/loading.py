"""Reads a solution from a run folder."""

from pathlib import Path

import torch

from .. import ops, problems
from ..devices import cpu_by_default, default_dtype
from ..errors import InputError
from ..problems.definitions import Problem
from ..problems.equation import Equation, kept
from ..solvers import SOLVERS
from ..solvers.own import OwnParts
from ..storage import migrations, run_folder
from ..survey.pilot import run_pilot
from .solution import Solution


@cpu_by_default()
@torch.inference_mode(False)
@ops.full_precision()
def read_solution(
    folder: Path, problem: Problem | None, own: OwnParts, place: torch.device, asked: str
) -> tuple[Solution, list[str]]:
    """The solution, and the parts in which the problem differs from the one that was solved.

    `asked` is the name of the device as the user gave it.
    """
    blueprint, config, tensors, history, summary = run_folder.read_result(folder)
    for name in "network", "control_network":
        had = name in blueprint.own
        if had != (name in own.modules):
            advice = f"its own {name}: pass one like it as" if had else f"the built-in {name}: omit"
            raise InputError(f"{folder} was trained with {advice} {name}=...")
    dtype = getattr(torch, config.dtype)
    if blueprint.solver not in SOLVERS:
        raise InputError(f"{folder} needs the {blueprint.solver} solver, which this release lacks")
    with default_dtype(dtype):
        model = SOLVERS[blueprint.solver].build(blueprint, own).to(place, dtype)
    try:
        model.load_state_dict(tensors)
    except RuntimeError as error:
        raise InputError(f"the weights in {folder} do not match its model: {error}") from error
    given = problem is not None
    equation = None
    changed = []
    if problem is None and summary["problem"] in problems.names():
        problem = problems.get(summary["problem"], summary["dim"], **summary["param"])
    if problem is not None:
        with default_dtype(dtype):
            (equation,) = kept(Equation(problem, place, dtype, config.preset == "paper"))
        blueprint.require_match(equation, folder)
        model.attach(equation)
        if given or not migrations.name_is_reliable(summary):
            stored = run_folder.stored_fingerprint(folder, summary)
            with default_dtype(dtype):
                changed = migrations.changed_parts(stored, run_pilot(equation, config.seed))
    solution = Solution(model.freeze(), equation, config, history, summary)
    solution._device_asked = asked
    return solution, changed
