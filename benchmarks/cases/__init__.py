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
    many,
    parts,
    planning,
    prices,
    reported,
    steering,
    unseen,
    unseen_controls,
    unseen_parts,
)
from .base import Case

EVERYDAY = coordinates.CASES | prices.CASES | fronts.CASES | controls.CASES
GROUPS = {
    "everyday": EVERYDAY,
    "larger": coordinates.LARGER | controls.LARGER,
    "unseen": unseen.CASES,
    "assorted": assorted.CASES,
    "few": few.CASES,
    "many": many.CASES,
    "reported": reported.CASES,
    "steering": steering.CASES | planning.CASES,
    "unseen_controls": unseen_controls.CASES,
    "parts": parts.CASES,
    "combined": combined.CASES,
    "unseen_parts": unseen_parts.CASES,
    "edges": edges.CASES,
    "exercise": exercise.CASES,
}
CASES = {name: build for group in GROUPS.values() for name, build in group.items()}

__all__ = ["CASES", "GROUPS", "Case"]
