"""The solvers, in the order in which `method="auto"` tries them.

Each has a folder of its own, and never imports another. This file alone names them.
"""

import importlib

from ..errors import InputError
from .base import Solver, Task

_FOLDERS = [
    "lattice",
    "regression",
    "network",
]
SOLVERS: dict[str, type[Solver]] = {
    name: importlib.import_module(f"{__name__}.{name}.solver").SOLVER for name in _FOLDERS
}


def choose_solvers(task: Task) -> list[type[Solver]]:
    """Those to try, in order. One that is asked for by name is never replaced."""
    method = task.config.method
    asked = [solver for solver in SOLVERS.values() if method in ("auto", *solver.methods)]
    if task.equation.layered:
        causes = [solver.layers_obstacle(task) for solver in asked]
        asked = [solver for solver, cause in zip(asked, causes, strict=True) if not cause]
        if causes and not asked:
            raise InputError(
                "this Conductivity's k jumps, or autograd cannot differentiate it, and that cannot"
                f" be solved with {causes[0]}. Write k as a smooth function in torch"
            )
    able = [solver for solver in asked if not solver.obstacle(task)]
    if not able:
        reasons = [solver.obstacle(task) for solver in asked[-1 if method == "auto" else 0 :]]
        raise InputError(". ".join(dict.fromkeys(reasons)) or f"no solver has method {method!r}")
    if method != "auto":
        return able[:1]
    return [solver for solver in able if solver.suits(task)] or able[:1]
