"""Splits text into rows of cells with Python's CSV parser, and finds the separator to use."""

import contextlib
import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

from ...errors import InputError
from .cells import is_missing, is_number

SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_SAMPLE_ROWS, _SAMPLE_CHARACTERS = 100, 2**20  # from the top, which decide the separator
_LOOKALIKES = str.maketrans(
    {"\u2212": "-", "\xa0": " ", "\u202f": " ", "\u200b": None, "\ufeff": None}
)


class Record(NamedTuple):
    line: int  # on which it begins
    text: str  # as it stands in the file
    cells: list[str]  # without spaces around them, and without empty ones at the end

    @property
    def is_comment(self) -> bool:
        """It begins with #, but not as a spreadsheet's error or a label such as #2 does."""
        if not self.text.startswith("#") or (is_missing(self.cells[0]) and self.text[:2] != "# "):
            return self.text == "#"
        spaced = re.match(r"#+\s", self.text) is not None
        return spaced or not (self.text[1].isdigit() or any(map(is_number, self.cells)))


def split(text: str, separator: str, where: str = "") -> Iterator[Record]:
    """Blank lines are records too, with no text."""
    lines = text.translate(_LOOKALIKES).removesuffix("\n").split("\n")
    if separator == " ":
        lines = [line.replace("\t", " ") for line in lines]
    lines = [line.strip(" ") + "\n" for line in lines]
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    first = 0
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            source = "".join(lines[first : reader.line_num])
            if reader.line_num > first + 1 or source.count('"') % 2:
                next(csv.reader([source], reader.dialect, strict=True))  # A quote may eat rows.
            while cells and not cells[-1]:
                cells.pop()
            yield Record(first + 1, source[:-1], cells)
            first = reader.line_num
    except csv.Error as error:
        raise InputError(f"{where}, line {first + 1}: a quote is not closed ({error})") from error


def find_separator(text: str, numbers: int) -> str:
    """The one that gives the most rows with at least so many numbers.

    Ties go to the one that leaves less text, and then to the first of `SEPARATORS`.
    """

    def score(separator: str) -> tuple[int, int, int]:
        enough = pure = total = size = 0
        with contextlib.suppress(InputError):
            for record in split(text, separator) if separator in text + "," else ():
                if record.text.startswith("# ") or separator not in record.text + ",":
                    continue
                found = sum(map(is_number, record.cells))
                size = size + len(record.text)
                enough += found >= numbers
                pure += found == len(record.cells) >= numbers
                total += found
                if enough >= _SAMPLE_ROWS or (total and size > _SAMPLE_CHARACTERS):
                    break
        return enough, pure, 0 if enough else total

    return max(SEPARATORS, key=lambda separator: (*score(separator), separator in text))
