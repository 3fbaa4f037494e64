"""Payments, moves of the state and early ends at given times."""

import bisect
import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..errors import InputError
from ..limits import MOST_DATES, require_at_most
from .callbacks import Binder, Callback
from .conditions import Passage
from .conditions.exercise import SAME_TIME
from .domains import Region
from .results import state_shapes
from .validation import constant, require_callable, require_function_or_number

_ROUNDING = 1e-6  # by which a chance may lie outside [0, 1]


@dataclass(frozen=True, eq=False)
class Event:
    """At each of the times, v(t−, x) = pays(t, x) + (1 − ends(t, x))·v(t+, move(t, x)).

    Args:
        times: a number or a list, within [0, horizon]. With nothing else, they mark where a
            coefficient changes, and steps land on them.
        pays: a number or fn(t, x).
        move: fn(t, x), giving the (n, d) state after the event.
        ends: the chance that nothing follows: a number, or fn(t, x) giving a chance or a mask.
    """

    times: Any
    pays: Any = None
    move: Callable[..., Tensor] | None = None
    ends: Any = None

    def __post_init__(self) -> None:
        _require_few(constant("an Event's times", self.times).numel())
        if not len(times := self._times()):
            raise InputError("an Event's times are empty")
        if len(set(times)) < len(times):
            raise InputError("an Event has the same time twice: give two Events if that is meant")
        require_function_or_number("an Event's pays", self.pays)
        require_callable("an Event's move", self.move, optional=True)
        require_function_or_number("an Event's ends", self.ends, least=0, most=1)

    def _times(self) -> list[float]:
        return constant("an Event's times", self.times).flatten().tolist()


def _require_few(count: int) -> None:
    advice = "Give what is paid so often as a source."
    require_at_most("the number of the events' times", count, MOST_DATES, advice)


def listed_events(events: Any, horizon: float) -> list[Event]:
    """A problem's `events`, checked."""
    listed = [] if events is None else [events] if isinstance(events, Event) else events
    if not isinstance(listed, Sequence) or not all(isinstance(each, Event) for each in listed):
        raise InputError("events must be a list of drdm.Event")
    _require_few(len(listed))
    times = {time for event in listed for time in event._times()}
    _require_few(len(times))
    for time in sorted(times):
        if not 0 <= time <= horizon * (1 + SAME_TIME):
            raise InputError(f"the event time {time:g} is outside [0, {horizon:g}]")
    return list(listed)


class Action(NamedTuple):
    """What one event does."""

    pays: Callback | None
    move: Callback | None
    ends: Callback | None

    def __call__(self, t: Tensor, x: Tensor, region: Region | None) -> Passage:
        paid = 0 * t if self.pays is None else self.pays(t, x)
        keep = torch.ones_like(t)
        if self.ends is not None:
            chance = self.ends(t, x)
            for wrong in map(float, chance.detach()[(chance - 0.5).abs() > 0.5 + _ROUNDING][:1]):
                raise InputError(
                    f"{self.ends.name} must be a chance from 0 to 1, but is {wrong:.4g} at t ="
                    f" {float(t[0]):g}"
                )
            keep = 1 - ops.clip(chance, 0, 1)
        if self.move is None:
            return Passage(x, keep, paid)
        y = self.move(t, x) if self.ends is None else torch.where(keep > 0, self.move(t, x), x)
        if region is not None and region.outside(y.detach()).any():
            raise InputError(
                f"{self.move.name} leaves the domain at t = {float(t[0]):g}. Clamp its result, or"
                " end those paths with `ends`"
            )
        return Passage(y if region is None else region.confine(y), keep, paid)


@dataclass(frozen=True, eq=False)
class Date:
    """The events of one time, in their order, each with its own exact time."""

    t: float
    actions: tuple[tuple[float, Action], ...]
    region: Region | None
    dtype: torch.dtype

    @property
    def is_idle(self) -> bool:
        return not any(any(action) for _, action in self.actions)

    def passed(self, x: Tensor) -> Passage:
        """v before the events is paid + keep·v(Passage.x) after them. All three have x's type."""
        y = x.to(self.dtype)
        start = y
        time, action = self.actions[0]
        y, keep, paid = action(y.new_full((len(y), 1), time), y, self.region)
        for time, action in self.actions[1:]:
            y, onward, more = action(torch.full_like(keep, time), y, self.region)
            keep, paid = keep * onward, paid + keep * more
        return Passage(x if y is start else y.to(x.dtype), keep.to(x.dtype), paid.to(x.dtype))


