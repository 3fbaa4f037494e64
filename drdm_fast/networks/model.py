"""The value network and, for a control problem, the control network."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from .. import ops
from ..config import Config
from ..errors import InputError
from ..problems.definitions import Function
from ..problems.domains import REGIONS
from ..problems.equation import Equation
from .encoder import QUADRATIC_FEATURES, Encoder
from .layers import Mix, Perceptron, Trunk, uniform


@dataclass(frozen=True)
class Blueprint:
    """With a Config, all that is needed to rebuild a model without its problem."""

    kind: str
    dim: int
    horizon: float
    control_dim: int = 0
    domain: str = ""  # the name of its region
    boundary_function: bool = False
    own_network: bool = False

    @staticmethod
    def of(equation: Equation, own_network: bool) -> "Blueprint":
        edge = equation.edge
        shape = equation.problem.kind, equation.dim, equation.horizon, equation.control_dim
        domain = ("", False) if edge is None else (edge.region.name, callable(edge.data))
        return Blueprint(*shape, *domain, own_network)

    @property
    def timed(self) -> bool:
        return self.kind != "elliptic"


class Network(nn.Module):
    """offset + scale·trunk(t, encoder(x)), with t mapped to [−√3, √3] when inputs are scaled."""

    origin: Tensor
    offset: Tensor
    scale: Tensor
    trunk: Trunk

    def __init__(self, blueprint: Blueprint, config: Config, rank: int) -> None:
        super().__init__()
        quadratic = 0 if blueprint.domain == "ball" else QUADRATIC_FEATURES
        self.encoder = Encoder(blueprint.dim, rank, quadratic, config.scaling)
        self._rate, origin = (12**0.5 / blueprint.horizon, 3**0.5) if config.scaling else (1.0, 0.0)
        self.register_buffer("origin", torch.tensor(-origin, dtype=torch.float64), False)
        self.register_buffer("offset", torch.zeros(1, 1))
        self.register_buffer("scale", torch.ones(1, 1))

    def clock(self, t: Tensor) -> Tensor:
        return torch.add(self.origin, t, alpha=self._rate)


class ValueNetwork(Network):
    """φ(t, x). A user's own module takes the place of the encoder's features and the trunk."""

    def __init__(
        self,
        blueprint: Blueprint,
        config: Config,
        generator: torch.Generator,
        own: nn.Module | None,
    ) -> None:
        super().__init__(blueprint, config, config.rank if own is None else 0)
        self.own, self.timeless = own, not blueprint.timed
        if own is None:
            self.trunk = Trunk(self.encoder.outputs, 1, config, generator)

    def head(self, t: Tensor, features: Tensor, mix: Mix | None = None) -> Tensor:
        if self.own is None:
            out = self.trunk(self.clock(t), features, mix)
        else:
            features = features if mix is None else mix(features)
            inputs = features if self.timeless else torch.cat([self.clock(t), features], 1)
            out = self.own(inputs).reshape(-1, 1)
        return torch.addcmul(self.offset, self.scale, out)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        if self.own is not None:
            return self.head(t, self.encoder(x))
        out = self.trunk.of_points(self.clock(t), x, self.encoder)
        return torch.addcmul(self.offset, self.scale, out)


class ControlNetwork(Network):
    """u(t, x) before it is clipped to its bounds.

    With an encoder, the trunk sets the gains of a linear feedback on the features, beside free
    terms, and a last matrix spreads these few numbers over the controls.
    """

    bounds: Tensor

    def __init__(self, blueprint: Blueprint, config: Config, generator: torch.Generator) -> None:
        super().__init__(blueprint, config, config.rank)
        features, controls = self.encoder.outputs, blueprint.control_dim
        self.trunk = Trunk(features, 2 * features if config.rank else controls, config, generator)
        self.spread = uniform(
            generator, (3 / features) ** 0.5, controls, features if config.rank else 0
        )
        self.register_buffer("bounds", torch.zeros(2, controls))
        self.offset = torch.zeros(1, controls)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        features = self.encoder(x)
        out = self.trunk(self.clock(t), features) * self.scale
        if not self.encoder.rank:
            return out + self.offset
        free, gains = out.chunk(2, 1)
        return torch.addmm(
            self.offset,
            torch.addcmul(free, gains, features, value=self.encoder.rank**0.5),
            self.spread.T,
        )


class Model(nn.Module):
    """v̂ before the terminal time, and û. An elliptic v̂ is boundary(x) + factor(x)·φ(x)."""

    boundary_value: Tensor

    def __init__(self, blueprint: Blueprint, config: Config, own: nn.Module | None = None) -> None:
        super().__init__()
        self.blueprint = blueprint
        generator = ops.Key(config.seed, ops.Purpose.WEIGHTS).generator()
        self.value_network = ValueNetwork(blueprint, config, generator, own)
        if blueprint.control_dim:
            self.control_network = ControlNetwork(blueprint, config, generator)
        if blueprint.domain:
            self.region = REGIONS[blueprint.domain](blueprint.dim)
            self.register_buffer("boundary_value", torch.zeros(1, 1))
        self.anchored = not blueprint.timed
        self.boundary: Function | None = None
        self.bounded = True  # cleared once the bounds are known to be infinite

    def freeze(self) -> "Model":
        """Make it a finished solution: fixed weights, evaluated in full precision."""
        for module in self.modules():
            if isinstance(module, Perceptron):
                module.mixed_precision = False
        return self.eval().requires_grad_(False)

    def attach(self, equation: Equation) -> None:
        """Take those of the problem's functions that the value is made of."""
        if equation.edge is not None and callable(equation.edge.data):
            self.boundary = equation.edge.data

    def lift(self, x: Tensor) -> Tensor:
        """The Dirichlet data, extended inside the domain."""
        if not self.blueprint.boundary_function:
            return self.boundary_value
        if self.boundary is None:
            raise InputError("this solution needs its boundary function: load it with problem=...")
        return self.boundary(x[:, :1], x)  # type: ignore[no-any-return]

    def value(self, t: Tensor, x: Tensor) -> Tensor:
        if not self.anchored:
            return self.value_network(t, x)
        factor = self.region.factor(x)
        return self.lift(x) + factor * self.value_network(factor, x)  # the factor takes t's place

    def control(self, t: Tensor, x: Tensor) -> Tensor:
        u = self.control_network(t, x)
        return u.clamp(*self.control_network.bounds) if self.bounded else u

    def unit(self, t: Tensor) -> Tensor:
        return self.value_network.scale

    def value_and_slope(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """v̂ and ∇v̂. Where gradients are on, both can be differentiated, in plain PyTorch."""
        again = torch.is_grad_enabled()
        with torch.enable_grad(), ops.use_backend("reference") if again else ops.fixed_weights():
            x = x if x.requires_grad else x.detach().requires_grad_()
            value = self.value(t, x)
            (slope,) = torch.autograd.grad(value, x, torch.ones_like(value), create_graph=again)
        return value if again else value.detach(), slope
