"""Controls that are fitted to the minimiser's answers, in the control network's place."""

from ..solvers.lattice.control_table import ControlTable
from .feedback import Feedback

Policy = Feedback | ControlTable
# By the name that a stored model gives.
POLICIES: dict[str, type[Policy]] = {"feedback": Feedback, "table": ControlTable}

__all__ = ["POLICIES", "ControlTable", "Feedback", "Policy"]
