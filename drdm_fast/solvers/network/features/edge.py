"""Inputs for a network that tell it how near the edge is.

Each is roughly the chance that a path has not met the edge within one of a few durations. These are
in units of the time that is left, or of the mean time to leave.
"""

import math

import torch
from torch import Tensor

from .... import ops
from ....problems.domains import REGIONS
from ....problems.domains.box import FAR, BoxRegion
from ....problems.equation import Equation
from ....problems.traits import Traits
from .base import Input, Sample, Sizes

_MANY = 16  # dimensions, in which paths leave a box long before they could cross it
_SOONEST = 1e-3  # of the horizon: the time left never counts as less


class EdgeDistance(Input):
    width = len(ops.DURATIONS)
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
        pace = t.new_ones(1, 1)
        if self.sizes.finite_horizon:
            pace = (1 + _SOONEST - t / self.sizes.horizon).rsqrt()
        if not isinstance(self.region, BoxRegion):
            return 2 * ops.staying(self.region.gaps(x) * self.rate * pace) - 1
        faces = torch.cat([self.region.ends, self.rate.view(2, -1)])
        return 2 * ops.box_staying(x, faces, pace, self.sizes.dim > _MANY) - 1

    def lasting(self, x: Tensor) -> Tensor:
        """(n, 1): roughly the shape that the chance takes after a long time, with a peak of 1."""
        if not isinstance(self.region, BoxRegion):
            return self.region.factor(x)
        low, high = self.region.ends
        between = ((x - low) * (math.pi / (high - low))).sin()
        if self.region.is_closed:
            return between.prod(1, keepdim=True)
        beside = (self.region.gaps(x) * self.rate / 2).tanh().unflatten(1, (2, -1)).prod(1)
        return torch.where(high - low < FAR / 2, between, beside).prod(1, keepdim=True)
