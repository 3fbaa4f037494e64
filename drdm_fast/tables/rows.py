"""Splits a table's text with Python's CSV reader, and tells its header from its rows of data."""

import contextlib
import csv
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from ..errors import InputError
from .cells import are_units, is_missing, is_number
from .columns import known_names

SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_SAMPLE = 2**21  # characters from the top that decide the separator, beside the longest line
_LOOKALIKES = str.maketrans("\u2212\xa0\u202f", "-  ", "\u200b\ufeff")
_NAME = re.compile(r"[^\W\d][\w.\[\]()]*")


class Row(NamedTuple):
    line: int  # on which it begins
    text: str  # as it stands in the file
    cells: list[str]  # without spaces around them, and without empty ones at the end

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def is_comment(self) -> bool:
        """It begins with #, but not as a spreadsheet's error or a label such as #2 does."""
        if not self.text.startswith("#") or (is_missing(self.cells[0]) and self.text[:2] != "# "):
            return self.text == "#"
        spaced = re.match(r"#+\s", self.text) is not None
        return spaced or not (self.text[1].isdigit() or any(map(is_number, self.cells)))


class Body(NamedTuple):
    """A table without its title. `units` is the row of them below the header, if there is one."""

    separator: str  # empty for a single column
    header: Row | None
    units: Row | None
    rows: list[Row]
    comments: list[Row]


def _split(text: str, separator: str, where: str = "") -> Iterator[Row]:
    """Blank lines are rows too, with no text."""
    text = text.replace("\t", " ") if separator == " " else text
    lines = [line.strip(" ") + "\n" for line in text.removesuffix("\n").split("\n")]
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    first = 0
    try:
        for cells in reader:
            source = "".join(lines[first : reader.line_num])
            if reader.line_num > first + 1 or source.count('"') % 2:
                next(csv.reader([source], reader.dialect, strict=True))  # A quote may eat rows.
            while cells and not cells[-1].strip():
                cells.pop()
            yield Row(first + 1, source[:-1], [cell.strip() for cell in cells])
            first = reader.line_num
    except csv.Error as error:
        raise InputError(f"{where}, line {first + 1}: a quote is not closed ({error})") from error


def _find_separator(text: str, numbers: int) -> str:
    """The one that gives the most rows with at least so many numbers.

    Ties go to the one that leaves less text, and then to the first of `SEPARATORS`.
    """
    sample = text[: text.find("\n", _SAMPLE + 32 * numbers) + 1 or None]

    def score(separator: str) -> tuple[int, int, int, bool]:
        counts = []
        with contextlib.suppress(InputError):
            for row in itertools.islice(_split(sample, separator), 200):
                if separator in row.text + "," and not row.text.startswith("# "):
                    counts.append((sum(map(is_number, row.cells)), len(row.cells)))
        enough = [found == width for found, width in counts if found >= numbers]
        total = 0 if enough else sum(found for found, _ in counts)
        return len(enough), sum(enough), total, separator in sample

    return max((each for each in SEPARATORS if each in sample + ","), key=score)


def _is_data(row: Row, dim: int) -> bool:
    cells = row.cells
    # pandas heads an index and unnamed columns so: an empty cell, then 0, 1, …
    numbering = sorted(cells) == sorted(["", *map(str, range(len(cells) - 1))]) and not cells[0]
    if not cells or row.is_comment or (numbering and len(cells) > dim) or are_units(cells):
        return False
    numbers = sum(is_number(cell) or is_missing(cell) for cell in cells)
    if len(cells) < dim:
        return 2 * numbers > len(cells) and any(map(is_number, cells))
    mistyped = len(cells) == dim and re.fullmatch(r"[-+]?[.,]?\d\S*", cells[0])
    return bool(numbers or mistyped)


