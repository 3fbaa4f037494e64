"""A factor exp(rate·(t/T − 1)) on all of v̂, for values that decay away from the horizon."""

import torch
from torch import Tensor

from ....problems.equation import Equation
from ....problems.traits import Traits
from .base import Family, Sizes

_FREE, _MOST = 1.0, 12.0  # logarithms: a decay that the network takes on itself, and the largest
_PACE = 0.1  # of the way to the measured rate in one iteration; the network has to keep up


class Growth(Family):
    rate: Tensor

    def __init__(self, sizes: Sizes) -> None:
        super().__init__(sizes)
        self.register_buffer("rate", torch.zeros(()))

    @staticmethod
    def suits(equation: Equation, traits: Traits) -> bool:
        return False  # A sweep holds such values without it.

    def forward(self, t: Tensor) -> Tensor:
        return ((t / self.sizes.horizon - 1) * self.rate).exp()

    def follow(self, first: Tensor, last: Tensor, factor: float) -> None:
        """Move toward the rate that the mean squares of v at t = 0 and at the horizon show."""
        measured = ((last / first).log() / 2 - _FREE).nan_to_num(0).clamp(0, _MOST)
        self.rate.lerp_(measured, _PACE * factor**2)
