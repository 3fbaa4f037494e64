"""Soft maxima and minima of the coordinates."""

import torch
from torch import Tensor

from .... import ops
from ....problems.equation import Equation
from ....problems.traits import Traits
from .base import Input, Sample, Sizes, solve_gram


class Maximum(Input):
    """They are nearly collinear, so the trunk gets the sharpest and whitened differences."""

    width = len(ops.SHARPNESS)
    sign = 1
    center: Tensor
    inverse_scale: Tensor
    mixing: Tensor
    shift: Tensor

    def __init__(self, sizes: Sizes) -> None:
        super().__init__(sizes)
        self.register_buffer("center", torch.zeros(1, 1))
        self.register_buffer("inverse_scale", torch.ones(1, 1))
        self.register_buffer("mixing", torch.eye(self.width))
        self.register_buffer("shift", torch.zeros(self.width))

    @staticmethod
    def obstacle(equation: Equation, traits: Traits) -> str:
        return ""

    def fit(self, sample: Sample) -> None:
        # One centre and scale for all, since coordinates are compared as they are.
        self.center.fill_(sample.x.mean())
        self.inverse_scale.fill_(self.sign / (float(sample.x.std()) or 1.0))
        raw = self._raw(sample.x)
        mean = raw.mean(0)
        steps = torch.eye(self.width).to(raw)
        steps[-1:, :-1] = -solve_gram(raw[:, -1:].var()[None, None], raw.T.cov()[-1:, :-1], 0)
        spread = ((raw - mean) @ steps).std(0)
        self.mixing.copy_(steps / (2 * spread + 0.1 * spread[-1] + 1e-6))
        self.mixing[:, -1] *= 2
        self.shift.copy_(-mean @ self.mixing)

    def _raw(self, x: Tensor) -> Tensor:
        return ops.soft_maxima(x, self.center, self.inverse_scale).sinh()

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.addmm(self.shift, self._raw(x), self.mixing)


class Minimum(Maximum):
    sign = -1
