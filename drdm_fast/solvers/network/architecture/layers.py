"""Fully connected layers, drawn from the run's own generator."""

import itertools
from collections.abc import Callable

import torch
from torch import Tensor, nn

from .... import ops
from ..settings import Settings
from .encoder import Encoder

MSCALE_BRANCHES = 6
# Forms a network's inputs as linear combinations of a few rows, the same in every column.
Mix = Callable[[Tensor], Tensor]


def uniform(generator: torch.Generator, bound: float, *shape: int) -> nn.Parameter:
    values = torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu")
    return nn.Parameter(values.mul_(2 * bound).sub_(bound))


def _initial_bounds(config: Settings, layer: int, inputs: int) -> tuple[float, float]:
    """Of a layer's uniform weights and biases."""
    unit = inputs**-0.5
    if not config.scaling:
        return unit, unit  # nn.Linear's
    if layer == config.depth:
        return 0.0, 0.0  # The output starts at the pilot's mean.
    gain = 3**0.5 * (1 if config.activation == "tanh" else 1.5)
    # An encoder's features have a total variance near 1, however many they are.
    return (gain, 2.0) if layer == 0 and config.rank else (gain * unit, unit)


class Perceptron(nn.Module):
    """`depth` hidden layers and a linear output, which stays in full precision.

    Sines in the first layer resolve fine detail quickly, and its other units carry the trends.
    """

    decay: Tensor  # each input's share of the `weight_decay` setting

    def __init__(
        self,
        inputs: int,
        width: int,
        outputs: int,
        finite_horizon: bool,
        config: Settings,
        generator: torch.Generator,
    ) -> None:
        super().__init__()
        self.activation = config.activation
        self.sines = int(config.sine_share * width)
        self.in_bfloat16 = config.mixed_precision
        self.weights = nn.ParameterList()
        self.biases = nn.ParameterList()
        sizes = [inputs, *[width] * config.depth, outputs]
        for layer, (before, after) in enumerate(itertools.pairwise(sizes)):
            bounds = _initial_bounds(config, layer, before)
            self.weights.append(uniform(generator, bounds[0], after, before))
            self.biases.append(uniform(generator, bounds[1], after))
        if not (config.scaling and config.rank):
            # t gets the weights of a layer of its own. As one of d + 1 inputs it would be lost.
            self.weights[0].data[:, 0] *= inputs**0.5
            if finite_horizon:
                # With a bias as small as x's, every unit would turn at t = 0 and be linear after.
                self.biases[0].data += uniform(generator, 1, width).data
        normalised = (config.depth - bool(self.sines)) * config.layer_norm
        self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in range(normalised))
        self.register_buffer("decay", torch.ones(inputs))
        self._layers = self._gather()

    def _gather(self) -> list[ops.Layer]:
        """Indexing a ParameterList at each call would cost more than a small layer does."""
        layers = [ops.Layer(*pair) for pair in zip(self.weights, self.biases, strict=True)]
        for index, norm in enumerate(self.norms, bool(self.sines)):
            layers[index] = ops.Layer(*layers[index][:2], *norm.parameters())
        return layers

    def forward(
        self, t: Tensor, y: Tensor, mix: Mix | None = None, encoding: ops.Encoding | None = None
    ) -> Tensor:
        """The network at (t, y), at (t, mix(y)) or at (t, encoding(y))."""
        layers = self._layers
        if mix is not None:
            first = layers[0]
            units = len(layers[0].bias)
            if y.shape[1] > 2 * units:  # Mixing commutes with the product, which narrows the rows.
                clock, weight = first.weight.split([1, y.shape[1]], 1)
                identity = torch.eye(units, dtype=y.dtype, device=y.device)
                layers = [first._replace(weight=torch.cat([clock, identity], 1)), *layers[1:]]
                y = y @ weight.T
            y = mix(y)
        return ops.perceptron(t, y, layers, self.activation, self.sines, self.in_bfloat16, encoding)


class Trunk(nn.Module):
    """One perceptron of (t, y), or MscaleDNN's mean of six, which see (t, y) to (t, 6y)."""

    def __init__(
        self,
        inputs: int,
        outputs: int,
        finite_horizon: bool,
        config: Settings,
        generator: torch.Generator,
    ) -> None:
        super().__init__()
        count = MSCALE_BRANCHES if config.architecture == "mscale" else 1
        width = -(-config.width // count)
        self.inputs = 1 + inputs
        self._branches = [
            Perceptron(1 + inputs, width, outputs, finite_horizon, config, generator)
            for _ in range(count)
        ]
        self.branches = nn.ModuleList(self._branches)

    def with_gradient(self, t: Tensor, x: Tensor, encoder: Encoder) -> tuple[Tensor, Tensor] | None:
        """Its one output and the gradient in x, if one kernel can give them."""
        branch = self._branches[0]
        if not encoder.rank or len(self._branches) > 1 or branch.in_bfloat16:
            return None
        return ops.perceptron_and_slope(
            t, x, branch._layers, branch.activation, branch.sines, encoder.encoding()
        )

    def of_points(self, t: Tensor, x: Tensor, encoder: Encoder) -> Tensor:
        if encoder.rank and len(self._branches) == 1:
            return self._branches[0].forward(t, x, None, encoder.encoding())
        return self(t, encoder(x))

    def forward(self, t: Tensor, y: Tensor, mix: Mix | None = None) -> Tensor:
        outputs = [
            branch(t, y * scale if scale > 1 else y, mix)
            for scale, branch in enumerate(self.branches, 1)
        ]
        return outputs[0] if len(outputs) == 1 else torch.stack(outputs).mean(0)
