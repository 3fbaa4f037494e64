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
        dated = equation.exercise is not None or bool(equation.event_times)
        return equation.finite_horizon and (dated or traits.few_dimensions)

    def fit(self, sample: Sample) -> None:
        exercise = sample.equation.exercise
        given = [] if exercise is None or exercise.dates is None else [exercise.dates]
        events = self.dates.new_tensor(sample.equation.event_times)
        self.dates[:-1] = torch.cat([*given, events]).sort().values
        self.longest.fill_(self.dates.diff(prepend=0 * self.dates[:1]).max())

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        ahead = self.dates - t
        horizon = self.sizes.horizon
        left = torch.where(ahead > SAME_TIME * horizon, ahead, horizon - t).amin(1, keepdim=True)
        return 3 * (left / self.longest + 1e-3).sqrt() - 2
