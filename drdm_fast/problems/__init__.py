"""Problems. `get` builds one of the paper's, and `names` lists them."""

from ..catalogue import get, names

__all__ = ["get", "names"]
