"""The test network ρ(t, x) = sin(Λ(W₁t + W₂y + b)) of the minimax loop, or a user's own."""

import copy
import math

import torch
from torch import Tensor, nn

from .... import ops
from ....model.blueprint import Blueprint
from ..settings import Settings
from .encoder import Encoder
from .layers import uniform
from .value import ValueNetwork

_WIDE_TIME_FREQUENCY = 3.0  # the highest at first, against the general network


class Adversary(nn.Module):
    """Its input y is x, or with `test_encoder` the value network's features of x.

    With scaled inputs, W₂ starts in the directions that the value network's encoder found. With
    several branches, each test function is the mean of a unit from each, and branch k sees k·y.
    """

    scale: Tensor
    center: Tensor
    gain: Tensor
    stretch: Tensor

    def __init__(self, encoder: Encoder, blueprint: Blueprint, config: Settings) -> None:
        super().__init__()
        generator = ops.Key(config.seed, ops.Purpose.WEIGHTS, 1).generator()
        units = config.test_functions
        dim = blueprint.dim
        self.branches = config.test_branches
        self.encoded = config.test_encoder and encoder.rank > 0
        self.scales_x = config.scaling and not self.encoded
        # Inputs that need scaling may lie far from 0, where bfloat16 is too coarse for them.
        self.rough = not config.scaling and not self.encoded
        self.horizon = blueprint.horizon if config.scaling else 1.0
        inputs = encoder.outputs if self.encoded else dim
        bound = (inputs + 1) ** -0.5
        self.weight = uniform(generator, bound, units, inputs)
        self.time_weight = uniform(generator, 1, units)
        self.bias = uniform(generator, math.pi if config.scaling else bound, units)
        mixture = uniform(generator, 1, units, inputs if self.encoded else encoder.rank).data
        # t enters by a layer of its own, with its bias.
        if blueprint.finite_horizon and not config.scaling:
            self.bias.data += uniform(generator, 1, units).data
        if config.wide:  # Its frequencies grow with d, and those in time are not to.
            self.time_weight.data *= _WIDE_TIME_FREQUENCY / config.test_frequency
        tests = units // self.branches
        frequencies = torch.linspace(1, config.test_frequency, tests)
        stretch = torch.arange(1.0, 1 + self.branches).repeat_interleave(tests)
        self.register_buffer("scale", frequencies.repeat(self.branches))
        self.register_buffer("stretch", stretch[:, None], persistent=False)
        self.register_buffer("center", encoder.center.clone())
        self.register_buffer("gain", encoder.inverse_scale / (dim if config.scaling else 1))
        self.to(encoder.center)
        if self.encoded or (config.scaling and encoder.rank):
            # Directions of mere noise would scramble the phases of the high frequencies.
            shares = encoder.spread[: mixture.shape[1]].square()
            mixture = mixture.to(shares) * shares / shares.norm().clamp(min=1e-30)
            directions = encoder.weight.data[: encoder.rank]
            self.weight.data = mixture if self.encoded else mixture @ directions
        elif config.scaling:
            self.weight.data /= bound

    def _affine(self) -> tuple[Tensor, Tensor, Tensor]:
        """W₂, W₁ and b as they apply to y and t."""
        weight = self.weight * self.gain if self.scales_x else self.weight
        weight = weight * self.stretch if self.branches > 1 else weight
        bias = self.bias - weight @ self.center[0] if self.scales_x else self.bias
        return weight, self.time_weight / self.horizon, bias

    def _average_branches(self, units: Tensor) -> Tensor:
        return units.unflatten(1, (self.branches, -1)).mean(1) if self.branches > 1 else units

    @torch.no_grad()
    def phases(self, y: Tensor) -> Tensor:
        """What calls at the inputs y can share for as long as the weights stay as they are."""
        return ops.sine_phases(y, self._affine()[0], self.rough)

    def tests(self, t: Tensor, y: Tensor) -> Tensor:
        """ρ, of shape (n, tests)."""
        return self._average_branches(ops.sine_units(y, t, *self._affine(), self.scale))

    @torch.no_grad()
    def gram(self, t: Tensor, y: Tensor) -> Tensor:
        """Σ ρρᵀ over the points."""
        rho = self.tests(t, y)
        return rho.T @ rho

    def forward(
        self, t: Tensor, y: Tensor, residual: Tensor, phases: Tensor | None = None
    ) -> Tensor:
        """Σ ρ·R over the even points and over the odd ones: (2, tests)."""
        return self._average_branches(
            ops.sine_product(y, t, residual, *self._affine(), self.scale, phases, self.rough)
        )


class OwnAdversary(nn.Module):
    """A copy of a user's module in the place of `Adversary`. Its inputs are scaled like those of
    the value network."""

    encoded = False

    def __init__(self, own: nn.Module, value: ValueNetwork) -> None:
        super().__init__()
        encoder = value.encoder
        self.own = copy.deepcopy(own).to(encoder.center).eval()
        self.center = encoder.center
        self.inverse_scale = encoder.inverse_scale
        self.clock = value.clock if value.finite_horizon else None

    def _tests(self, t: Tensor, x: Tensor) -> Tensor:
        """ρ, of shape (n, tests)."""
        inputs = (x - self.center) * self.inverse_scale
        if self.clock is not None:
            inputs = torch.cat([self.clock(t), inputs], 1)
        return self.own(inputs).reshape(len(x), -1)

    def phases(self, x: Tensor) -> None:
        """Its calls share nothing."""

    @torch.no_grad()
    def gram(self, t: Tensor, x: Tensor) -> Tensor:
        rho = self._tests(t, x)
        return rho.T @ rho

    def forward(self, t: Tensor, x: Tensor, residual: Tensor, phases: None = None) -> Tensor:
        return (self._tests(t, x) * residual).unflatten(0, (-1, 2)).sum(0)
