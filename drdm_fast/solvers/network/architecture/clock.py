"""The functions of time from which the general network makes its gains and biases."""

import torch
from torch import Tensor, nn

from ....model.blueprint import Blueprint
from ....problems.conditions.exercise import SAME_TIME
from ....problems.equation import Equation
from ..features.base import Sizes
from ..features.dates import fill_dates

_SOONEST = 0.02  # of the horizon or a period: the time to go below which a clock speeds up no more
_TERMS, _DATED_TERMS = 5, 11


class Clock(nn.Module):
    """(n, terms), which are centred and roughly orthogonal over the horizon. The first is 1.

    A kink widens like the root of the time that is left until it. At a date of exercise or of an
    event v jumps and may gain a new kink, so then the next date and the time to it give terms too.
    """

    dates: Tensor  # with the horizon as the last
    longest: Tensor  # of the periods between them

    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__()
        self.horizon = blueprint.horizon
        dates = Sizes.of(blueprint).dates
        self.terms = 1 if not blueprint.finite_horizon else _DATED_TERMS if dates else _TERMS
        self.register_buffer("dates", torch.full((1 + dates,), blueprint.horizon))
        self.register_buffer("longest", torch.ones(()))

    def fit(self, equation: Equation) -> None:
        fill_dates(equation, self.dates, self.longest)

    def forward(self, t: Tensor) -> Tensor:
        if self.terms == 1:
            return torch.ones_like(t)
        s, steep = _toward(1 - t / self.horizon)
        square = s.square() - 0.3
        terms = [torch.ones_like(s), s, square, s * (square - 0.1), steep]
        if self.terms == _DATED_TERMS:
            ahead = self.dates > t + SAME_TIME * self.horizon
            following = torch.where(ahead, self.dates, self.horizon).amin(1, keepdim=True)
            s, steep = _toward((following - t) / self.longest)
            period = 2 * following / self.horizon - 1.2
            square = period.square() - 0.3
            terms += [s, steep, s * period, period, square, period * (square - 0.1)]
        return torch.cat(terms, 1)


def _toward(left: Tensor) -> tuple[Tensor, Tensor]:
    """The root of the share of the time that is left, and its inverse, both centred."""
    root = (left + _SOONEST).sqrt()
    return 2 * root - 1.2, 0.3 / root - 0.5
