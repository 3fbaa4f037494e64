"""An infinite horizon by least squares: a short sweep, repeated until it leaves the value as it is.

Each sweep over a window of time takes the result of the one before as its terminal function. The
value's shape settles as fast as paths forget where they began. Its level would settle only as fast
as the discount acts, so it is set at once from its rate of change (MacQueen, 1966). A shape that
keeps changing in one way is extrapolated likewise (Aitken's process).
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ... import ops
from ...errors import NoFiniteAnswer
from ...problems.starts import Start
from ...survey.pilot import run_pilot
from ...survey.study import study
from ..base import Task
from ..sweep.outcome import Outcome
from .fits import Fit, Slices
from .passes import Passes

_STEPS = 12  # of a window
_FIRST_STEPS = 12  # the fewest for a mean lifetime, which is the time in which the discount acts
_EXERCISE_STEPS = 48  # the same with early exercise
_PER_TURN = 3  # steps for the time in which the drift changes by its own size
_ALIGNED = 0.95  # Two successive changes are extrapolated if their cosine is above this,
_SLOWEST = 0.95  # and their ratio below this.
_FASTEST = 0.6  # A change that falls to less than this of the one before may be luck.
# Steps are shortened until a control corrects at most this share of a deviation in one.
_GENTLE = 0.4
_FRESH = 5  # One path in so many sets out from the problem's start.
_USUAL = 5  # windows in one pass, for predicting its work
_MOST_WINDOWS = 24  # in one pass
_SETTLED = 1e-3  # A pass ends once further windows would change v by less than this share.
_GROWING = 4  # windows in a row that each add more than the one before, which shows no end


@dataclass
class _Pool(Start):
    """The start, mixed with the points at which the last window's paths ended.

    Each window evaluates the fit of the one before at the ends of its own paths. This start puts a
    fit's data there too. A fit made elsewhere would be extrapolated, and its errors could grow from
    window to window.
    """

    start: Start
    reached: Tensor

    def draw(self, rows: int, total: int, key: ops.Key) -> Tensor:
        numbers = key.first_path + torch.arange(rows, device=self.reached.device)
        order = torch.randperm(len(self.reached), generator=key.generator()).to(numbers.device)
        fresh = (numbers % _FRESH == 0)[:, None]
        earlier = self.reached[order[numbers % len(order)]]
        return torch.where(fresh, self.start.draw(rows, total, key), earlier)


@dataclass
class _Ending:
    """fit + further·(fit − earlier), in the terminal function's place."""

    fit: Fit
    earlier: Callable[[Tensor], Tensor] | None = None
    further: float = 0.0
    convert = None

    def __call__(self, x: Tensor) -> Tensor:
        value = self.fit.value(x)
        return value if self.earlier is None else value.lerp(self.earlier(x), -self.further)


class Windows:
    """An endless iterator like `Passes`, for an infinite horizon. Each of its outcomes takes
    several windows. `steps` is the number of time steps in a path's mean lifetime."""

    def __init__(self, task: Task) -> None:
        self.equation = task.equation
        traits = task.pilot.traits
        least = _FIRST_STEPS if self.equation.exercise is None else _EXERCISE_STEPS
        self.steps = max(least, math.ceil(_PER_TURN * traits.stiffness))
        pilot = study(run_pilot(self.equation.window(self._length()), task.config.seed))
        self._passes = Passes(dataclasses.replace(task, pilot=pilot))
        if self.equation.edge is not None:
            self.steps = math.ceil(self.steps * max(1.0, self._passes.steps / _STEPS))
        self.paths = max(self._passes.paths, 1024)
        self.fewest_paths = 0
        self._fits: list[Fit] = []  # of the last windows, since the last extrapolation
        self._last: Tensor | None = None  # the value at the starts
        edge = self.equation.edge  # Otherwise, a constant added to v only fades.
        self._shifts = self.equation.exercise is None and not (edge is not None and edge.absorbs)

    def _length(self) -> float:
        return self.equation.horizon * _STEPS / self.steps

    def _inner(self) -> Passes:
        self._passes.change_equation(horizon=self._length())
        self._passes.steps = _STEPS
        self._passes.paths = self.paths
        return self._passes

    @property
    def fits(self) -> bool:
        return self._inner().fits

    @property
    def work(self) -> float:
        return _USUAL * self._inner().work

    def thin_out(self) -> bool:
        enough = self._inner().thin_out()
        self.paths = self._passes.paths
        return enough

    def __iter__(self) -> "Windows":
        return self

    def _continue_from(self, slices: Slices) -> None:
        """Make a window's value at t = 0 the terminal function of the next window."""
        fit = slices.fits[0]
        x = self._passes.reached
        ending = _Ending(slices.fits[0])
        self._fits = [*self._fits[-2:], fit]
        if len(self._fits) == 3:
            changes = torch.cat([each.value(x) for each in self._fits], 1).double().diff(dim=1)
            first, second = (changes - changes.mean(0) * self._shifts).T
            ratio = float(first @ second / first.square().sum())
            if torch.cosine_similarity(first, second, 0) > _ALIGNED and ratio < _SLOWEST:
                ending = _Ending(fit, self._fits[1].value, ratio / (1 - ratio))
                self._fits = []
        if self._shifts and not len(fit.sign):
            window = self._passes.task.equation
            change = float((fit.value(x) - window.terminal(x)).mean())
            fit.level += change / math.expm1(window.horizon / self.equation.horizon)
        self._passes.change_equation(terminal=ending, start=_Pool(self.equation.start, x))

    def __next__(self) -> Outcome:
        work = 0.0
        changes = [math.inf]
        starts = self._passes.task.starts
        for _ in range(_MOST_WINDOWS):
            outcome = next(self._inner())
            work += outcome.work
            if outcome.build is None:
                return Outcome(work)
            slices = outcome.build().value
            assert isinstance(slices, Slices)
            self._continue_from(slices)
            values = slices.fits[0].value(starts)
            before = self._last
            self._last = values
            size = float(values.abs().mean())
            if (finer := outcome.stiffness / _GENTLE) > 1.5:
                self.steps = math.ceil(self.steps * min(finer, 8))
                changes = [math.inf]
                continue
            changes.append(math.inf if before is None else float((values - before).abs().mean()))
            recent = changes[-_GROWING:]
            if len(changes) > _GROWING and recent == sorted(recent) and recent[-1] > size / 20:
                raise NoFiniteAnswer()
            ratio = max(changes[-1] / changes[-2], _FASTEST) if changes[-2] else 0.0
            within_noise = changes[-1] < 2 * outcome.error or (
                ratio > 1 and changes[-1] < size / 100
            )
            if not outcome.strayed and (
                within_noise or changes[-1] * ratio < _SETTLED * size * (1 - ratio)
            ):
                break
        return dataclasses.replace(
            outcome, work=work, steps=self.steps, size=size, strayed=False, stiffness=0.0
        )
