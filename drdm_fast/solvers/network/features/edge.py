"""Inputs for a network that tell it how near the edge is.

Each is roughly the chance that a path has not met the edge within one of a few durations.
"""

import math

import torch
from torch import Tensor

from ....problems.domains import REGIONS
from ....problems.domains.box import FAR
from ....problems.equation import Equation
from ....problems.traits import Traits
from .base import Input, Sample, Sizes

_DURATIONS = 1 / 16, 1 / 4, 1 / 2, 1, 3  # in units of the time left, or of the mean time to leave
_MANY = 16  # dimensions, in which paths leave a box long before they could cross it
_SOONEST = 1e-3  # of the horizon: the time left never counts as less


class EdgeDistance(Input):
    width = len(_DURATIONS)
    rate: Tensor  # (1, faces): 1/√(2σ²·duration) for the unit duration

    def __init__(self, sizes: Sizes) -> None:
        super().__init__(sizes)
        self.region = REGIONS[sizes.domain](sizes.dim)
        self.register_buffer("rate", torch.ones(1, self.region.faces))

    @staticmethod
    def suits(equation: Equation, traits: Traits) -> bool:
        return equation.edge is not None and equation.edge.absorbs and equation.edge.region.stored

    @staticmethod
    def obstacle(equation: Equation, traits: Traits) -> str:
        return "" if equation.region and equation.region.stored else "a Ball, a Box or a Shell"

    def fit(self, sample: Sample) -> None:
        equation = sample.equation
        x = sample.x
        assert equation.region is not None
        self.region.load_state_dict(equation.region.state_dict())
        a = x.new_zeros(len(x), equation.control_dim or 1)
        spread = equation.dynamics.diffusion.spread(sample.t, x, a)
        duration = equation.horizon if equation.finite_horizon else sample.traits.exit_time
        variance = equation.region.variances(x, spread).mean(0, keepdim=True) * duration
        # Without noise across a face, the drift sets the scale.
        floor = (0.01 * x.var(0).mean()).clamp(min=1e-20) * (variance == 0)
        self.rate.copy_((2 * variance + floor).rsqrt())

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        gaps = self.region.gaps(x) * self.rate
        if self.region.flat and self.sizes.dim > _MANY:
            # Of two opposite faces, the nearer will do. Midway, neither gives a slope.
            low, high = gaps.chunk(2, 1)
            gaps = torch.where(low == high, (low + high) / 2, low.minimum(high))
        if self.sizes.finite_horizon:
            gaps = gaps * (1 + _SOONEST - t / self.sizes.horizon).rsqrt()
        chances = [(gaps * duration**-0.5).erf().prod(1) for duration in _DURATIONS]
        return 2 * torch.stack(chances, 1) - 1

    def lasting(self, x: Tensor) -> Tensor:
        """(n, 1): roughly the shape that the chance takes after a long time, with a peak of 1."""
        if not self.region.flat:
            return self.region.factor(x)
        gaps = self.region.gaps(x)
        low, high = gaps.chunk(2, 1)
        between = (math.pi * low / (low + high)).sin()
        beside = (gaps * self.rate / 2).tanh().unflatten(1, (2, -1)).prod(1)
        return torch.where(low + high < FAR, between, beside).prod(1, keepdim=True)
