"""Finds the times at which a problem's functions change abruptly or fast, and lands steps on them.

The functions are cheap beside a solve, so they are sampled at many thousands of times. No feature
then lies unseen between two steps, and no period can hide by dividing the step.
"""

import dataclasses
import itertools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .. import clock, ops
from ..limits import MOST_DATES, require_at_most
from ..paths.guide import StandIn
from ..problems.conditions.exercise import SAME_TIME
from ..problems.equation import Equation
from ..problems.traits import HUGE, LOW
from ..spreading import GOLDEN
from .pilot import Pilot

_MOST_TIMES = 2**15  # that are sampled
_FEWEST_TIMES = 2**10  # the same in many dimensions; a quarter of it beyond `HUGE`
_COORDINATES = 2**20  # in one call
_POINTS = 6  # at which they are; a third as many above `_FEW_COORDINATES`
_FEW_COORDINATES = 64
_ABRUPT = 8.0  # times the changes before and after it, from which a change is a jump
_SLIGHT_JUMP = 1e-4  # of a function's largest size
_PIECES = 16  # Any solver's checks resolve a function that bends little within T/16.
# A piece is cut in two while a function leaves the line between its ends. That must be by this
# share of its range over the piece and its neighbours, on average or four times as far somewhere,
# and on average by the second share of its mean size overall. It is also cut if that share of its
# whole integral lies off the line.
_BEND = 0.15
_SLIGHT_BEND = 2e-3
_FEWEST_SAMPLES = 6  # in a piece that is still cut


