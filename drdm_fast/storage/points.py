"""Reads points from .npy, or from CSV as spreadsheets and people save it."""

import io
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..limits import MOST_ARRAY_BYTES, MOST_TEXT_BYTES
from ..tables.cells import decimal_mark, is_number, to_number
from ..tables.columns import find_layout
from ..tables.rows import SEPARATORS, Body, Row, read_body
from .files import read_bytes, read_text

_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt):?", re.IGNORECASE)
_LISTED = 6  # names of columns in a table's description


class Table(NamedTuple):
    points: np.ndarray  # (n, dim), float64
    times: np.ndarray | None = None
    carried: tuple[tuple[str, list[str]], ...] = ()  # other columns, by name
    description: str = ""  # how the file was read, in a line


def read_table(path: Path, dim: int) -> Table:
    is_array = path.suffix.lower() == ".npy"
    data = read_bytes(path, MOST_ARRAY_BYTES if is_array else MOST_TEXT_BYTES)
    if data.startswith(b"PK\x03\x04"):
        raise InputError(f"{path} is a workbook or an archive: save the points as CSV or .npy")
    if data.startswith(b"\x93NUMPY") or is_array:
        points = _read_npy(data, path, dim)
        return Table(points, description=f"read {len(points)} row(s) of {path}: a NumPy array")
    return _read_csv(read_text(path), str(path), dim)


def _read_npy(data: bytes, path: Path, dim: int) -> np.ndarray:
    try:
        array = np.load(io.BytesIO(data), allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise InputError(f"{path} is not a whole .npy file of numbers") from error
    points = array.reshape(-1, dim) if array.ndim == 1 and dim in (1, array.size) else array
    if array.dtype.kind not in "iuf" or points.shape[1:] != (dim,) or not len(points):
        raise InputError(
            f"{path} holds {array.dtype} of shape {array.shape}; expected real (n, {dim})"
        )
    for row in np.flatnonzero(~np.isfinite(points).all(1))[:1]:
        raise InputError(f"{path}, row {row + 1}: a value is not finite")
    return points.astype(np.float64)


def _column_names(body: Body, dim: int, where: str) -> list[str]:
    """Rows may end early only where cells are marked off, and never go on past the header."""
    names = body.header.cells if body.header else []
    widest = max(len(row.cells) for row in body.rows)
    if 0 < len(names) == widest - 1 and all(row.text.startswith('"') for row in body.rows):
        names = ["", *names]  # R heads every column but its quoted row names.
    width = len(names) or max(dim, len(body.rows[0].cells))
    for row in body.rows:
        short = len(row.cells) < (width if body.separator == " " else min(width, dim))
        marked = body.separator != " " and row.text.endswith(body.separator or "\n")
        long = len(row.cells) > width and (names or width == dim)
        if long or (short and not marked and not _TOTAL.fullmatch(row.text)):
            expected = f"the header has {width}" if names else f"the solution has dim = {dim}"
            raise InputError(f"{where}, line {row.line}: {len(row.cells)} columns, but {expected}")
    return names


def _read_numbers(
    rows: list[Row], columns: list[int], separator: str, where: str
) -> tuple[np.ndarray, str]:
    """The numbers in these columns, and their decimal mark."""
    cells = {row.cell(k): (row.line, k) for row in reversed(rows) for k in reversed(columns)}
    for cell, (line, k) in sorted(cells.items(), key=lambda item: item[1]):
        if not is_number(cell) or cell[-1].isalpha():
            cause = f"{cell[:40]!r} is not a finite number" if cell else "the cell is empty"
            may_be_unit = cell and line == rows[0].line and not any(map(is_number, rows[0].cells))
            hint = ". If this is a row of units, put each in brackets" if may_be_unit else ""
            raise InputError(f"{where}, line {line}, column {k + 1}: {cause}{hint}")
    mark = decimal_mark({cell: line for cell, (line, _) in cells.items()}, separator, where)
    return np.array([[to_number(row.cell(k), mark) for k in columns] for row in rows]), mark


def _ends_with_totals(body: Body, columns: list[int], where: str) -> bool:
    """Whether the last row is labelled so, and each of its numbers is the sum of its column."""
    last = body.rows[-1]
    if len(body.rows) < 2 or not any(map(_TOTAL.fullmatch, last.cells)):
        return False
    summed = [k for k in columns if is_number(last.cell(k))]
    values = _read_numbers(body.rows, summed, body.separator, where)[0]
    return bool(np.allclose(values[-1], values[:-1].sum(0), rtol=1e-3))


def _read_csv(text: str, where: str, dim: int) -> Table:
    body = read_body(text, dim, where)
    names = _column_names(body, dim, where)
    line = f"{where}, line {(body.header or body.rows[0]).line}"
    layout = find_layout(names, [row.cells for row in body.rows], dim, line)
    columns = layout.coordinates + layout.time
    for comment in body.comments if 0 in layout.carried else ():
        if all(is_number(comment.cell(k)) for k in columns):
            raise InputError(
                f"{where}, line {comment.line}: this could be a comment, or a row whose label"
                " begins with #. Delete it, or put the label in quotes"
            )
    totals = body.rows.pop() if _ends_with_totals(body, layout.coordinates, where) else None
    values, mark = _read_numbers(body.rows, columns, body.separator, where)
    labels = dict(enumerate(name or "index" for name in names))

    def describe(columns: list[int]) -> str:
        shown = [labels.get(k, str(k + 1)) for k in columns]
        return ", ".join(shown if len(shown) <= _LISTED else [*shown[:3], "...", shown[-1]])

    notes = [
        f"separated by {SEPARATORS[body.separator]}" if body.separator else "no separator",
        mark == "," and "decimal commas",
        f"x from column(s) {describe(layout.coordinates)}",
        layout.time and f"t from column {describe(layout.time)}",
        layout.carried and f"carried: {describe(layout.carried)}",
        body.comments and f"{len(body.comments)} comment(s) among the rows",
        body.units and f"the units in line {body.units.line} left out",
        totals and f"the totals in line {totals.line} left out",
    ]
    carried = tuple(
        (labels.get(k, f"column_{k + 1}"), [row.cell(k) for row in body.rows])
        for k in layout.carried
    )
    description = (
        f"read {len(values)} row(s) of {where}: {'; '.join(map(str, filter(None, notes)))}"
    )
    return Table(values[:, :dim], values[:, dim] if layout.time else None, carried, description)
