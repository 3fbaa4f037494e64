"""Families of features, by their names in the `features` setting."""

from ....errors import unknown
from .base import Family, Input, Sample, Sizes, Term
from .curves import Curves, Pairs
from .dates import Dates
from .dense import Dense
from .edge import EdgeDistance
from .extremes import Maximum, Minimum

FAMILIES: dict[str, type[Family]] = {
    "curves": Curves,
    "pairs": Pairs,
    "dense": Dense,
    "maximum": Maximum,
    "minimum": Minimum,
    "edge": EdgeDistance,
    "dates": Dates,
}


def family_names(setting: str) -> list[str]:
    """Those that the setting lists, in the order in which a network holds them."""
    names = {name.strip().lower() for name in setting.split(",")} - {"none", ""}
    for name in names - FAMILIES.keys():
        raise unknown("feature family", name, FAMILIES)
    return [name for name in FAMILIES if name in names]


__all__ = ["FAMILIES", "EdgeDistance", "Family", "Input", "Sample", "Sizes", "Term", "family_names"]
