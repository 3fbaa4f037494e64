"""The value network."""

import torch
from torch import Tensor, nn

from ....model.autograd import with_gradient
from ....model.base import Approximation
from ....model.blueprint import Blueprint
from ....model.model import Model
from ..features import FAMILIES, Input, Term, family_names
from ..features.base import Sizes
from ..settings import Settings
from .encoder import QUADRATIC_FEATURES, Encoder
from .layers import Mix, Trunk
from .wide import WideNetwork

LEVEL_TERMS = 6


class Network(nn.Module):
    """offset + scale·trunk(t, encoder(x)), with t mapped to [−√3, √3] when inputs are scaled."""

    origin: Tensor
    offset: Tensor
    scale: Tensor
    trunk: Trunk

    def __init__(self, blueprint: Blueprint, config: Settings, rank: int) -> None:
        super().__init__()
        quadratic = (
            0 if blueprint.hard_boundary and blueprint.domain == "ball" else QUADRATIC_FEATURES
        )
        self.encoder = Encoder(blueprint.dim, rank, quadratic, config.scaling)
        self._rate, origin = (12**0.5 / blueprint.horizon, 3**0.5) if config.scaling else (1.0, 0.0)
        self.register_buffer("origin", torch.tensor(-origin, dtype=torch.float64), False)
        self.register_buffer("offset", torch.zeros(1, 1))
        self.register_buffer("scale", torch.ones(1, 1))

    def clock(self, t: Tensor) -> Tensor:
        return torch.add(self.origin, t, alpha=self._rate)


class ValueNetwork(Network, Approximation):
    """offset + scale·(trunk + terms + level(t)), times the factor of any `growth`.

    A user's own module takes the place of the encoder's features and the trunk. The level is a
    polynomial that goes with the terms, since gradients say nothing about their constant part.
    """

    level: Tensor

    def __init__(
        self,
        blueprint: Blueprint,
        config: Settings,
        generator: torch.Generator,
        own: nn.Module | None,
    ) -> None:
        super().__init__(blueprint, config, config.rank if own is None else 0)
        self.own = own
        self.finite_horizon = blueprint.finite_horizon
        self.width = config.width
        self.growth = config.growth
        self.horizon = blueprint.horizon
        sizes = Sizes.of(blueprint)
        families = {name: FAMILIES[name](sizes) for name in family_names(config.features)}
        self.families = nn.ModuleDict(families)
        self.inputs = [family for family in families.values() if isinstance(family, Input)]
        self.terms = [family for family in families.values() if isinstance(family, Term)]
        if self.terms:
            self.register_buffer("level", torch.zeros(LEVEL_TERMS, 1))
        if own is None:
            inputs = self.encoder.outputs + sum(family.width for family in self.inputs)
            self.trunk = Trunk(inputs, 1, blueprint.finite_horizon, config, generator)

    def apply_growth(self, t: Tensor, value: Tensor) -> Tensor:
        return value * ((t / self.horizon - 1) * self.growth).exp() if self.growth else value

    def extent(self) -> tuple[Tensor, Tensor]:
        return self.encoder.center, 1 / self.encoder.inverse_scale

    def unit(self, t: Tensor) -> Tensor:
        return self.apply_growth(t, self.scale)

    def head(self, lead: Tensor, features: Tensor, mix: Mix | None = None) -> Tensor:
        """The trunk's part, from t or whatever takes its place, and the encoder's features."""
        if self.own is None:
            out = self.trunk(self.clock(lead), features, mix)
        else:
            features = features if mix is None else mix(features)
            inputs = torch.cat([self.clock(lead), features], 1) if self.finite_horizon else features
            out = self.own(inputs).reshape(-1, 1)
        return torch.addcmul(self.offset, self.scale, out)

    def trunk_part(self, t: Tensor, x: Tensor, features: Tensor | None = None) -> Tensor:
        if self.own is not None:
            return self.apply_growth(t, self.head(t, self.encoder(x)))
        lead = self.clock(t)
        if self.inputs:
            lead = torch.cat([lead, *(family(t, x) for family in self.inputs)], 1)
        if features is None:
            out = self.trunk.of_points(lead, x, self.encoder)
        else:
            out = self.trunk(lead, features)
        return self.apply_growth(t, torch.addcmul(self.offset, self.scale, out))

    def _level(self, t: Tensor) -> Tensor:
        clock = self.terms[0].clock(t)
        *lower, out = self.level
        for coefficient in reversed(lower):
            out = torch.addcmul(coefficient, out, clock)
        return out

    def terms_part(self, t: Tensor, x: Tensor) -> Tensor:
        out = self._level(t)
        for term in self.terms:
            out = out + term(t, x)
        return self.apply_growth(t, out * self.scale)

    def trunk_with_gradient(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        direct = self.own is None and not self.inputs and not torch.is_grad_enabled()
        fused = self.trunk.with_gradient(self.clock(t), x, self.encoder) if direct else None
        if fused is None:
            return with_gradient(self.trunk_part, t, x)
        value = self.apply_growth(t, torch.addcmul(self.offset, self.scale, fused[0]))
        return value, fused[1] * self.apply_growth(t, self.scale)

    def terms_with_gradient(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The sum of the terms and its gradient in x. It is for use where autograd is off."""
        (value, gradient), *others = (term.with_gradient(t, x, term.table) for term in self.terms)
        for more, steeper in others:
            value = value + more
            gradient = gradient.add_(steeper)
        unit = self.apply_growth(t, self.scale)
        return (value + self._level(t)) * unit, gradient.mul_(unit)

    def value_and_gradient(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        if torch.is_grad_enabled():
            return with_gradient(self, t, x)
        value, gradient = self.trunk_with_gradient(t, x)
        if not self.terms:
            return value, gradient
        more, steeper = self.terms_with_gradient(t, x)
        return value + more, steeper.add_(gradient)

    def forward(self, t: Tensor, x: Tensor, features: Tensor | None = None) -> Tensor:
        """`features` are the encoder's of x, if the caller has them."""
        value = self.trunk_part(t, x, features)
        return value + self.terms_part(t, x) if self.terms else value


def value_network(model: Model) -> ValueNetwork | WideNetwork:
    assert isinstance(model.approximation, ValueNetwork | WideNetwork)
    return model.approximation
