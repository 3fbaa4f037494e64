"""Tells a table's coordinates from its times, its labels and its notes, by their names."""

import itertools
import re
from typing import NamedTuple

from ..errors import InputError
from .cells import is_text

_UNIT = re.compile(r"\s*[(\[][^\d)\]][^)\]]*[)\]]$")  # as in "x1 (m)"
_NUMBERED = re.compile(r"([^\W\d_]+)[ _.\-\[({]*(\d+)[\])}]?")
_LABEL = re.compile(r"|#|id|idx|index|row|rownames?|unnamed: ?\d+|\w+_id")
_ADVICE = "Name the coordinates x1, x2, ... without gaps"


class Layout(NamedTuple):
    """Positions in a row."""

    coordinates: list[int]
    time: list[int]  # one or none
    carried: list[int]


Families = dict[str, dict[int, int]]  # a name's prefix, to its columns' positions by their numbers


def _plain(name: str) -> str:
    return _UNIT.sub("", name).lower()


def _split_name(name: str) -> tuple[str, int] | None:
    if name.isdecimal():
        return "", int(name)
    match = _NUMBERED.fullmatch(_plain(name))
    return match and (match[1], int(match[2]))


def known_names(names: list[str]) -> int:
    """How many of them say which coordinate their column is, or that it is the time."""
    return sum(_plain(n) in ("t", "time", "x", "y", "z") or bool(_split_name(n)) for n in names)


def _families(names: dict[int, str], where: str) -> Families:
    families: Families = {}
    for position, name in names.items():
        if parts := _split_name(name):
            if parts[1] in families.setdefault(parts[0], {}):
                raise InputError(f"{where}: two columns are named {name}")
            families[parts[0]][parts[1]] = position
    return families


def _whole(family: dict[int, int], dim: int) -> list[int] | None:
    """Its positions in order, if its numbers run from 0 or 1 through all coordinates."""
    numbers = sorted(family)
    return (
        [family[k] for k in numbers] if numbers in ([*range(dim)], [*range(1, dim + 1)]) else None
    )


def _require_in_place(names: list[str], where: str) -> None:
    """Columns that are taken as they stand must not have names that say otherwise."""
    letters = {_plain(name): k for k, name in enumerate(names) if _plain(name) in ("x", "y", "z")}
    families = _families(dict(enumerate(names)), where)
    orders = [[family[k] for k in sorted(family)] for family in families.values()]
    for order in *orders, [letters[k] for k in sorted(letters) if "x" in letters]:
        for later, earlier in itertools.pairwise(order):
            if earlier < later:
                raise InputError(
                    f"{where}: column {names[earlier]} stands before {names[later]}. {_ADVICE},"
                    " or put them in order"
                )
    for prefix, family in families.items():
        first = int(0 not in family)
        for k, position in family.items() if prefix == "x" or len(family) == len(names) > 1 else ():
            if k != position + first:
                raise InputError(
                    f"{where}: column {names[position]} would be taken as coordinate"
                    f" {position + 1} of {len(names)}. {_ADVICE}"
                )


def _by_name(names: dict[int, str], numeric: list[int], dim: int, where: str) -> list[int] | None:
    families = _families(names, where)
    if "x" in families:
        return _whole(families["x"], dim)
    plain = {_plain(name): k for k, name in names.items()}
    if dim == 1 and "x" in plain and "y" not in plain:
        return [plain["x"]]
    # Other numbered columns, such as S1 and S2, count only if no other columns could be meant.
    whole = [columns for family in families.values() if (columns := _whole(family, dim))]
    return whole[0] if whole and len(set(numeric) - set(whole[0])) < dim else None


def find_layout(header: list[str], rows: list[list[str]], dim: int, where: str) -> Layout:
    """Without a header, every column that is not text is a coordinate."""
    width = max(len(header), *map(len, rows))
    if not header and width <= dim:
        return Layout([*range(dim)], [], [])
    names = dict(enumerate(header))

    def holds_numbers(k: int) -> bool:
        return any(row[k] and not is_text(row[k]) for row in rows if k < len(row))

    spare = [k for k in range(width) if k not in names or not _LABEL.fullmatch(_plain(names[k]))]
    # A capital T may be a maturity or a temperature, so it is the time only if it is left over.
    times = [k for k in spare if _plain(names.get(k, "")) in ("t", "time")]
    capitals = [k for k in times if names[k].startswith("T") and _plain(names[k]) == "t"]
    numeric = [k for k in spare if len(spare) <= dim or holds_numbers(k)]
    if len(times) > 1 or len(numeric) <= dim:
        times = [k for k in times if k not in capitals]
    if len(times) > 1:
        raise InputError(f"{where}: two columns are named as the time")
    numeric = [k for k in numeric if k not in times]
    coordinates = _by_name({k: names[k] for k in spare if k in names}, numeric, dim, where)
    if coordinates is None and len(numeric) != dim:
        listed = ", ".join(names.get(k, "no name") for k in numeric[:8]) + ", ..." * (dim > 8)
        raise InputError(
            f"{where}: {len(numeric)} columns could be coordinates"
            + f" ({listed})" * bool(header and numeric)
            + f", but the solution has dim = {dim}"
            + "".join(f". Column {names[k]} is the time" for k in times)
            + f". {_ADVICE}"
        )
    if coordinates is None:
        coordinates = numeric
        _require_in_place([names.get(k, "") for k in numeric], where)
    return Layout(coordinates, times, sorted(set(range(width)) - {*coordinates, *times}))
