"""The two forms of a control: a network, or a linear function of the value's gradient."""

import torch
from torch import Tensor, nn

from .... import ops
from ....model.base import Policy
from ....model.blueprint import Blueprint
from ..settings import Settings
from .layers import Trunk, uniform
from .value import Network


class ControlNetwork(Network, Policy):
    """u(t, x) before it is clipped to its bounds.

    With an encoder, the trunk sets the gains of a linear feedback on the features, beside free
    terms, and a last matrix spreads these few numbers over the controls. A user's own module
    takes the place of both.
    """

    def __init__(
        self,
        blueprint: Blueprint,
        config: Settings,
        generator: torch.Generator,
        own: nn.Module | None,
    ) -> None:
        super().__init__(blueprint, config, config.rank if own is None else 0)
        self.own = own
        features = self.encoder.outputs
        controls = blueprint.control_dim
        if own is None:
            outputs = 2 * features if config.rank else controls
            self.trunk = Trunk(features, outputs, blueprint.finite_horizon, config, generator)
            self.spread = uniform(
                generator, (3 / features) ** 0.5, controls, features if config.rank else 0
            )
        self.register_buffer("bounds", torch.zeros(2, controls))
        self.offset = torch.zeros(1, controls)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        features = self.encoder(x)
        if self.own is not None:
            out = self.own(torch.cat([self.clock(t), features], 1))
            return torch.addcmul(self.offset, self.scale, out.reshape(-1, self.offset.shape[1]))
        out = self.trunk(self.clock(t), features) * self.scale
        if not self.encoder.rank:
            return out + self.offset
        free, gains = out.chunk(2, 1)
        mixed = torch.addcmul(free, gains, features, value=self.encoder.rank**0.5)
        return ops.product(mixed, self.spread.T).add_(self.offset)


class LinearFeedback(Policy):
    """u = ∇v̂·gain. It is the exact minimiser for a drift linear in u and a cost quadratic in u."""

    follows_gradient = True
    gain: Tensor

    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__()
        self.diagonal = blueprint.form["diagonal_feedback"]
        rows = 1 if self.diagonal else blueprint.dim
        self.register_buffer("gain", torch.zeros(rows, blueprint.control_dim))
        self.register_buffer("bounds", torch.zeros(2, blueprint.control_dim))

    def control(self, t: Tensor, x: Tensor, value: Tensor, gradient: Tensor) -> Tensor:
        return gradient * self.gain if self.diagonal else gradient @ self.gain
