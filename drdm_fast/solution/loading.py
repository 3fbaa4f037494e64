"""Reads a solution from a run folder."""

import os
import warnings
from pathlib import Path

import torch
from torch import nn

from .. import ops, problems
from ..devices import CPU, choose_device, cpu_by_default, default_dtype
from ..errors import AccuracyWarning, DeviceError, InputError
from ..model.blueprint import Blueprint
from ..problems.definitions import Problem
from ..problems.equation import Equation, kept
from ..solvers import SOLVERS
from ..solvers.own import OwnParts
from ..storage import migrations, run_folder
from ..survey.pilot import run_pilot
from .solution import Solution


def load(
    folder: str | os.PathLike[str],
    problem: Problem | None = None,
    *,
    network: nn.Module | None = None,
    control_network: nn.Module | None = None,
    device: str = "cpu",
) -> Solution:
    """Read a run folder. No code from it is run.

    Args:
        problem: your own problem, for whatever needs its functions: `estimate_error`, `refine`,
            `bounds`, and the value at the horizon, on the edge or at a time of exercise. There is a
            warning if it is not the one that was solved. A built-in one is rebuilt from its name.
        network: a module like the one given to `solve`, if there was one. A copy gets the weights.
        control_network: the same for the control.
        device: "cpu", "cuda", "cuda:N", or "auto" for a GPU if there is one and `problem` works
            there. It need not be the one that trained.

    Warns:
        AccuracyWarning: for each of `summary["doubts"]`.
    """
    own = OwnParts(network, control_network)
    place = choose_device(device)
    try:
        solution, changed = read_solution(Path(folder), problem, own, place, device)
    except DeviceError as error:
        if device != "auto" or place == CPU:
            raise
        warnings.warn(f"It is loaded on the CPU, since {error}.", RuntimeWarning, stacklevel=2)
        solution, changed = read_solution(Path(folder), problem, own, CPU, device)
    if changed:
        warnings.warn(
            f"the problem differs in its {changed[0]} from the one that {folder} was trained on",
            RuntimeWarning,
            stacklevel=2,
        )
    for doubt in solution.summary.get("doubts", []):
        warnings.warn(doubt, AccuracyWarning, stacklevel=2)
    return solution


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
        for name, theirs in Blueprint.problem_fields(equation).items():
            if theirs != getattr(blueprint, name):
                raise InputError(
                    f"the problem does not match {folder}: its {name} is {theirs!r}, not"
                    f" {getattr(blueprint, name)!r}"
                )
        model.attach(equation)
        if given or not migrations.name_is_reliable(summary):
            stored = run_folder.stored_fingerprint(folder, summary)
            with default_dtype(dtype):
                changed = migrations.changed_parts(stored, run_pilot(equation, config.seed))
    solution = Solution(model.freeze(), equation, config, history, summary)
    solution._device_asked = asked
    return solution, changed
