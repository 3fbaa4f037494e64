"""Reads points from .npy, or from CSV as spreadsheets and people save it."""

import csv
import io
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from .columns import find_layout
from .files import decode, read_bytes

_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_COMMENT = re.compile(r"\s*#(?![A-Z/0]+[!?]|N/?[AV]\b|#+\s*[,;\t])")  # not #DIV/0!, #N/A or ####
_SPACES = str.maketrans({"\u2212": "-", "\xa0": " ", "\u202f": " ", "\u200b": None, "\ufeff": None})


class Table(NamedTuple):
    points: np.ndarray  # (n, dim), float64
    times: np.ndarray | None = None
    carried: tuple[tuple[str, list[str]], ...] = ()  # other columns, by name


def read_table(path: Path, dim: int) -> Table:
    data = read_bytes(path)
    if data.startswith(b"PK"):
        raise InputError(f"{path} is a workbook or an archive: save the points as CSV or .npy")
    if data.startswith(b"\x93NUMPY") or path.suffix.lower() == ".npy":
        return Table(_read_npy(data, path, dim))
    return _read_table(decode(data, path), path, dim)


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


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " " or '"' not in line:
        parts = line.split(None if delimiter == " " else delimiter)
    else:
        try:
            parts = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:  # A long line under the wrong delimiter exceeds the limit on one cell.
            parts = [line]
    cells = [part.strip() for part in parts]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _number(cell: str) -> float | None:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return None


def _delimiter(lines: list[str]) -> str:
    """The first candidate that splits a late line into numbers, which a title cannot sway."""
    for line in lines[:-4:-1]:
        for delimiter in "\t;|, ":
            cells = _cells(line, delimiter)
            splits = len(cells) > 1 or line.rstrip(" ").endswith(delimiter) or line.startswith('"')
            if splits and sum(_number(cell) is not None for cell in cells) * 2 > len(cells):
                return delimiter
    return next((delimiter for delimiter in "\t;|" if delimiter in lines[-1]), ",")


def _read_table(text: str, path: Path, dim: int) -> Table:
    numbered = enumerate(text.translate(_SPACES).split("\n"), 1)
    lines = {n: line for n, line in numbered if line.strip(' \t,;|"') and not _COMMENT.match(line)}
    if not lines:
        raise InputError(f"{path} holds no points")
    delimiter = _delimiter(list(lines.values()))
    if (
        dim == 1
        and delimiter == ","
        and re.fullmatch(r"[^,\d][^,]*", next(iter(lines.values())).lstrip("+-. "))
    ):
        delimiter = ";"  # One column with a name: a comma can only be a decimal one.
    rows = {n: _cells(line, delimiter) for n, line in lines.items()}
    header, where = [], str(path)
    for n, cells in list(rows.items()):  # titles and the header
        numbers = sum(_number(cell) is not None for cell in cells)
        indexed = not cells[0] and cells[1:] == [str(k) for k in range(len(cells) - 1)]  # by pandas
        indexed &= len(cells) > dim
        if numbers and (len(cells) >= dim or numbers * 2 > len(cells)) and not indexed:
            break
        if len(cells) == dim and re.match(r"[-+]?[.,]?\d", cells[0]):
            break  # a mistyped number, not a name
        header, where = rows.pop(n), f"{path}, line {n}"
    if not rows:
        raise InputError(f"{path} holds no points: no line up to line {max(lines)} has numbers")
    layout = find_layout(
        header, [*rows.values()], dim, where, lambda cell: _number(cell) is not None
    )
    timed = layout is not None and layout.time is not None
    carried: list[tuple[str, list[str]]] = []
    columns = list(range(max(map(len, rows.values()))))
    if layout is not None:
        columns = layout.coordinates + ([] if layout.time is None else [layout.time])
        padded = {
            n: cells + [""] * (len(header) + len(columns) + len(layout.carried))
            for n, cells in rows.items()
        }
        for k in layout.carried:
            name = header[k] if k < len(header) else f"column_{k + 1}"
            carried.append((name or "index", [cells[k] for cells in padded.values()]))
        rows = {n: [cells[k] for k in columns] for n, cells in padded.items()}
    values = np.array(
        [_row(cells, columns, dim + timed, f"{path}, line {n}") for n, cells in rows.items()]
    )
    _refuse_ambiguity(rows, values, delimiter, path, has_header=len(rows) < len(lines))
    return Table(values[:, :dim], values[:, dim] if timed else None, tuple(carried))


def _row(cells: list[str], columns: list[int], dim: int, where: str) -> list[float | None]:
    values = [_number(cell) for cell in cells]
    for column, cell, value in zip(columns, cells, values, strict=False):
        if value is None or not abs(value) < float("inf"):
            cause = f"{cell[:40]!r} is not a finite number" if cell else "the cell is empty"
            raise InputError(f"{where}, column {column + 1}: {cause}")
    if len(values) != dim:
        raise InputError(
            f"{where}: {len(values)} columns, but the solution has dim = {dim}. If some are not"
            " coordinates, name those that are x1, x2, ..."
        )
    return values


def _refuse_ambiguity(
    rows: dict[int, list[str]], points: np.ndarray, delimiter: str, path: Path, has_header: bool
) -> None:
    first, cells = next(iter(rows.items()))
    counting = len(cells) > 1 and cells == [str(k) for k in range(len(cells))]
    if counting and not has_header and (points % 1).any():
        raise InputError(
            f"{path}, line {first}: 0, 1, ... could be column numbers or a point."
            " Delete the line, or write the point as 0.0, 1.0, ..."
        )
    commas = [(n, cell) for n, cells in rows.items() for cell in cells if "," in cell]
    dots = any("." in cell for cells in rows.values() for cell in cells)
    grouped = delimiter != ";" and all(_THOUSANDS.fullmatch(cell) for _, cell in commas)
    if commas and (dots or grouped):
        raise InputError(
            f"{path}, line {commas[0][0]}: the comma in {commas[0][1]!r} could mark decimals or"
            " thousands. Save the file with one decimal mark and no thousands separators"
        )
