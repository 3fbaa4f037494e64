"""Finds the problem that a command line names: a built-in one, or FILE.py:NAME."""

import importlib.util
import inspect
import sys
import traceback
from pathlib import Path
from typing import Any

from .. import problems
from ..catalogue import builder
from ..errors import InputError, unknown
from ..problems.definitions import Problem
from ..problems.system import System
from ..problems.validation import require_count
from ..storage.config_file import UNNAMED, Identity
from .parameters import read_parameters


def is_file(name: str | None) -> bool:
    return name is not None and ".py" in name


def find_problem(wanted: Identity) -> tuple[Problem | System, Identity]:
    name = wanted.problem or "qlp1"
    if wanted.dim is not None:
        require_count("dim", wanted.dim)
    if "dim" in wanted.param:
        raise InputError("give the dimension with --dim, not --param")
    if name == UNNAMED:
        raise InputError(
            "these settings are for a problem defined in Python: name it as FILE.py:NAME"
        )
    if not is_file(name):
        built_in = problems.get(
            name, wanted.dim or 100, **read_parameters(builder(name), wanted.param)
        )
        return built_in, Identity.of(built_in)
    file, _, attribute = name.rpartition(":")
    if not file.endswith(".py"):
        raise InputError(f"name the problem in the file too, as in {name.rstrip(':')}:problem")
    path = Path(file).resolve()
    if not path.is_file():
        raise InputError(f"there is no file {file}")
    try:
        problem = _from_file(path, attribute, wanted)
    except InputError:
        raise
    except Exception as error:
        lines = [
            f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)
        ]
        where = f"{file}, line {lines[-1]}" if lines else file
        raise InputError(f"{where}: {type(error).__name__}: {error}") from error
    return problem, Identity(f"{path}:{attribute}", problem.dim, wanted.param)


def _from_file(path: Path, attribute: str, wanted: Identity) -> Problem | System:
    """NAME is a problem, or a function that makes one from `dim` and the parameters."""
    spec = importlib.util.spec_from_file_location(f"drdm_problem_{path.stem}", path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.append(str(path.parent))  # for the file's own imports
    spec.loader.exec_module(module)
    if not hasattr(module, attribute):
        raise unknown(f"name in {path.name}", attribute, (n for n in vars(module) if n[0] != "_"))
    problem: Any = getattr(module, attribute)
    if callable(problem):
        takes_dim = wanted.dim is not None and "dim" in inspect.signature(problem).parameters
        problem = problem(
            **read_parameters(problem, wanted.param), **({"dim": wanted.dim} if takes_dim else {})
        )
    elif wanted.param:
        raise InputError(f"{attribute} is not a function, so it takes no --param")
    if not isinstance(problem, Problem | System):
        raise InputError(
            f"{attribute} in {path.name} gives a {type(problem).__name__}, not a problem"
        )
    if wanted.dim not in (None, problem.dim):
        raise InputError(
            f"{attribute} has dim = {problem.dim}, not {wanted.dim}; make it a function of dim"
        )
    return problem
