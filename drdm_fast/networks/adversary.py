"""The test network ρ(t, x) = sin(Λ(W₁t + W₂x + b)) of the weak form."""

import math

import torch
from torch import Tensor, nn

from .. import ops
from ..config import Config
from .encoder import Encoder
from .layers import uniform


class Adversary(nn.Module):
    """With scaled inputs, W₂ starts in the directions that the value network's encoder found."""

    scale: Tensor
    center: Tensor
    gain: Tensor

    def __init__(self, encoder: Encoder, horizon: float, config: Config) -> None:
        super().__init__()
        generator = ops.Key(config.seed, ops.Purpose.WEIGHTS, 1).generator()
        tests, dim = config.test_functions, encoder.center.shape[1]
        bound = (dim + 1) ** -0.5
        self.weight = uniform(generator, bound, tests, dim)
        self.time_weight = uniform(generator, 1, tests)
        self.bias = uniform(generator, math.pi if config.scaling else bound, tests)
        self.register_buffer("scale", torch.linspace(1, config.test_frequency, tests))
        self.register_buffer("center", encoder.center.clone())
        self.register_buffer("gain", encoder.inverse_scale / (dim if config.scaling else 1))
        self.scaling, self.horizon = config.scaling, horizon if config.scaling else 1.0
        mixture = uniform(generator, 1, tests, encoder.rank).data
        self.to(encoder.center)
        if config.scaling and encoder.rank:
            # Directions of mere noise would scramble the phases of the high frequencies.
            shares = encoder.spread[: encoder.rank].square()
            mixture = mixture.to(shares) * shares / shares.norm().clamp(min=1e-30)
            self.weight.data = mixture @ encoder.weight.data[: encoder.rank]
        elif config.scaling:
            self.weight.data /= bound

    @torch.no_grad()
    def phases(self, x: Tensor) -> Tensor:
        """What calls at the points x can share for as long as the weights stay as they are."""
        return ops.sine_phases(x, self._scaled_weight())

    def _scaled_weight(self) -> Tensor:
        return self.weight * self.gain if self.scaling else self.weight

    def forward(
        self, t: Tensor, x: Tensor, residual: Tensor, phases: Tensor | None = None
    ) -> Tensor:
        """Σ ρ·R over the even points and over the odd ones: (2, r)."""
        weight, time_weight = self._scaled_weight(), self.time_weight / self.horizon
        bias = self.bias - weight @ self.center[0] if self.scaling else self.bias
        return ops.sine_product(x, t, residual, weight, time_weight, bias, self.scale, phases)
