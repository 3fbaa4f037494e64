"""The only part of a network whose cost grows with d."""

import torch
from torch import Tensor, nn

from .... import ops

QUADRATIC_FEATURES = 4
FULL_RANK = 128  # Up to this dimension, the default encoder keeps every direction.


class Encoder(nn.Module):
    """With y = (x − center)/scale: `rank` weighted means of y, then `quadratic` of y².

    The weights are of order 1 and the means are standardised, so one learning rate suits any d.
    With rank 0 the result is y itself.
    """

    center: Tensor
    inverse_scale: Tensor
    gain: Tensor
    shift: Tensor
    spread: Tensor  # of each feature on the pilot paths

    def __init__(self, dim: int, rank: int, quadratic: int, scaling: bool) -> None:
        super().__init__()
        self.rank = rank
        self.scaling = scaling
        features = rank + quadratic if rank else 0
        self.outputs = features or dim
        self.weight = nn.Parameter(torch.zeros(features, dim))
        self.register_buffer("center", torch.zeros(1, dim))
        self.register_buffer("inverse_scale", torch.ones(1, dim))
        self.register_buffer("gain", torch.ones(features))
        self.register_buffer("shift", torch.zeros(features))
        self.register_buffer("spread", torch.ones(features))

    def forward(self, x: Tensor) -> Tensor:
        if not self.rank:
            return (x - self.center) * self.inverse_scale if self.scaling else x
        return self.encoding()(x)

    def encoding(self) -> ops.Encoding:
        parts = self.weight, self.center, self.inverse_scale, self.gain, self.shift
        return ops.Encoding(*parts, self.rank)

    def increment(self, delta: Tensor) -> Tensor:
        """self(x + delta) − self(x), for an encoder with no quadratic features."""
        if not self.rank:
            return delta * self.inverse_scale
        origin = torch.zeros_like(self.center)
        return ops.project(delta, origin, self.inverse_scale, self.weight, self.rank) * self.gain
