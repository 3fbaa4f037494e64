"""Very high-dimensional PDEs by the Deep Random Difference Method.

The names exported here, `problems.get`, `problems.names` and the three commands are the public
interface. Every other module is internal.
"""

from . import problems
from .config import Config
from .errors import AccuracyWarning, InputError, TrainingError
from .family import Family, Fit, Observation, Sensitivities
from .operators import random_difference, random_gradient, random_gradient_square
from .problems.conditions import Faces, Flux, Periodic, Robin
from .problems.conduction import Conductivity
from .problems.definitions import (
    ControlProblem,
    EllipticProblem,
    InitialValueProblem,
    ParabolicProblem,
    SplitSource,
)
from .problems.diffusion import Diagonal, Matrix, Product
from .problems.domains import Ball, Box, Domain, Shell
from .problems.events import Event
from .problems.jumps import Jumps
from .problems.system import System
from .run.monitor import TrainingState
from .run.solve import solve
from .solution import Solution, load
from .solution.simulation import Simulation
from .trust.bounds import Bounds
from .trust.refine import Refinement
from .trust.simulator import ErrorEstimate

__version__ = "0.3.0"

__all__ = [
    "AccuracyWarning",
    "Ball",
    "Bounds",
    "Box",
    "Conductivity",
    "Config",
    "ControlProblem",
    "Diagonal",
    "Domain",
    "EllipticProblem",
    "ErrorEstimate",
    "Event",
    "Faces",
    "Family",
    "Fit",
    "Flux",
    "InitialValueProblem",
    "InputError",
    "Jumps",
    "Matrix",
    "Observation",
    "ParabolicProblem",
    "Periodic",
    "Product",
    "Refinement",
    "Robin",
    "Sensitivities",
    "Shell",
    "Simulation",
    "Solution",
    "SplitSource",
    "System",
    "TrainingError",
    "TrainingState",
    "load",
    "problems",
    "random_difference",
    "random_gradient",
    "random_gradient_square",
    "solve",
]
