"""An infinite horizon by least squares: a short sweep, repeated until it leaves the value as it is.

Each sweep over a window of time takes the result of the one before as its terminal function. The
value's shape settles as fast as paths forget where they began. Its level would settle only as fast
as the discount acts, so it is set at once from its rate of change (MacQueen, 1966).
"""

import copy
import dataclasses
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ... import ops
from ...errors import NoFiniteAnswer
from ...networks.swept.slices import Fit, Slices
from ...problems.starts import Start
from ...tuning.pilot import run_pilot, study
from ..outcome import Outcome, Task
from .passes import Passes

_STEPS, _FIRST_STEPS = 12, 12  # of a window, at most; and of a lifetime, at least
_GENTLE = 0.4  # see `Outcome.stiffness`
_FRESH = 3  # One path in so many sets out from the problem's start.
_USUAL, _MOST_WINDOWS = 3, 12  # in one pass
_SETTLED = 1e-3  # of v: what further windows would still change
_GROWING = 4  # windows in a row that each add more than the one before, which shows no end


@dataclass
class _Pool(Start):
    """The start, mixed with points that earlier paths reached. A fit must hold at both."""

    start: Start
    reached: Tensor

    def draw(self, rows: int, total: int, key: ops.Key) -> Tensor:
        numbers = key.first_path + torch.arange(rows, device=self.reached.device)
        fresh = (numbers % _FRESH == 0)[:, None]
        return torch.where(
            fresh, self.start.draw(rows, total, key), self.reached[numbers % len(self.reached)]
        )


@dataclass
class _Ending:
    """A fit, in the terminal function's place."""

    fit: Fit
    convert = None

    def __call__(self, x: Tensor) -> Tensor:
        return self.fit.value(x)


class Windows:
    """Like `Passes`, where `steps` are those of a mean lifetime."""

    def __init__(self, task: Task) -> None:
        self.equation, traits = task.equation, task.pilot.traits
        self.steps = max(_FIRST_STEPS, math.ceil(2 * traits.stiffness))
        self._window = window = copy.copy(self.equation)
        window.timed, window.lasting, window.horizon = True, False, self._length()
        pilot = study(run_pilot(window, task.seed))
        self._passes = Passes(dataclasses.replace(task, equation=window, pilot=pilot))
        self.steps = math.ceil(self.steps * max(1.0, self._passes.steps / _STEPS / 2))
        self.paths, self.fewest_paths = max(self._passes.paths, 1024), 0
        self._last: Tensor | None = None  # the value at the starts
        edge = self.equation.edge  # Otherwise, a constant added to v only fades.
        self._shifts = self.equation.exercise is None and not (edge is not None and edge.absorbs)

    def _length(self) -> float:
        return self.equation.horizon * _STEPS / self.steps

    def _inner(self) -> Passes:
        self._window.horizon, self._passes.steps, self._passes.paths = (
            self._length(),
            _STEPS,
            self.paths,
        )
        return self._passes

    @property
    def fits(self) -> bool:
        return self._inner().fits

    @property
    def work(self) -> float:
        return _USUAL * self._inner().work

    def thinned(self) -> bool:
        enough, self.paths = self._inner().thinned(), self._passes.paths
        return enough

    def __iter__(self) -> "Windows":
        return self

    def _went_on(self, found: Slices) -> None:
        """Make the window's result the next one's end."""
        fit, x = found.fits[0], self._passes.visited
        change = float((fit.value(x) - self._window.terminal(x)).mean())
        if self._shifts and not len(fit.sign):
            fit.level += change / math.expm1(self._window.horizon / self.equation.horizon)
        self._window.terminal = _Ending(fit)  # type: ignore[assignment]
        self._window.start = _Pool(self.equation.start, x)

    def __next__(self) -> Outcome:
        work, changes, starts = 0.0, [math.inf], self._passes.task.starts
        for _ in range(_MOST_WINDOWS):
            outcome = next(self._inner())
            work += outcome.work
            if outcome.build is None:
                return Outcome(work)
            found = outcome.build().value
            assert isinstance(found, Slices)
            self._went_on(found)
            values, before = found.fits[0].value(starts), self._last
            self._last, size = values, float(values.abs().mean())
            if (finer := outcome.stiffness / _GENTLE) > 1.5:
                self.steps, changes = math.ceil(self.steps * min(finer, 8)), [math.inf]
                continue
            changes.append(math.inf if before is None else float((values - before).abs().mean()))
            recent = changes[-_GROWING:]
            if len(changes) > _GROWING and recent == sorted(recent) and recent[-1] > size / 20:
                raise NoFiniteAnswer()
            ratio = changes[-1] / changes[-2] if changes[-2] < math.inf else 0.5
            within_noise = changes[-1] < 2 * outcome.error or (
                ratio > 1 and changes[-1] < size / 100
            )
            if not outcome.strayed and (
                within_noise or changes[-1] * ratio < _SETTLED * size * (1 - ratio)
            ):
                break
        settled = {
            "work": work,
            "steps": self.steps,
            "size": size,
            "strayed": False,
            "stiffness": 0.0,
        }
        return dataclasses.replace(outcome, **settled)  # type: ignore[arg-type]