def _functions(equation: Equation, times: Tensor, x: Tensor) -> Tensor:
    """(times, ·): all of the problem's functions of t at the points. Of many coordinates, a random
    combination stands for all."""
    v = StandIn(equation).argument(equation.full(len(x), 0.0), x)
    key = ops.Key(purpose=ops.Purpose.PILOT, iteration=7)
    if equation.control_dim:  # A price that varies in time shows only under some control.
        v = (v + 0.1 * ops.noise(x, v.shape[1], key).abs()).clamp(*equation.bounds)
    dynamics = equation.dynamics
    source = equation.source
    xi = ops.noise(x, dynamics.diffusion.noise_dim, key)
    blend = ops.noise(x[:1], equation.dim, key).T

    def sample(some: Tensor) -> Tensor:
        clock.check()
        t = some.to(x).repeat_interleave(len(x))[:, None]
        y, a, noise = (each.repeat(len(some), 1) for each in (x, v, xi))
        parts = []
        if dynamics.reads_time:
            parts += [dynamics.drift(t, y, a), dynamics.diffusion.times(t, y, a, noise)]
        if source.reads_time:
            parts.append(source(t, y, a, source.forcing(t, y)))
        if source.reads_time and source.needs_gradient:
            parts.append(source.gradient_term(t, y, a, torch.ones_like(y)))
        if equation.edge is not None:
            feet = equation.edge.region.nearest(x).repeat(len(some), 1)
            parts.append(equation.edge.data_at(t, feet))
        if equation.exercise is not None:
            parts.append(equation.exercise.payoff(t, y))
        parts += [part.rate(t, y) for part in (equation.discount, equation.jumps) if part]  # type: ignore[attr-defined]
        columns = [part.expand(len(t), -1) for part in parts if part is not None]
        columns = [column @ blend if column.shape[1] > LOW else column for column in columns]
        return torch.cat(columns, 1).view(len(some), -1).nan_to_num(0, 0, 0)

    return torch.cat([sample(some) for some in times.split(max(1, _COORDINATES // x.numel()))])


def abrupt_places(
    function: Callable[[Tensor], Tensor], grid: Tensor, values: Tensor | None = None
) -> list[float]:
    """Where any column of a function of one number jumps, between the points of the grid. Its
    `values` there may be known already."""
    values = function(grid) if values is None else values
    unit = values.abs().amax(0).clamp(min=1e-30)
    changes = (values.diff(dim=0) / unit).abs()
    beside = torch.nn.functional.pad(changes, (0, 0, 1, 1))
    abrupt = changes > _ABRUPT * (beside[:-2] + beside[2:]) + _SLIGHT_JUMP
    # A pulse on which only one sample lies has two large changes in a row.
    pulse = changes[:-1].minimum(changes[1:]) > _ABRUPT * (beside[:-3] + beside[3:]) + _SLIGHT_JUMP
    abrupt[:-1] |= pulse
    abrupt[1:] |= pulse
    sizes, columns = (changes * abrupt).max(1)
    (cells,) = sizes.nonzero().T
    if not len(cells):
        return []
    rows = torch.arange(len(cells))
    columns = columns[cells]
    low = grid[cells.cpu()]
    high = grid[cells.cpu() + 1]
    before = values[cells, columns]
    after = values[cells + 1, columns]
    for _ in range(14):  # Bisection, down to float32's precision.
        middle = (low + high) / 2
        value = function(middle)[rows, columns]
        passed = ((value - after).abs() < (value - before).abs()).cpu()
        low = torch.where(passed, low, middle)
        high = torch.where(passed, middle, high)
    return high.tolist()


def _bends(
    times: np.ndarray, values: np.ndarray, jumps: list[float], horizon: float
) -> list[float]:
    """The times that cut the pieces between jumps until the (times, ·) values are resolved."""
    slight = _SLIGHT_BEND * np.abs(values).mean(0)
    marks = []

    def is_resolved(first: int, last: int) -> bool:
        if last - first < _FEWEST_SAMPLES:
            return True
        t, f = times[first:last, None], values[first:last]
        misses = np.abs(f - f[0] - (f[-1] - f[0]) * ((t - t[0]) / (t[-1] - t[0])))
        allowed = _BEND * np.ptp(values[max(0, 2 * first - last) : 2 * last - first], axis=0)
        bent = (misses.mean(0) > allowed) | (misses.max(0) > 4 * allowed)
        bent |= misses.mean(0) * (t[-1] - t[0]) > slight * horizon  # such as the flank of a peak
        return not (bent & (misses.mean(0) > slight)).any()

    def cut(begin: float, end: float) -> None:
        first, last = np.searchsorted(times, [begin, end])
        if not is_resolved(int(first), int(last)):
            cuts = np.linspace(begin, end, 3).tolist()
            marks.extend(cuts)
            for half in itertools.pairwise(cuts):
                cut(*half)

    for piece in itertools.pairwise(
        sorted({*np.linspace(0, horizon, _PIECES + 1).tolist(), *jumps})
    ):
        cut(*piece)
    return marks


def _changes(equation: Equation, paths: Tensor) -> tuple[list[float], list[float]]:
    """The times at which its functions jump, and those that resolve their bends. `paths` are a
    pilot's."""
    horizon = equation.horizon
    points = paths[1:].flatten(0, 1)
    order = torch.arange(1, 1 + (_POINTS if equation.dim <= _FEW_COORDINATES else _POINTS // 3))
    x = points[(order * GOLDEN % 1 * len(points)).long()]
    count = max(
        _FEWEST_TIMES // (1 if equation.dim <= HUGE else 4),
        min(_MOST_TIMES, _COORDINATES // x.numel()),
    )
    numbers = torch.arange(count, dtype=torch.float64)
    times = (numbers + 0.25 + numbers * GOLDEN % 1 / 2) * (horizon / count)
    # A function that draws noise is no function of the time.
    first, again = (_functions(equation, times[:: count // 4], x) for _ in range(2))
    steady = (first == again).all(0)

    def functions(some: Tensor) -> Tensor:
        return _functions(equation, some, x)[:, steady]

    values = functions(times)
    if (values == values[0]).all():
        return [], []
    jumps = abrupt_places(functions, times, values)
    varying = values[:, (values != values[0]).any(0)].double().cpu().numpy()
    return jumps, _bends(times.numpy(), varying, jumps, horizon)


@torch.no_grad()
def switches_of(equation: Equation, paths: Tensor) -> tuple[float, ...]:
    """As `Equation.switches`, given a pilot's paths."""
    return tuple(_changes(equation, paths)[0])


@torch.no_grad()
def with_marks(pilot: Pilot) -> Pilot:
    """The pilot, with an equation whose steps land on those times."""
    equation = pilot.equation
    if not equation.reads_time:
        return pilot
    horizon = equation.horizon
    jumps, bends = _changes(equation, pilot.x)
    close = 2 * SAME_TIME * horizon
    marks: list[float] = []
    for time in sorted({*jumps, *bends}):
        if time - (marks[-1] if marks else 0.0) > close and time < horizon - close:
            marks.append(time)
    advice = "Give their means over a longer time."
    require_at_most(
        "the number of times at which the functions change fast",
        len(marks),
        MOST_DATES // 2,
        advice,
    )
    marked = equation.replace(switches=tuple(jumps))
    return dataclasses.replace(pilot, equation=marked.with_marks(marks)) if marks else pilot
