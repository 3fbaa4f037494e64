"""What several test files share."""

import os
import shutil
from pathlib import Path

import pytest
import torch

import drdm_fast as drdm
from drdm_fast.config import INTERNAL

ROOT = Path(__file__).parents[1]
TINY = {"iterations": 6, "paths": 16, "time_steps": 4, "width": 16, "progress": False}
TINY |= {"aim": "value", "architecture": "standard"}  # The second asks for the narrow network.
TINY_ELLIPTIC = {name: value for name, value in TINY.items() if name != "time_steps"}


def require_tool(name):
    """A compiler's path. CI must have it; elsewhere the test is skipped."""
    path = shutil.which(name)
    if path is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not on the PATH")
    return path


def search_path(*first):
    """A PYTHONPATH with which a child process finds the package and the tests' own modules."""
    folders = [*first, ROOT, ROOT / "python_tests", os.environ.get("PYTHONPATH")]
    return os.pathsep.join(map(str, filter(None, folders)))


def heat(**changes):
    """∂t v + ½Δv = 0 with g = |x|², so v = |x|² + d(T − t)."""
    arguments = {
        "dim": 3,
        "horizon": 1.0,
        "diffusion": 1.0,
        "terminal": lambda x: x.square().sum(-1),
        "start": lambda n, generator: torch.randn(n, 3, generator=generator),
    }
    return drdm.ParabolicProblem(**arguments | changes)


def steering(**changes):
    arguments = {
        "dim": 3,
        "horizon": 1.0,
        "control_dim": 3,
        "drift": lambda t, x, u: u,
        "diffusion": 0.5,
        "running_cost": lambda t, x, u: u.square().sum(-1),
        "terminal": lambda x: x.square().sum(-1),
        "start": torch.ones(3),
    }
    return drdm.ControlProblem(**arguments | changes)


def config_of(**settings):
    """Unlike a user, a test may set the solvers' own switches."""
    internal = {name: settings.pop(name) for name in INTERNAL if name in settings}
    return drdm.Config(internal, **settings)


def solve(problem, **settings):
    """`drdm.solve`, quietly and with any of those switches."""
    internal = {name: settings.pop(name) for name in INTERNAL if name in settings}
    return drdm.solve(problem, drdm.Config(internal), **{"progress": False} | settings)


def tiny_settings(problem, settings):
    base = dict(TINY_ELLIPTIC if isinstance(problem, drdm.EllipticProblem) else TINY)
    if settings.get("preset") == "paper":  # It has architectures of its own.
        del base["architecture"]
    return base | settings


def tiny(problem, **settings):
    """A few iterations of a small network, for tests of what surrounds training."""
    return solve(problem, **tiny_settings(problem, settings))
