"""Problems with parameters: their values, sensitivities, and fits to observations."""

from .family import Family, Sensitivities
from .fit import Fit
from .observation import Observation

__all__ = ["Family", "Fit", "Observation", "Sensitivities"]
