"""The root of the time to the next date of exercise or of an event, or to the horizon.

A kink in a payoff widens like this root, and the value of holding on jumps where it does.
"""

import torch
from torch import Tensor

from ....problems.conditions.exercise import SAME_TIME
from ....problems.equation import Equation
from ....problems.traits import Traits
from .base import Input, Sample, Sizes


class Dates(Input):
    width = 1
    dates: Tensor
    longest: Tensor

    def __init__(self, sizes: Sizes) -> None:
        super().__init__(sizes)
        self.register_buffer("dates", torch.full((1 + sizes.dates,), sizes.horizon))
        self.register_buffer("longest", torch.ones(()))

    @staticmethod
    def suits(equation: Equation, traits: Traits) -> bool:
        dated = equation.exercise is not None or bool(equation.event_times or equation.marks)
        return equation.finite_horizon and (dated or traits.few_dimensions)

    def fit(self, sample: Sample) -> None:
        fill_dates(sample.equation, self.dates, self.longest)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        ahead = self.dates - t
        horizon = self.sizes.horizon
        left = torch.where(ahead > SAME_TIME * horizon, ahead, horizon - t).amin(1, keepdim=True)
        return 3 * (left / self.longest + 1e-3).sqrt() - 2


def fill_dates(equation: Equation, dates: Tensor, longest: Tensor) -> None:
    """Put the marks and the dates of exercise and of events in order before the horizon, which
    `dates` ends with, and the longest period between them in `longest`."""
    exercise = equation.exercise
    given = [] if exercise is None or exercise.dates is None else [exercise.dates]
    dates[:-1] = (
        torch.cat([*given, dates.new_tensor([*equation.event_times, *equation.marks])])
        .sort()
        .values
    )
    longest.fill_(dates.diff(prepend=0 * dates[:1]).max())
