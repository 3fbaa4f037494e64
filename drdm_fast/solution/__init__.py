"""A trained solution, and reading one from a folder."""

from .loading import read_solution
from .opening import load
from .solution import Solution

__all__ = ["Solution", "load", "read_solution"]
