"""Writing a file whole or not at all, and reading text however it was saved."""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

from ..errors import InputError
from ..limits import MOST_TEXT_BYTES, require_at_most


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields the path to write to. After a crash or a full disk, `path` holds its old content or
    its new one."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        partial.unlink(missing_ok=True)  # It might be a link to a file that is not ours.
        partial.touch(exist_ok=False)
        mode = partial.stat().st_mode
        yield partial
        partial.chmod(mode)  # A library may have put a private file of its own there.
        with partial.open("ab") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink(missing_ok=True)


def write_atomically(path: Path, content: bytes | str) -> None:
    with replacing(path) as partial:
        partial.write_bytes(content.encode() if isinstance(content, str) else content)


def read_bytes(path: Path, limit: int = MOST_TEXT_BYTES) -> bytes:
    try:
        require_at_most(f"the size of {path} in bytes", path.stat().st_size, limit, "Split it.")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error


def read_text(path: Path) -> str:
    """With "\\n" line ends. A byte-order mark gives its encoding; else it is UTF-8 or Windows'."""
    from bs4 import UnicodeDammit  # A solve that reads no file need not wait for it.

    text = UnicodeDammit(read_bytes(path), user_encodings=["utf-8", "cp1252"]).unicode_markup or ""
    if "\0" in text:
        raise InputError(
            f"{path} is not text, or is UTF-16 that is cut off or has no byte-order mark. Save it"
            " as UTF-8"
        )
    return re.sub("\r\n?", "\n", text).rstrip("\x1a")
