"""What holds on a domain's edge, and early exercise."""

from .dirichlet import Dirichlet
from .edge import Edge, Landing, Passage
from .exercise import Exercise
from .flux import Flux, Reflection
from .mixed import Mixed
from .robin import Faces, Periodic, Robin

__all__ = [
    "Dirichlet",
    "Edge",
    "Exercise",
    "Faces",
    "Flux",
    "Landing",
    "Mixed",
    "Passage",
    "Periodic",
    "Reflection",
    "Robin",
]