def _find_header(above: list[Row], separator: str, width: int) -> Row | None:
    """The line with the most names of coordinates, or else the last, if it can head the rows."""
    ranked = []
    # NumPy's header is a comment, with any separator.
    for row, mark in itertools.product(above, dict.fromkeys([separator, *SEPARATORS])):
        with contextlib.suppress(InputError):
            names = next(_split(re.sub(r"^(# |%)[#% ]*|^#(?=[^\W\d])", "", row.text), mark)).cells
            known = known_names(names)
            plain = all(map(_NAME.fullmatch, names))
            fits = len(names) == width or (len(names) > width and separator != " ")
            by_r = row.text.startswith('"') and len(names) == width - 1 > 0  # no row names' name
            heads = (fits and (known or plain)) or (plain and 2 * known >= len(names))
            heads = heads or (row is above[-1] and (fits or by_r))
            if heads and (mark == separator or (plain and len(names) > 1)):
                wordy = not any(map(is_number, " ".join(names).split()))  # unlike "about 90"
                rank = known > 0, fits, not row.is_comment, wordy, row.line, known
                ranked.append((rank, row._replace(cells=names)))
    return max(ranked)[1] if ranked else None


def _require_no_numbering(rows: list[Row], where: str) -> None:
    """Refuse a first row of 0, 1, …, which is how pandas heads unnamed columns."""
    first, *rest = rows
    if not rest or first.cells != [str(k) for k in range(len(first.cells))]:
        return
    if len(first.cells) == 1 and all(re.fullmatch(r"-?\d+\.?\d*", row.text) for row in rest):
        # A program writes all numbers alike, and a 0 that begins a grid belongs to it.
        alike = len({"." in row.text for row in rest}) == 1
        steps = {round(float(row.text) / k, 9) for k, row in enumerate(rest, 1)}
        if not alike or (len(steps) == 1 and len(rest) > 1):
            return
    raise InputError(
        f"{where}, line {first.line}: {first.text[:20]!r} could be column numbers or a point."
        " Delete the line, or write the point with 0.0"
    )


def _join_one_column(rows: list[Row], where: str) -> list[Row]:
    """Under a single name, a comma or a space is part of a number."""
    firsts = [row.cells[0] for row in rows if len(row.cells) == 2]
    if len(firsts) > 2 and firsts in ([str(k + n) for k in range(len(firsts))] for n in (0, 1)):
        raise InputError(
            f"{where}, line {rows[0].line}: the comma or space in {rows[0].text!r} could follow a"
            " row's number or be part of a number. Name both columns, or write a decimal point"
        )
    return [row._replace(cells=[row.text]) if is_number(row.text) else row for row in rows]


def read_body(text: str, dim: int, where: str) -> Body:
    """The parts of a table that has at least `dim` columns of numbers."""
    text = text.translate(_LOOKALIKES)
    separator = _find_separator(text, dim)
    lines = list(_split(text, separator, where))
    first = next((k for k, row in enumerate(lines) if _is_data(row, dim)), None)
    if first is None:
        raise InputError(f"{where} holds no points: no line has {dim} number(s)")
    above = [row for row in lines[:first] if row.cells]
    units = above.pop() if len(above) > 1 and are_units(above[-1].cells) else None
    one_name = dim == 1 and above and not above[-1].is_comment and len(above[-1].cells) == 1
    data = [row for row in lines[first:] if row.cells and not row.is_comment]
    if one_name and all(is_number(row.text) for row in data):
        lines[first:] = _join_one_column(lines[first:], where)
    width = max(len(row.cells) for row in lines[first:] if not (row.cells and row.is_comment))
    header = _find_header(above, separator, width)
    if header is None:
        _require_no_numbering(data, where)
    # What stands between the header and the first number is data, however it looks.
    begin = header.line if header else lines[first].line - 1 if above else 0
    body = [row for row in lines[:first] if row.line > begin and row.text and row is not units]
    body += lines[first:]
    while not body[-1].cells and '"' not in body[-1].text:  # Spreadsheets leave such rows.
        body.pop()
    rows = [row for row in body if row.cells and not row.is_comment]
    starts = [row.line for row in [header, *rows] if row]
    double_spaced = all(later > line + 1 for line, later in itertools.pairwise(starts))
    for row in body:  # In a single column, a blank line is a missing point too.
        if not row.cells and (row.text or (width == 1 and not double_spaced)):
            raise InputError(f"{where}, line {row.line}: the row is empty. Fill it or delete it")
    comments = [row for row in body if row.cells and row.is_comment]
    return Body(separator if width > 1 else "", header, units, rows, comments)
