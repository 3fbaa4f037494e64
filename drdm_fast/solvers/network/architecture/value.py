"""The value network."""

import torch
from torch import Tensor, nn

from ....config import Config
from ....model.autograd import with_slope
from ....model.blueprint import Blueprint
from ..features import FAMILIES, Growth, Input, Term, family_names
from .encoder import QUADRATIC_FEATURES, Encoder
from .layers import Mix, Trunk

LEVEL_TERMS = 6


class Network(nn.Module):
    """offset + scale·trunk(t, encoder(x)), with t mapped to [−√3, √3] when inputs are scaled."""

    origin: Tensor
    offset: Tensor
    scale: Tensor
    trunk: Trunk

    def __init__(self, blueprint: Blueprint, config: Config, rank: int) -> None:
        super().__init__()
        quadratic = 0 if blueprint.anchored and blueprint.domain == "ball" else QUADRATIC_FEATURES
        self.encoder = Encoder(blueprint.dim, rank, quadratic, config.scaling)
        self._rate, origin = (12**0.5 / blueprint.horizon, 3**0.5) if config.scaling else (1.0, 0.0)
        self.register_buffer("origin", torch.tensor(-origin, dtype=torch.float64), False)
        self.register_buffer("offset", torch.zeros(1, 1))
        self.register_buffer("scale", torch.ones(1, 1))

    def clock(self, t: Tensor) -> Tensor:
        return torch.add(self.origin, t, alpha=self._rate)


class ValueNetwork(Network):
    """growth(t)·(offset + scale·(trunk + terms + level(t))).

    A user's own module takes the place of the encoder's features and the trunk. The level is a
    polynomial that goes with the terms, since slopes say nothing about their constant part.
    """

    level: Tensor

    def __init__(
        self,
        blueprint: Blueprint,
        config: Config,
        generator: torch.Generator,
        own: nn.Module | None,
    ) -> None:
        super().__init__(blueprint, config, config.rank if own is None else 0)
        self.own, self.timed = own, blueprint.timed
        families = {name: FAMILIES[name](blueprint.sizes) for name in family_names(config.features)}
        self.families = nn.ModuleDict(families)
        self.inputs = [family for family in families.values() if isinstance(family, Input)]
        self.terms = [family for family in families.values() if isinstance(family, Term)]
        self.growths = [family for family in families.values() if isinstance(family, Growth)]
        if self.terms:
            self.register_buffer("level", torch.zeros(LEVEL_TERMS, 1))
        if own is None:
            inputs = self.encoder.outputs + sum(family.width for family in self.inputs)
            self.trunk = Trunk(inputs, 1, blueprint.timed, config, generator)

    def grown(self, t: Tensor, value: Tensor) -> Tensor:
        for growth in self.growths:
            value = value * growth(t)
        return value

    def unit(self, t: Tensor) -> Tensor:
        return self.grown(t, self.scale)

    def head(self, lead: Tensor, features: Tensor, mix: Mix | None = None) -> Tensor:
        """The trunk's part, from t or whatever takes its place, and the encoder's features."""
        if self.own is None:
            out = self.trunk(self.clock(lead), features, mix)
        else:
            features = features if mix is None else mix(features)
            inputs = torch.cat([self.clock(lead), features], 1) if self.timed else features
            out = self.own(inputs).reshape(-1, 1)
        return torch.addcmul(self.offset, self.scale, out)

    def trunk_part(self, t: Tensor, x: Tensor) -> Tensor:
        if self.own is not None:
            return self.grown(t, self.head(t, self.encoder(x)))
        lead = self.clock(t)
        if self.inputs:
            lead = torch.cat([lead, *(family(t, x) for family in self.inputs)], 1)
        out = self.trunk.of_points(lead, x, self.encoder)
        return self.grown(t, torch.addcmul(self.offset, self.scale, out))

    def _level(self, t: Tensor) -> Tensor:
        clock, (*lower, out) = self.terms[0].clock(t), self.level
        for coefficient in reversed(lower):
            out = torch.addcmul(coefficient, out, clock)
        return out

    def terms_part(self, t: Tensor, x: Tensor) -> Tensor:
        out = self._level(t)
        for term in self.terms:
            out = out + term(t, x)
        return self.grown(t, out * self.scale)

    def trunk_with_slope(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        direct = self.own is None and not self.inputs and not torch.is_grad_enabled()
        found = self.trunk.with_slope(self.clock(t), x, self.encoder) if direct else None
        if found is None:
            return with_slope(self.trunk_part, t, x)
        value = self.grown(t, torch.addcmul(self.offset, self.scale, found[0]))
        return value, found[1] * self.grown(t, self.scale)

    def terms_with_slope(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The sum of the terms and its gradient in x. It is for use where autograd is off."""
        (value, slope), *others = (term.with_slope(t, x, term.table) for term in self.terms)
        for more, steeper in others:
            value, slope = value + more, slope.add_(steeper)
        unit = self.grown(t, self.scale)
        return (value + self._level(t)) * unit, slope.mul_(unit)

    def value_and_slope(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        if torch.is_grad_enabled():
            return with_slope(self, t, x)
        value, slope = self.trunk_with_slope(t, x)
        if not self.terms:
            return value, slope
        more, steeper = self.terms_with_slope(t, x)
        return value + more, steeper.add_(slope)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        value = self.trunk_part(t, x)
        return value + self.terms_part(t, x) if self.terms else value
