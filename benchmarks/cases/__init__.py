"""Problems as practitioners pose them, each with an answer that does not come from the solver.

SciPy is imported by the answers that use it, so that the others run on a host without it.
"""

from . import (
    assorted,
    combined,
    controls,
    coordinates,
    edges,
    exercise,
    few,
    fronts,
    investing,
    many,
    markets,
    parts,
    pensions,
    planning,
    policies,
    prices,
    regulators,
    reported,
    steering,
    systems,
    unseen,
    unseen_economies,
    unseen_parts,
)
from .base import Case

EVERYDAY = coordinates.CASES | prices.CASES | fronts.CASES | controls.CASES
# Written as tests of the solver, which was then mended where they failed. They are not unseen.
EARLIER_CONTROLS = (
    regulators.CASES | policies.CASES | systems.CASES | pensions.CASES | markets.CASES
)
GROUPS = {
    "everyday": EVERYDAY,
    "larger": coordinates.LARGER | controls.LARGER,
    "unseen": unseen.CASES,
    "assorted": assorted.CASES,
    "few": few.CASES,
    "many": many.CASES,
    "reported": reported.CASES,
    "steering": steering.CASES | planning.CASES | investing.CASES,
    "earlier_controls": EARLIER_CONTROLS,
    "unseen_controls": unseen_economies.CASES,
    "parts": parts.CASES,
    "combined": combined.CASES,
    "unseen_parts": unseen_parts.CASES,
    "edges": edges.CASES,
    "exercise": exercise.CASES,
}
CASES = {name: build for group in GROUPS.values() for name, build in group.items()}

__all__ = ["CASES", "GROUPS", "Case"]
