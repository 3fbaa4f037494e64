"""The sizes past which an input is refused at once. Each lies well above real use."""

from .errors import InputError

MOST_DIMENSIONS = 10**8
MOST_DATES = 20_000  # of events and of exercise, and times at which a coefficient changes abruptly
MOST_MEMBERS = 200  # of a system
MOST_JUMPS = 10**5  # that a path makes on average
MOST_TEXT_BYTES = 2**28  # of a table, a config or a summary
MOST_ARRAY_BYTES = 2**32  # of a .npy file


def require_at_most(what: str, count: float, limit: int, advice: str) -> None:
    if count > limit:
        raise InputError(f"{what} is {count:,.0f}, and the limit is {limit:,}. {advice}")
