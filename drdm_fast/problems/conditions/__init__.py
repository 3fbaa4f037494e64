"""What holds on a domain's edge, and early exercise."""

from .dirichlet import Dirichlet
from .edge import Edge, Landing
from .exercise import Exercise
from .flux import Flux, Reflection

__all__ = ["Dirichlet", "Edge", "Exercise", "Flux", "Landing", "Reflection"]
