"""Very high-dimensional PDEs by the Deep Random Difference Method.

The names exported here, `problems.get`, `problems.names` and the three commands are the public
interface. Every other module is internal.
"""

from . import problems
from .config import Config
from .errors import InputError, TrainingError
from .operators import random_difference, random_gradient, random_gradient_square
from .problems.definitions import ControlProblem, EllipticProblem, ParabolicProblem, SplitSource
from .problems.diffusion import Diagonal, Matrix, Product
from .problems.domains import Ball, Box
from .solution import Solution, load
from .training.loop import TrainingState
from .training.solve import solve
from .trust.estimate import ErrorEstimate

__version__ = "0.1.0"

__all__ = [
    "Ball",
    "Box",
    "Config",
    "ControlProblem",
    "Diagonal",
    "EllipticProblem",
    "ErrorEstimate",
    "InputError",
    "Matrix",
    "ParabolicProblem",
    "Product",
    "Solution",
    "SplitSource",
    "TrainingError",
    "TrainingState",
    "load",
    "problems",
    "random_difference",
    "random_gradient",
    "random_gradient_square",
    "solve",
]
