"""Reads points from .npy, or from CSV as spreadsheets and people save it."""

import io
import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from .files import decode, read_bytes
from .tables.cells import decimal_mark, is_number, number
from .tables.columns import Layout, find_layout
from .tables.outline import Outline, outline
from .tables.records import SEPARATORS, Record

_TOTAL = re.compile(r"(grand )?(total|sum)", re.IGNORECASE)
_LISTED = 6  # names of columns in a table's description


class Table(NamedTuple):
    points: np.ndarray  # (n, dim), float64
    times: np.ndarray | None = None
    carried: tuple[tuple[str, list[str]], ...] = ()  # other columns, by name
    description: str = ""  # how the file was read, in a line


def read_table(path: Path, dim: int) -> Table:
    data = read_bytes(path)
    if data.startswith(b"PK\x03\x04"):
        raise InputError(f"{path} is a workbook or an archive: save the points as CSV or .npy")
    if data.startswith(b"\x93NUMPY") or path.suffix.lower() == ".npy":
        points = _read_npy(data, path, dim)
        return Table(points, description=f"read {len(points)} row(s) of {path}: a NumPy array")
    return _read_text(decode(data, path), str(path), dim)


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


def _names(found: Outline) -> list[str]:
    names = found.header.cells if found.header else []
    # R heads every column but its quoted row names.
    labelled = all(row.text.startswith('"') for row in found.rows)
    shorter = 0 < len(names) == max(len(row.cells) for row in found.rows) - 1
    return [""] * (labelled and shorter) + names


def _require_width(found: Outline, names: list[str], dim: int, where: str) -> None:
    """Rows may end early only where cells are marked off, and never go on past the header."""
    width = len(names) or max(dim, len(found.rows[0].cells))
    for row in found.rows:
        short = len(row.cells) < (width if found.separator == " " else min(width, dim))
        marked = found.separator != " " and row.text.endswith(found.separator or "\n")
        if (short and not marked) or (len(row.cells) > width and (names or width == dim)):
            expected = f"the header has {width}" if names else f"the solution has dim = {dim}"
            raise InputError(f"{where}, line {row.line}: {len(row.cells)} columns, but {expected}")


def _cell(row: Record, column: int) -> str:
    return row.cells[column] if column < len(row.cells) else ""


def _value(row: Record, column: int, where: str) -> float:
    cell = _cell(row, column)
    if is_number(cell) and math.isfinite(value := number(cell)):
        return value
    cause = f"{cell[:40]!r} is not a finite number" if cell else "the cell is empty"
    raise InputError(f"{where}, line {row.line}, column {column + 1}: {cause}")


def _description(found: Outline, names: list[str], layout: Layout, mark: str, where: str) -> str:
    def listed(columns: list[int]) -> str:
        shown = [names[k] if k < len(names) and names[k] else str(k + 1) for k in columns]
        return ", ".join(shown if len(shown) <= _LISTED else [*shown[:3], "...", shown[-1]])

    parts = [
        f"separated by {SEPARATORS[found.separator]}" if found.separator else "no separator",
        "decimal commas" * (mark == ","),
        f"x from column(s) {listed(layout.coordinates)}",
        "" if layout.time is None else f"t from column {listed([layout.time])}",
        f"carried: {listed([*layout.carried])}" * bool(layout.carried),
        f"{len(found.comments)} comment(s) among the rows" * bool(found.comments),
        f"{found.empty} empty row(s) at the end left out" * bool(found.empty),
    ]
    return f"read {len(found.rows)} row(s) of {where}: {'; '.join(filter(None, parts))}"


def _read_text(text: str, where: str, dim: int) -> Table:
    found = outline(text, dim, where)
    names = _names(found)
    rows = found.rows
    _require_width(found, names, dim, where)
    line = f"{where}, line {(found.header or rows[0]).line}"
    layout = find_layout(names, [row.cells for row in rows], dim, line)
    columns = layout.coordinates + ([] if layout.time is None else [layout.time])
    for comment in found.comments if 0 in layout.carried else ():
        if all(is_number(_cell(comment, k)) for k in columns):
            raise InputError(
                f"{where}, line {comment.line}: this could be a comment, or a row whose label"
                " begins with #. Delete it, or put the label in quotes"
            )
    values = np.array([[_value(row, k, where) for k in columns] for row in rows])
    summed = any(_TOTAL.match(_cell(rows[-1], k)) for k in layout.carried)
    if summed and len(rows) > 1 and np.allclose(values[-1, :dim], values[:-1, :dim].sum(0), 1e-3):
        raise InputError(f"{where}, line {rows[-1].line}: this is a row of sums. Delete it")
    cells = ((row.line, row.cells[k]) for row in rows for k in columns)
    mark = decimal_mark(cells, found.separator, where)
    carried = tuple(
        (
            (names[k] or "index") if k < len(names) else f"column_{k + 1}",
            [_cell(row, k) for row in rows],
        )
        for k in layout.carried
    )
    times = None if layout.time is None else values[:, dim]
    return Table(values[:, :dim], times, carried, _description(found, names, layout, mark, where))
