"""What backward sweeps leave in a model."""

from ..solvers.lattice.table import Table
from ..solvers.regression.fits import Slices
from .base import Swept

# By the name that a stored model gives.
SWEPT: dict[str, type[Swept]] = {kind.name: kind for kind in (Slices, Table)}

__all__ = ["SWEPT", "Slices", "Swept", "Table"]
