"""What one cell of a table holds, and which decimal mark its numbers use."""

import re
from collections.abc import Iterable

from ...errors import InputError

_NUMBER = re.compile(r"[-+]?(\d+(\.\d*|,\d+)?|[.,]\d+)([eE][-+]?\d+)?|[-+]?(nan|inf(inity)?)", re.I)
# How R, pandas, databases and spreadsheets write a number that is missing or could not be computed.
_MISSING = re.compile(r"(?i:<?n/?a>?|null|none|missing)|[-–—?.]+|#[A-Z/0]+[!?]|#N/?[AV]|#+")
# With a currency, a percent sign, grouped digits, or brackets for a negative.
_FORMATTED = re.compile(r"[(\-+]?[$€£¥]? ?-?\d[\d, '’]*(\.[\d,]*)? ?[$€£¥%)]?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def is_text(cell: str) -> bool:
    """Whether it cannot have been meant as a number."""
    return not (is_number(cell) or is_missing(cell) or _FORMATTED.fullmatch(cell))


def number(cell: str) -> float:
    return float(cell.replace(",", "."))


def decimal_mark(cells: Iterable[tuple[int, str]], separator: str, where: str) -> str:
    """The mark of these (line, number) cells. One that might group thousands is refused."""
    marked: dict[str, list[tuple[int, str]]] = {",": [], ".": [], "": []}
    for line, cell in cells:
        marked["," if "," in cell else "." if "." in cell else ""].append((line, cell))
    # Files with semicolons come from places that write a decimal comma, and 1.250 for 1250.
    odd = "." if separator == ";" else ","
    grouped = all(_GROUPED.fullmatch(cell) for _, cell in marked[odd])
    mixed = bool(marked[","] and marked["."])
    if mixed or (grouped and (odd == "," or marked[""])):
        for line, cell in marked["," if mixed else odd][:1]:
            mark = "comma" if "," in cell else "point"
            raise InputError(
                f"{where}, line {line}: the {mark} in {cell!r} could mark decimals or thousands."
                " Save the file with one decimal mark and no thousands separators"
            )
    return "," if marked[","] else "."
