"""What backward sweeps leave in a model."""

from .base import Swept
from .slices import Slices
from .table import Table

# By the name that a stored model gives.
SWEPT: dict[str, type[Swept]] = {kind.name: kind for kind in (Slices, Table)}

__all__ = ["SWEPT", "Slices", "Swept", "Table"]
