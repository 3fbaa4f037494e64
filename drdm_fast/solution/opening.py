"""`load`: reads a run folder of either kind, and says what there is to doubt."""

import os
import warnings
from collections.abc import Callable
from pathlib import Path

from torch import nn

from ..devices import CPU, choose_device
from ..errors import AccuracyWarning, DeviceError, InputError
from ..problems.definitions import Problem
from ..problems.system import System
from ..solvers.own import OwnParts
from ..storage.system_folder import is_system
from .loading import read_solution
from .solution import Solution
from .system_loading import read_system


def load(
    folder: str | os.PathLike[str],
    problem: Problem | System | None = None,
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
    read: Callable[..., tuple[Solution, list[str]]] = read_solution
    if is_system(Path(folder)):
        read = read_system
    elif isinstance(problem, System):
        raise InputError(f"{folder} does not hold the run of a system")
    try:
        solution, changed = read(Path(folder), problem, own, place, device)
    except DeviceError as error:
        if device != "auto" or place == CPU:
            raise
        warnings.warn(f"It is loaded on the CPU, since {error}.", RuntimeWarning, stacklevel=2)
        solution, changed = read(Path(folder), problem, own, CPU, device)
    if changed:
        warnings.warn(
            f"the problem differs in its {changed[0]} from the one that {folder} was trained on",
            RuntimeWarning,
            stacklevel=2,
        )
    for doubt in solution.summary.get("doubts", []):
        warnings.warn(doubt, AccuracyWarning, stacklevel=2)
    return solution
