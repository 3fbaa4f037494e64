"""The steps of a walk."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..problems.conditions.exercise import SAME_TIME
from ..problems.equation import Equation


@dataclass
class Grid:
    times: Tensor  # (steps + 1, 1, 1)
    lengths: list[float]
    terminal: bool  # the last step reaches the horizon
    pace: Callable[[Tensor, Tensor], Tensor] | None = None  # h of (t, x), in place of `lengths`

    def __len__(self) -> int:
        return len(self.lengths)

    def head(self, steps: int) -> "Grid":
        return Grid(self.times[: steps + 1], self.lengths[:steps], False, self.pace)


def time_grid(equation: Equation, steps: int, begin: float = 0.0, refinement: int = 1) -> Grid:
    """From `begin` on, in steps of at most T/steps that meet every exercise date.

    Each of them is then cut into `refinement` equal ones.
    """
    horizon, close = equation.horizon, SAME_TIME * equation.horizon
    dates = None if equation.exercise is None else equation.exercise.dates
    between = [] if dates is None or dates.is_meta else dates.tolist()
    knots = [begin, *(date for date in between if begin + close < date < horizon - close), horizon]
    times, lengths = [begin], []
    for first, last in itertools.pairwise(knots):
        count = refinement * math.ceil(steps * (last - first) / horizon - 1e-4)
        length = (last - first) / max(count, 1)
        times += [first + k * length for k in range(1, count + 1)]
        lengths += [length] * count
    placed = torch.tensor(times, dtype=equation.dtype).to(equation.device)
    return Grid(placed.view(-1, 1, 1), lengths, True)
