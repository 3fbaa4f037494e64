"""Holds a solve to its `max_seconds`, in whatever phase it is.

Solvers plan their work to end within a share of that time, which leaves the rest for the checks.
Every loop over time steps also calls `check`, which ends a phase that has overrun.
"""

import contextlib
import contextvars
import math
import time
from collections.abc import Iterator

_SOLVING = 0.85  # the share of the time in which solvers plan to end
# A phase is ended once it has overrun by the larger of these: seconds, and a share of the time.
_GRACE_SECONDS = 0.75
_GRACE_SHARE = 0.2

_planned = contextvars.ContextVar("drdm_planned_end", default=math.inf)
_latest = contextvars.ContextVar("drdm_latest_end", default=math.inf)


class OutOfTime(Exception):
    """The phase that is under way must end."""


@contextlib.contextmanager
def _ending(variable: contextvars.ContextVar[float], end: float) -> Iterator[None]:
    token = variable.set(end)
    try:
        yield
    finally:
        variable.reset(token)


@contextlib.contextmanager
def limited(seconds: float) -> Iterator[None]:
    """Start the clock. With 0 seconds there is no limit."""
    now = time.perf_counter()
    seconds = seconds or math.inf
    grace = max(_GRACE_SECONDS, _GRACE_SHARE * seconds)
    with _ending(_planned, now + _SOLVING * seconds), _ending(_latest, now + seconds + grace):
        yield


def uninterrupted() -> contextlib.AbstractContextManager[None]:
    """For work that ends by itself once there is no time `left`."""
    return _ending(_latest, math.inf)


def left() -> float:
    """The seconds that solvers may still plan with."""
    return _planned.get() - time.perf_counter()


def check() -> None:
    if time.perf_counter() > _latest.get():
        raise OutOfTime
