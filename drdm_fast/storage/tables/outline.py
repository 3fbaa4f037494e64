"""Tells a table's title, header and comments from its rows of data."""

import itertools
import re
from typing import NamedTuple

from ...errors import InputError
from .cells import is_missing, is_number, number
from .columns import known_names
from .records import SEPARATORS, Record, find_separator, split

_LEAST_COUNT = 3  # rows that show an index by counting up
_NAME = re.compile(r"[^\W\d][\w.\[\]()]*")


class Outline(NamedTuple):
    separator: str  # empty for a single column
    header: Record | None
    rows: list[Record]
    comments: list[Record]  # below the header
    empty: int  # rows of nothing but separators, at the end


def _is_numbering(record: Record) -> bool:
    """Whether the row is 0, 1, … after an empty cell, which is how pandas heads unnamed columns."""
    numbers = sorted(record.cells[1:], key=lambda cell: (len(cell), cell))
    return record.cells[0] == "" and numbers == [str(k) for k in range(len(numbers))]


def _is_data(record: Record, dim: int) -> bool:
    cells = record.cells
    if not cells or record.is_comment or (len(cells) > dim and _is_numbering(record)):
        return False
    found = sum(is_number(cell) or is_missing(cell) for cell in cells)
    if len(cells) < dim:
        return 2 * found > len(cells) and any(map(is_number, cells))
    mistyped = len(cells) == dim and re.fullmatch(r"[-+]?[.,]?\d\S*", cells[0])
    return bool(found or mistyped)


def _readings(record: Record, separator: str) -> list[list[str]]:
    """The names that a line may hold. NumPy's header is a comment, with any separator."""
    text = record.text.lstrip("#% ") if record.text.startswith(("# ", "%")) else record.text
    text = re.sub(r"^#(?=[^\W\d])", "", text)
    found = []
    for each in dict.fromkeys([separator, *SEPARATORS]):
        try:
            names = next(split(text, each)).cells
        except InputError:
            continue
        if each == separator or (len(names) > 1 and all(map(_NAME.fullmatch, names))):
            found.append(names)
    return found


def _header(above: list[Record], separator: str, width: int) -> Record | None:
    """The line with the most names of coordinates, or else the last, if it can head the rows."""
    found = []
    for record in above:
        for names in _readings(record, separator):
            fits = len(names) == width or (len(names) > width and separator != " ")
            known = known_names(names)
            plain = all(map(_NAME.fullmatch, names))
            by_r = record.text.startswith('"') and len(names) == width - 1 > 0
            heads = fits and (known or plain or record is above[-1])
            if heads or (plain and 2 * known >= len(names)) or (by_r and record is above[-1]):
                wordy = not any(map(is_number, " ".join(names).split()))  # unlike "about 90"
                rank = known > 0, fits, not record.is_comment, wordy, record.line, known
                found.append((rank, record._replace(cells=names)))
    return max(found)[1] if found else None


def _counts_up(cells: list[str]) -> bool:
    counts = ([str(k + first) for k in range(len(cells))] for first in (0, 1))
    return len(cells) >= _LEAST_COUNT and cells in counts


def _is_one_column(above: list[Record], rows: list[Record], where: str) -> bool:
    """Whether the commas under a single name are decimal ones."""
    if not above or above[-1].is_comment or len(above[-1].cells) != 1:
        return False
    if not all(is_number(row.text) for row in rows if row.cells):
        return False
    if all(len(row.cells) == 2 for row in rows) and _counts_up([row.cells[0] for row in rows]):
        raise InputError(
            f"{where}, line {rows[0].line}: the comma in {rows[0].text!r} could follow a row's"
            " number or mark decimals. Name both columns, or write a decimal point"
        )
    return True


def _require_no_numbering(rows: list[Record], where: str) -> None:
    """Refuse a first row of 0, 1, …, which is how pandas heads unnamed columns."""
    first = rows[0]
    rest = [row.cells for row in rows[1:]]
    if not rest or first.cells != [str(k) for k in range(len(first.cells))]:
        return
    if len(first.cells) == 1 and all(len(row) == 1 and is_number(row[0]) for row in rest):
        # A program writes all numbers alike, and a 0 that begins a grid belongs to it.
        alike = len({row[0].lstrip("-").isdigit() for row in rest}) == 1
        steps = {round(number(row[0]) / k, 9) for k, row in enumerate(rest, 1)}
        if not alike or (len(steps) == 1 and len(rest) > 1):
            return
    raise InputError(
        f"{where}, line {first.line}: {first.text[:20]!r} could be column numbers or a point."
        " Delete the line, or write the point with 0.0"
    )


def outline(text: str, dim: int, where: str) -> Outline:
    """Find the parts of a table that has at least `dim` columns of numbers."""
    separator = find_separator(text, dim)
    records = list(split(text, separator, where))
    first = next((k for k, record in enumerate(records) if _is_data(record, dim)), None)
    if first is None:
        raise InputError(f"{where} holds no points: no line has {dim} number(s)")
    above = [r for r in records[:first] if r.cells]
    below = records[first:]
    rows = [r for r in below if r.cells and not r.is_comment]
    one_column = dim == 1 and separator == "," and _is_one_column(above, rows, where)
    if one_column:
        below = [r._replace(cells=[r.text]) if is_number(r.text) else r for r in below]
    width = 1 if one_column else max(len(row.cells) for row in rows)
    header = _header(above, separator, width)
    if header is None:
        _require_no_numbering(rows, where)
    # What stands between the header and the first number is data, however it looks.
    begin = header.line if header else above[-1].line if above else 0
    between = [r for r in records[:first] if r.line > begin and r.text and (header or not above)]
    comments = [r for r in between + below if r.cells and r.is_comment]
    body = [r for r in between + below if not r.cells or not r.is_comment]
    empty = 0
    while not body[-1].cells and '"' not in body[-1].text:  # Spreadsheets leave such rows.
        empty += bool(body.pop().text)
    rows = [r for r in body if r.cells]
    lines = [r.line for r in [header, *rows] if r]
    spaced = all(later > line + 1 for line, later in itertools.pairwise(lines))
    for record in body:  # In a single column, a blank line is a missing point too.
        if not record.cells and (record.text or (width == 1 and not spaced)):
            raise InputError(f"{where}, line {record.line}: the row is empty. Fill it or delete it")
    return Outline(separator if width > 1 else "", header, rows, comments, empty)
