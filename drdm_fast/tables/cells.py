"""What one cell of a table holds, and how a table's numbers are written."""

import re

from ..errors import InputError


def _number_pattern(point: str, thousands: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}([{thousands} '’]\d{{2,3}})*[{thousands} '’]\d{{3}}"
    return re.compile(
        rf"[-+]?((({whole})({point})?|(?=.\d){point})(e[-+]?\d+)?|nan|inf(inity)?)", re.I
    )


_NUMBERS = {".": _number_pattern(r"\.\d*", ","), ",": _number_pattern(r",\d+", ".")}  # by the mark
_PLAIN = {".": str.maketrans("", "", ",'’ "), ",": str.maketrans(",", ".", ".'’ ")}
# How R, pandas, databases and spreadsheets write a number that is missing or could not be computed.
_MISSING = re.compile(r"(?i:<?n/?a>?|null|none|missing)|[-–—?.]+|#[A-Z/0]+[!?]|#N/?[AV]|#+")
# With a currency, a percent sign, or brackets for a negative.
_FORMATTED = re.compile(r"[(\-+]?[$€£¥]? ?-?\d[\d, '’]*(\.[\d,]*)? ?[$€£¥%)]?")
_UNIT = (
    r"([nµμumcdkMG]?(m|g|s|l|L|A|K|V|W|J|N|Pa|Hz|mol|Wh|eV)|rad|deg|°[CF]?|min|h|d|yr?|a|bar|%|bps?"
    r"|(sec|second|hour|day|week|month|year)s?|USD|EUR|GBP|JPY|CHF|CNY|[$€£¥])(\^?-?\d|[²³])?"
)
_UNITS = re.compile(rf"\[.*\]|\(\D.*\)|(1/)?{_UNIT}([/·* ]{_UNIT})*")


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBERS.values())


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def is_text(cell: str) -> bool:
    """Whether it cannot have been meant as a number."""
    return not (is_number(cell) or is_missing(cell) or _FORMATTED.fullmatch(cell))


def are_units(cells: list[str]) -> bool:
    """Whether each is a common unit, anything in brackets, or a blank for no unit."""
    named = [cell for cell in cells if cell not in ("", "-", "–")]
    return bool(named) and all(map(_UNITS.fullmatch, named))


def decimal_mark(cells: dict[str, int], separator: str, where: str) -> str:
    """The one mark that fits all the cells, which are given with their lines.

    Both marks fit if each could also group thousands. A point is then a decimal one, and so is a
    comma between semicolons, as long as no other cell is a whole number such as 950 beside 1.250.
    """
    marks = [mark for mark, pattern in _NUMBERS.items() if all(map(pattern.fullmatch, cells))]
    unusual = "." if separator == ";" else ","
    doubtful = [cell for cell in cells if unusual in cell]
    if len(marks) == 2 and not doubtful:
        marks.remove(unusual)
    elif len(marks) == 2 and unusual == "." and len(doubtful) == len(cells):
        marks = ["."]
    if len(marks) != 1:
        cell = (doubtful or [*cells])[0]
        raise InputError(
            f"{where}, line {cells[cell]}: the {'comma' if unusual == ',' else 'point'} in {cell!r}"
            " could mark decimals or thousands. Save the file with one decimal mark and no"
            " thousands separators"
        )
    return marks[0]


def to_number(cell: str, mark: str) -> float:
    return float(cell.translate(_PLAIN[mark]))
