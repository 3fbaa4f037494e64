"""The general network: two hidden layers and a diagonal quadratic, which all add to the output.

Every gain, bias and output weight is a sum over the terms of a clock. Some of the first layer's
units are sines, and one more is a soft maximum of diagonal quadratics. Each input is scaled, and
then bent by a learned curve. The kernel is for CPUs; elsewhere the reference runs.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn.functional import silu
from torch.utils.dlpack import to_dlpack

from .backend import current_backend, extension
from .threads import kernel_threads

# As in csrc/wide.h.
_BEND = 0.03  # The bend of an input is a cubic for about 1/√_BEND spreads, and then straight.
_FIRST_SHARPNESS = 2.0  # of the soft maximum, in units of the inputs' spread


class WideWeights(NamedTuple):
    """From `gain` on, each has a column for each term of the clock."""

    first: Tensor  # (width, inputs)
    pool: Tensor  # (pooled, inputs)
    pool_square: Tensor  # the same shape, or with no rows
    second: Tensor  # (narrow, width + 1)
    bend: Tensor  # (2, inputs): of a square and a cube
    gain: Tensor
    bias: Tensor
    output: Tensor
    second_bias: Tensor
    second_output: Tensor
    linear: Tensor
    quadratic: Tensor
    level: Tensor
    pool_gain: Tensor
    pool_bias: Tensor


class Wide(NamedTuple):
    """Its results are (n, 1) values and (n, inputs) slopes, for an (n, terms) clock."""

    weights: WideWeights
    center: Tensor
    inverse_scale: Tensor
    sines: int

    def value(self, clock: Tensor, x: Tensor) -> Tensor:
        if not self._is_fused(clock, x):
            return _reference(self, clock, x)
        return self._fused(clock, x, False)[0]

    def jet(self, clock: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """Where gradients are on, both can be differentiated once in the weights."""
        if self._is_fused(clock, x):
            return self._fused(clock, x, True)
        again = torch.is_grad_enabled()
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            value = _reference(self, clock, x)
            (slopes,) = torch.autograd.grad(value.sum(), x, create_graph=again)
        return value if again else value.detach(), slopes

    def fit_gradients(
        self, clock: Tensor, x: Tensor, values: Tensor, slopes: Tensor, loss_weights: Tensor
    ) -> WideWeights:
        """The gradient in the weights of Σ w₀·(value − values)² + w₁·|slope − slopes|², in one
        pass. The w are the (n, 2) `loss_weights`, and slopes count in the scaled inputs."""
        if self._is_fused(clock, x):
            columns = (each.contiguous() for each in (clock, x, values, slopes, loss_weights))
            return _weight_gradients(self, *columns)
        with torch.enable_grad():
            leaves = WideWeights._make(each.detach().requires_grad_() for each in self.weights)
            value, slope = self._replace(weights=leaves).jet(clock, x)
            miss = ((slope - slopes) / self.inverse_scale).square().sum(1, keepdim=True)
            loss = (loss_weights * torch.cat([(value - values).square(), miss], 1)).sum()
            return WideWeights._make(torch.autograd.grad(loss, leaves, materialize_grads=True))

    def _is_fused(self, clock: Tensor, x: Tensor) -> bool:
        if type(x) is not Tensor or torch.compiler.is_compiling() or torch.jit.is_tracing():
            return False
        follows = torch.is_grad_enabled() and (x.requires_grad or clock.requires_grad)
        plain = all(torch.func.debug_unwrap(y) is y for y in (clock, x)) and not follows
        return plain and x.is_cpu and x.dtype == torch.float32 and current_backend(x) == "native"

    def _fused(self, clock: Tensor, x: Tensor, sloped: bool) -> tuple[Tensor, Tensor]:
        inputs = self, clock.contiguous(), x.contiguous(), sloped
        return _Fused.apply(*inputs, *self.weights) if torch.is_grad_enabled() else _kernel(*inputs)


def _reference(network: Wide, clock: Tensor, x: Tensor) -> Tensor:
    w = network.weights
    clock = clock.T  # A column is a point, so that each kind of unit is contiguous.
    scaled = ((x - network.center) * network.inverse_scale).T
    level = scaled * (1 + _BEND * scaled.square()).rsqrt()
    square, cube = w.bend[..., None]
    y = scaled + scaled * level * (square + cube * level)
    squares = (y.square() - 1) / 2
    z = w.bias @ clock + w.first @ y * (1 + w.gain @ clock)
    sharpness = (w.pool_gain @ clock).exp() * _FIRST_SHARPNESS
    pooled = w.pool_bias @ clock + w.pool @ y
    pooled = pooled + w.pool_square @ squares if len(w.pool_square) else pooled
    top = (pooled * sharpness).logsumexp(0, keepdim=True) / sharpness
    h = torch.cat([z[: network.sines].sin(), silu(z[network.sines :]), top])
    deep = silu(w.second_bias @ clock + w.second @ h)
    direct = w.linear.T @ y + w.quadratic.T @ squares
    terms = w.output.T @ h + w.second_output.T @ deep + direct * len(y) ** -0.5 + w.level.T
    return (terms * clock).sum(0)[:, None]


def _launch(network: Wide, clock: Tensor, x: Tensor, *results: Tensor | None) -> None:
    """The results are the values, slopes, loss weights and weights' gradients of csrc/wide.h."""
    inputs = x, clock, network.center, network.inverse_scale
    extension().wide(
        *map(to_dlpack, inputs),
        [to_dlpack(weight) for weight in network.weights],
        network.sines,
        *(None if each is None else to_dlpack(each) for each in results),
        kernel_threads(),
    )


def _kernel(network: Wide, clock: Tensor, x: Tensor, sloped: bool) -> tuple[Tensor, Tensor]:
    values = x.new_empty(len(x), 1)
    slopes = x.new_empty(x.shape if sloped else 0)
    _launch(network, clock, x, values, slopes if sloped else None, None, None)
    return values, slopes


def _weight_gradients(network: Wide, clock: Tensor, x: Tensor, *loss: Tensor | None) -> WideWeights:
    """The backward pass. `loss` is the values, slopes and loss weights of csrc/wide.h."""
    sizes = [weight.numel() for weight in network.weights]
    shares = x.new_zeros(kernel_threads(), sum(sizes))
    _launch(network, clock, x, *loss, shares)
    grads = zip(shares.sum(0).split(sizes), network.weights, strict=True)
    return WideWeights._make(grad.view_as(weight) for grad, weight in grads)


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, network: Wide, clock: Tensor, x: Tensor, sloped: bool, *weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        ctx.inputs = network, clock, x
        ctx.sloped = sloped
        return _kernel(network, clock, x, sloped)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, of_values: Tensor, of_slopes: Tensor) -> tuple[Tensor | None, ...]:
        network, clock, x = ctx.inputs
        loss = of_values.contiguous(), of_slopes.contiguous() if ctx.sloped else None, None
        return None, None, None, None, *_weight_gradients(network, clock, x, *loss)
