"""Reads a pandas DataFrame of points by its column names, as a file's are read."""

from typing import Any, NamedTuple

from .columns import find_layout

_SHOWN_ROWS = 8  # that tell a column of numbers from one of text


class Columns(NamedTuple):
    points: Any  # (n, dim)
    times: Any = None  # (n,), if a column gives them


def is_frame(value: Any) -> bool:
    """Whether it is a DataFrame, or one row of one. Asking must not import pandas."""
    named_row = hasattr(value, "to_frame") and all(isinstance(n, str) for n in value.index[:1])
    return hasattr(value, "iloc") and (value.ndim == 2 or named_row)


def read_frame(name: str, frame: Any, dim: int) -> Columns:
    frame = frame if frame.ndim == 2 else frame.to_frame().T
    header = [str(column) for column in frame.columns]
    rows = [[str(cell) for cell in row] for row in frame.iloc[:_SHOWN_ROWS].to_numpy(object)]
    layout = find_layout(header, rows or [["0"] * len(header)], dim, f"the columns of {name}")
    points = frame.iloc[:, layout.coordinates].infer_objects().to_numpy()
    times = frame.iloc[:, layout.time[0]].infer_objects().to_numpy() if layout.time else None
    return Columns(points, times)
