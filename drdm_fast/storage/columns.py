"""Tells a table's coordinates from its times, its index and its notes."""

import itertools
import re
from collections.abc import Callable
from typing import NamedTuple

from ..errors import InputError

_NUMBERED = re.compile(r"(\D+?)[_\[(]?(\d+)[\])]?")
_INDEX = re.compile(r"|index|unnamed: ?\d+", re.IGNORECASE)


class Layout(NamedTuple):
    """Positions in a row."""

    coordinates: list[int]
    time: int | None = None
    carried: tuple[int, ...] = ()


def _by_name(header: list[str], dim: int) -> list[int] | None:
    """The columns x1…xd or x0…, with any one prefix, in the order of their numbers."""
    families: dict[str, list[tuple[int, int]]] = {}
    for position, name in enumerate(header):
        if found := _NUMBERED.fullmatch(name):
            families.setdefault(found[1].lower(), []).append((int(found[2]), position))
    whole = {
        prefix: [position for _, position in sorted(columns)]
        for prefix, columns in families.items()
        if sorted(k for k, _ in columns) in ([*range(dim)], [*range(1, dim + 1)])
    }
    return whole.get("x") or (next(iter(whole.values())) if len(whole) == 1 else None)


def _require_order(names: list[str], where: str) -> None:
    parts = [_NUMBERED.fullmatch(name) for name in names]
    for before, after in itertools.pairwise(parts):
        if before and after and before[1] == after[1] and int(before[2]) > int(after[2]):
            raise InputError(
                f"{where}: column {before[0]} stands before {after[0]}. Name the coordinates"
                " x1, x2, ... without gaps, or put them in order"
            )


def find_layout(
    header: list[str], rows: list[list[str]], dim: int, where: str, is_number: Callable[[str], bool]
) -> Layout | None:
    """None if the columns can only be taken as they stand."""
    named, width = _by_name(header, dim), max(map(len, rows))
    if named is None:
        _require_order(header, where)
    if width > len(header):
        header, named = [], None
    width = max(width, len(header))
    if named is None and width <= dim:
        return None
    spare = [k for k in range(width) if k not in (named or ())]
    time = next((k for k in spare if header and header[k].lower() in ("t", "time")), None)

    def is_text(k: int) -> bool:
        cells = [row[k] for row in rows if k < len(row) and row[k]]
        is_index = k == 0 and bool(header) and _INDEX.fullmatch(header[0]) is not None
        return is_index or (bool(cells or header) and not any(map(is_number, cells)))

    coordinates = named or [k for k in spare if k != time and not is_text(k)]
    if len(coordinates) != dim:
        return None
    return Layout(coordinates, time, tuple(k for k in spare if k != time and k not in coordinates))
