"""The functions of time from which the general network makes its gains and biases."""

import torch
from torch import Tensor, nn

from .... import ops
from ....model.blueprint import Blueprint
from ....problems.conditions.exercise import SAME_TIME
from ....problems.equation import Equation
from ..features.base import Sizes
from ..features.dates import fill_dates

_DATED_TERMS = ops.USUAL_TERMS + 6


class Clock(nn.Module):
    """Gives the `times` of `ops.clock_terms`.

    A kink widens like the root of the time that is left until it. At a date of exercise or of an
    event v jumps and may gain a new kink, so then the next date and the time to it give terms too.
    """

    dates: Tensor  # with the horizon as the last
    longest: Tensor  # of the periods between them

    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__()
        self.horizon = blueprint.horizon
        dates = Sizes.of(blueprint).dates
        self.terms = (
            1 if not blueprint.finite_horizon else _DATED_TERMS if dates else ops.USUAL_TERMS
        )
        self.register_buffer("dates", torch.full((1 + dates,), blueprint.horizon))
        self.register_buffer("longest", torch.ones(()))

    def fit(self, equation: Equation) -> None:
        fill_dates(equation, self.dates, self.longest)

    def forward(self, t: Tensor) -> Tensor:
        left = torch.rsub(t, 1, alpha=1 / self.horizon)
        if self.terms < _DATED_TERMS:
            return left
        ahead = self.dates > t + SAME_TIME * self.horizon
        following = torch.where(ahead, self.dates, self.horizon).amin(1, keepdim=True)
        s, steep = ops.toward((following - t) / self.longest)
        period = 2 * following / self.horizon - 1.2
        square = period.square() - 0.3
        return torch.cat([left, s, steep, s * period, period, square, period * (square - 0.1)], 1)
