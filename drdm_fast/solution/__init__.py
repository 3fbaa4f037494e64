"""A trained solution, and reading one from a folder."""

from .loading import load, read_solution
from .solution import Solution

__all__ = ["Solution", "load", "read_solution"]
