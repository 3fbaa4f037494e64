"""The general value network, which assumes no structure and has no bottleneck."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from .... import ops
from ....model.autograd import with_gradient
from ....model.base import Approximation
from ....model.blueprint import Blueprint
from ....paths.adjoint import linearise
from ..features import EdgeDistance, Sizes, family_names
from ..settings import Settings
from .clock import Clock
from .encoder import Encoder
from .layers import uniform

_NARROWER = 4  # the first layer's units for each of the second's
_BLEND_UNIT = 10.0  # of the logarithms of the weights that blend the factor
_LASTING_LEAD = 3.0  # of that for the shape after a long time, at first
_SQUARE_UNIT = 0.6  # of the weights on the squares under the soft maximum
_POOLED = 32  # functions under the soft maximum


class Targets(NamedTuple):
    """Points with what v̂ and ∇v̂ are to be there, and the weights of their squared misses."""

    t: Tensor
    x: Tensor
    values: Tensor
    value_weights: Tensor
    gradients: Tensor
    gradient_weights: Tensor


class WideNetwork(Approximation):
    """`ops.Wide`, with inputs and an output in the problem's units.

    Its gains and biases are functions of time, so a direction that is learned at one time serves
    all others, however much sharper v is there. Its soft maximum is what the best of several
    assets, targets or modes gives. What goes under it is curved only where v steers the paths. The
    bend of a coordinate can make a price its logarithm.

    With an edge that ends paths, the nearness to it gives more inputs. If v is a constant there,
    that is the `offset`, and the layers are multiplied by a learned blend of functions that vanish
    on the edge.
    """

    offset: Tensor
    bend_units: Tensor  # in which steps of one size suit a square and a cube
    nearness_sizes: Tensor
    terms = ()

    def __init__(self, blueprint: Blueprint, config: Settings, generator: torch.Generator) -> None:
        super().__init__()
        self.width = width = config.width
        narrow = max(1, width // _NARROWER)
        self.sines = int(config.sine_share * width)
        self.encoder = Encoder(blueprint.dim, 0, 0, True)
        self.clock = Clock(blueprint)
        self.register_buffer("offset", torch.zeros(1, 1))
        names = family_names(config.features)
        self.families = nn.ModuleDict(
            {"edge": EdgeDistance(Sizes.of(blueprint))} if "edge" in names else {}
        )
        inputs = blueprint.dim + EdgeDistance.width * len(self.families)

        def in_time(rows: int, bound: float) -> nn.Parameter:
            weight = uniform(generator, bound, rows, self.clock.terms)
            weight.data[:, 1:] = 0
            return weight

        self.bend = nn.Parameter(torch.zeros(2, inputs))
        self.first = uniform(generator, (3 / inputs) ** 0.5, width, inputs)
        self.gain = in_time(width, 0.0)
        self.bias = in_time(width, 1.0)
        self.output = in_time(width + 1, 0.01)
        self.second = uniform(generator, width**-0.5, narrow, width + 1)
        self.second_bias = in_time(narrow, 0.1)
        self.second_output = in_time(narrow, 0.01)
        self.linear = in_time(inputs, 0.0)
        self.quadratic = in_time(inputs, 0.0)
        self.level = in_time(1, 0.0)
        self.register_buffer("bend_units", torch.tensor([[0.3], [0.06]]), persistent=False)
        self.pool = uniform(generator, (3 / inputs) ** 0.5, _POOLED, inputs)
        # A layer beside the edge has to be learned. Few points lie there to unlearn a random one.
        self.first.data[:, blueprint.dim :] = 0
        self.pool.data[:, blueprint.dim :] = 0
        # With these, a thin layer is no steeper than the thickest, so that noise builds none.
        sizes = (torch.tensor([ops.DURATIONS]) / max(ops.DURATIONS)).sqrt()
        self.register_buffer("nearness_sizes", sizes, persistent=False)
        self.vanishes = bool(self.families) and not (blueprint.flux or blueprint.boundary_function)
        self.factor_logits = in_time((1 + EdgeDistance.width) * self.vanishes, 0.0)
        self.factor_logits.data[:-1, 0] -= _LASTING_LEAD / _BLEND_UNIT
        self.pool_square = nn.Parameter(
            torch.zeros(_POOLED * blueprint.form["curved_pool"], inputs)
        )
        self.pool_gain = in_time(1, 0.0)
        self.pool_bias = in_time(_POOLED, 0.0)

    def extent(self) -> tuple[Tensor, Tensor]:
        return self.encoder.center, 1 / self.encoder.inverse_scale

    def _layers(self) -> ops.Wide:
        weights = ops.WideWeights._make(map(self._parameters.get, ops.WideWeights._fields))  # type: ignore[arg-type]
        center = self.encoder.center
        inverse_scale = self.encoder.inverse_scale
        if more := self.first.shape[1] - center.shape[1]:
            center = nn.functional.pad(center, (0, more))
            inverse_scale = torch.cat([inverse_scale, self.nearness_sizes], 1)
        weights = weights._replace(
            bend=self.bend * self.bend_units, pool_square=self.pool_square * _SQUARE_UNIT
        )
        return ops.Wide(weights, center, inverse_scale, self.sines)

    def _inputs(self, t: Tensor, x: Tensor, times: Tensor) -> tuple[Tensor, Tensor | float]:
        """Those of the layers, and the factor on their output."""
        if not self.families:
            return x, 1.0
        edge = self.families["edge"]
        assert isinstance(edge, EdgeDistance)
        nearness = edge(t, x)
        inputs = torch.cat([x, nearness], 1)
        if not self.vanishes:
            return inputs, 1.0
        clock = ops.clock_terms(times, self.clock.terms)
        shares = (_BLEND_UNIT * clock @ self.factor_logits.T).exp() / len(self.factor_logits)
        factors = torch.cat([(nearness + 1) / 2, edge.lasting(x)], 1)
        return inputs, (shares * factors).sum(1, keepdim=True)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        if ops.weights_are_fixed() and x.requires_grad and not t.requires_grad:
            with torch.no_grad():
                value, gradient = self.jet(t, x.detach())
            return linearise(value, gradient, x, x.detach())
        times = self.clock(t)
        inputs, factor = self._inputs(t, x, times)
        return torch.addcmul(self.offset, self.scale * factor, self._layers().value(times, inputs))

    def jet(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """v̂ and ∇v̂. Both can be differentiated once in the weights."""
        times = self.clock(t)
        if not self.families:
            value, slopes = self._layers().jet(times, x)
            return torch.addcmul(self.offset, self.scale, value), slopes * self.scale
        again = torch.is_grad_enabled()
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            inputs, factor = self._inputs(t, x, times)
        value, slopes = self._layers().jet(times, inputs.detach())
        with torch.enable_grad():
            tangent = linearise(value, slopes, inputs, inputs.detach())
            value = torch.addcmul(self.offset, self.scale * factor, tangent)
            (gradient,) = torch.autograd.grad(value.sum(), x, create_graph=again)
        return value if again else value.detach(), gradient

    def fit_gradients(self, targets: Targets, rough: bool = False) -> list[Tensor]:
        """The gradient of the targets' loss, in each of the parameters that is not empty. `rough`
        is as in `ops.Wide`."""
        parameters = {
            name: each
            for name, each in self._parameters.items()
            if each is not None and each.numel()
        }
        if self.families:
            with torch.enable_grad():
                value, gradient = self.jet(targets.t, targets.x)
                miss = (gradient - targets.gradients) / self.encoder.inverse_scale
                loss = (targets.value_weights * (value - targets.values).square()).sum()
                loss = loss + (targets.gradient_weights * miss.square()).sum()
                return list(
                    torch.autograd.grad(loss, [*parameters.values()], materialize_grads=True)
                )
        with torch.no_grad():
            grads = self._layers().fit_gradients(
                self.clock(targets.t),
                targets.x,
                (targets.values - self.offset) / self.scale,
                targets.gradients / self.scale,
                torch.cat([targets.value_weights, targets.gradient_weights], 1)
                * self.scale.square(),
                rough,
            )
            grads.bend.mul_(self.bend_units)
            grads.pool_square.mul_(_SQUARE_UNIT)
        return [getattr(grads, name) for name in parameters]

    def value_and_gradient(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        return with_gradient(self, t, x) if torch.is_grad_enabled() else self.jet(t, x)