@dataclass
class Closing:
    """The terminal function as it is seen from just before the events at the horizon."""

    date: Date
    terminal: Callback

    @property
    def convert(self) -> Any:
        """As for a `Callback`: not None if a part uses NumPy."""
        parts = [self.terminal, *(part for _, action in self.date.actions for part in action)]
        return next((part.convert for part in parts if part and part.convert), None)

    def __call__(self, x: Tensor) -> Tensor:
        y, keep, paid = self.date.passed(x)
        return paid + keep * self.terminal(y)


class Calendar:
    """A problem's events by their dates. Times within `SAME_TIME` of each other share a date."""

    def __init__(
        self, events: list[Event], horizon: float, region: Region | None, binder: Binder
    ) -> None:
        self.close = SAME_TIME * horizon
        self.horizon = horizon
        self.actions = []
        entries = []
        for number, event in enumerate(events, 1):
            name = "an Event's" if len(events) == 1 else f"event {number}'s"
            pays, move, ends = (
                None if fn is None else binder.data(f"{name} {part}", fn, "tx")
                for part, fn in (("pays", event.pays), ("move", event.move), ("ends", event.ends))
            )
            if move is not None:
                move.results.shapes = state_shapes(binder.like.shape[1])
            self.actions.append(Action(pays, move, ends))
            times = (time - binder.delay for time in event._times())
            entries += [(time, number, self.actions[-1]) for time in times if time >= -self.close]
        groups: list[list[tuple[float, int, Action]]] = []
        for entry in sorted(entries, key=lambda entry: entry[:2]):
            joins = bool(groups) and entry[0] - groups[-1][0][0] <= self.close
            joins |= bool(groups) and groups[-1][0][0] >= horizon - self.close
            groups += [] if joins else [[]]
            groups[-1].append(entry)
        dates = []
        for group in groups:
            # Times that differ by float32's rounding alone keep the order of the list.
            first = group[0][0]
            group.sort(key=lambda entry: (round((entry[0] - first) / (4e-7 * horizon)), entry[1]))
            t = 0.0 if first <= self.close else horizon if first >= horizon - self.close else first
            actions = tuple((time, action) for time, _, action in group)
            dates.append(Date(t, actions, region, binder.like.dtype))
        self._hold(dates)

    def _hold(self, dates: list[Date]) -> None:
        self.dates = dates
        self.times = [date.t for date in dates]
        self.inner = [date for date in dates if 0 < date.t < self.horizon]

    def with_marks(self, times: list[float], dtype: torch.dtype) -> "Calendar":
        """A copy with further dates on which nothing happens, so that steps land on them."""
        idle = Action(None, None, None)
        marks = [Date(t, ((t, idle),), None, dtype) for t in times if self.on(t) is None]
        marked = copy.copy(self)
        marked._hold(sorted(self.dates + marks, key=lambda date: date.t))
        return marked

    def on(self, t: float) -> Date | None:
        first = max(0, bisect.bisect(self.times, t) - 1)
        near = (date for date in self.dates[first : first + 2] if abs(date.t - t) <= self.close)
        return min(near, key=lambda date: abs(date.t - t), default=None)

    def times_by_action(self) -> list[tuple[Action, list[float]]]:
        """Each event that is still to come, with its times."""
        times: dict[int, list[float]] = {id(action): [] for action in self.actions}
        for time, action in (pair for date in self.dates for pair in date.actions):
            times.get(id(action), []).append(time)
        return [(action, times[id(action)]) for action in self.actions if times[id(action)]]

    def samples(self) -> list[tuple[float, Action]]:
        """Each event at its first and its last time."""
        return [
            (t, action) for action, times in self.times_by_action() for t in (times[0], times[-1])
        ]
