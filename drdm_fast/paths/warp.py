"""Matches the times of two nearly equal equations, whose horizon and dates may differ."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..problems.equation import Equation
from .grid import knots


class Warp(NamedTuple):
    """Takes each of the first equation's dates to the second's, and is linear between them."""

    first: list[float]
    second: list[float]

    @staticmethod
    def between(first: Equation, second: Equation, fixed: Sequence[float] = ()) -> "Warp":
        """It leaves the `fixed` times where they are."""
        dates = [
            knots(each.unmarked or each, 0.0, [*each.switches, *fixed]) for each in (first, second)
        ]
        if len(dates[0]) != len(dates[1]):
            raise InputError("the number of the problem's dates changes with it")
        return Warp(*dates)

    def forward(self, times: Iterable[float]) -> list[float]:
        return np.interp(list(times), self.first, self.second).tolist()

    def back(self, t: Tensor) -> Tensor:
        if self.first == self.second:
            return t
        known, wanted = t.new_tensor(self.second), t.new_tensor(self.first)
        right = torch.searchsorted(known, t.contiguous()).clamp(1, len(known) - 1)
        share = (t - known[right - 1]) / (known[right] - known[right - 1])
        return wanted[right - 1].lerp(wanted[right], share)
