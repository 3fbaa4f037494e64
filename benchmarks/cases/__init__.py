"""Problems as practitioners pose them, each with an answer that does not come from the solver."""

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
    parts,
    planning,
    prices,
    reported,
    steering,
    unseen,
    unseen_controls,
    unseen_economies,
    unseen_markets,
    unseen_parts,
    unseen_plans,
    unseen_policies,
    unseen_systems,
)
from .base import Case

EVERYDAY = coordinates.CASES | prices.CASES | fronts.CASES | controls.CASES
# No default was tuned on these, but the solver was changed for others that were written with them.
EARLIER_CONTROLS = (
    unseen_controls.CASES
    | unseen_policies.CASES
    | unseen_systems.CASES
    | unseen_plans.CASES
    | unseen_markets.CASES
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
