"""A progress bar on a terminal or in a notebook, and plain lines anywhere else."""

import contextlib
import contextvars
import sys
import time
from collections.abc import Iterator
from typing import Any

from tqdm import tqdm

_QUIET_SECONDS = 2.0  # A side task that ends sooner is not worth a line.
_shown = contextvars.ContextVar("drdm_progress", default=False)


def _can_redraw() -> bool:
    return sys.stderr.isatty() or "ipykernel" in sys.modules


class Progress:
    def __init__(self, shown: bool) -> None:
        self.shown = shown
        self._bar: Any = None
        self._tenth = 0

    def say(self, message: str) -> None:
        if self.shown:
            tqdm.write(message, file=sys.stderr)

    def update(self, label: str, done: int, total: int, status: str = "") -> None:
        if not self.shown:
            return
        if _can_redraw():
            if self._bar is None:
                shape = "{desc} {percentage:3.0f}%|{bar}| {n}/{total}{postfix}"
                self._bar = tqdm(desc=label, total=total, bar_format=shape)
            self._bar.total = total
            self._bar.n = done
            self._bar.set_postfix_str(status)
        elif self._tenth != 10 * done // total:
            self._tenth = 10 * done // total
            self.say(f"{label} {done}/{total}" + (status and f": {status}"))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None
        self._tenth = 0


@contextlib.contextmanager
def showing_tasks(shown: bool) -> Iterator[None]:
    token = _shown.set(shown)
    try:
        yield
    finally:
        _shown.reset(token)


def task(label: str, items: range) -> Iterator[int]:
    """The items. Inside `showing_tasks`, progress appears once they have taken a while."""
    progress = Progress(_shown.get())
    began = time.monotonic()
    try:
        for done, item in enumerate(items, 1):
            yield item
            if len(items) > 1 and time.monotonic() - began > _QUIET_SECONDS:
                progress.update(label, done, len(items))
    finally:
        progress.close()
