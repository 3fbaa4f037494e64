"""The general network: two hidden layers and a diagonal quadratic, which all add to the output.

Every gain, bias and output weight is a sum over the terms of a clock. Some of the first layer's
units are sines, and one more is a soft maximum of diagonal quadratics. Each input is scaled, and
then bent by a learned curve.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn.functional import silu
from torch.utils.dlpack import to_dlpack

from .backend import current_backend, extension
from .native import stream_of
from .threads import kernel_threads

# As in csrc/wide.h.
_BEND = 0.03  # The bend of an input is a cubic for about 1/√_BEND spreads, and then straight.
_FIRST_SHARPNESS = 2.0  # of the soft maximum, in units of the inputs' spread
_SOONEST = 0.02  # of the horizon or a period: the time to go below which a clock speeds up no more
USUAL_TERMS = 5  # of the clock, which follow from the time that is left

_LEAST_SHARE = 4  # tiles of rows for which a CPU's thread is worth waking
_GPU_SHARES = 256  # about two for each multiprocessor of a large GPU


def toward(left: Tensor) -> tuple[Tensor, Tensor]:
    """The root of the share of the time that is left, and its inverse, both centred."""
    root = (left + _SOONEST).sqrt()
    return 2 * root - 1.2, 0.3 / root - 0.5


def clock_terms(times: Tensor, terms: int) -> Tensor:
    """(n, terms), which are roughly orthogonal over the horizon. The first is 1.

    `times` holds the share of the horizon that is left, and then any terms beyond the usual ones.
    """
    if terms == 1:
        return torch.ones_like(times)
    s, steep = toward(times[:, :1])
    square = s.square() - 0.3
    return torch.cat([torch.ones_like(s), s, square, s * (square - 0.1), steep, times[:, 1:]], 1)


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
    """Its results are (n, 1) values and (n, inputs) slopes, at `times` as in `clock_terms`."""

    weights: WideWeights
    center: Tensor
    inverse_scale: Tensor
    sines: int

    def value(self, times: Tensor, x: Tensor) -> Tensor:
        if not self._is_fused(times, x):
            return _reference(self, times, x)
        return self._fused(times, x, False)[0]

    def jet(self, times: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """Where gradients are on, both can be differentiated once in the weights."""
        if self._is_fused(times, x):
            return self._fused(times, x, True)
        again = torch.is_grad_enabled()
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            value = _reference(self, times, x)
            (slopes,) = torch.autograd.grad(value.sum(), x, create_graph=again)
        return value if again else value.detach(), slopes

    def fit_gradients(
        self,
        times: Tensor,
        x: Tensor,
        values: Tensor,
        slopes: Tensor,
        loss_weights: Tensor,
        rough: bool = False,
    ) -> WideWeights:
        """The gradient in the weights of Σ w₀·(value − values)² + w₁·|slope − slopes|², in one
        pass. The w are the (n, 2) `loss_weights`, and slopes count in the scaled inputs.

        If it may be `rough`, each row's part in a layer's gradient is a product of bfloat16
        numbers, where that is faster. The misses themselves and all sums stay in float32.
        """
        if self._is_fused(times, x):
            columns = (each.contiguous() for each in (times, x, values, slopes, loss_weights))
            return _weight_gradients(self, *columns, rough=rough)
        with torch.enable_grad():
            leaves = WideWeights._make(each.detach().requires_grad_() for each in self.weights)
            value, slope = self._replace(weights=leaves).jet(times, x)
            miss = ((slope - slopes) / self.inverse_scale).square().sum(1, keepdim=True)
            loss = (loss_weights * torch.cat([(value - values).square(), miss], 1)).sum()
            return WideWeights._make(torch.autograd.grad(loss, leaves, materialize_grads=True))

    def _is_fused(self, times: Tensor, x: Tensor) -> bool:
        if type(x) is not Tensor or torch.compiler.is_compiling() or torch.jit.is_tracing():
            return False
        follows = torch.is_grad_enabled() and (x.requires_grad or times.requires_grad)
        plain = all(torch.func.debug_unwrap(y) is y for y in (times, x)) and not follows
        return (
            plain and not x.is_meta and x.dtype == torch.float32 and current_backend(x) == "native"
        )

    def _fused(self, times: Tensor, x: Tensor, sloped: bool) -> tuple[Tensor, Tensor]:
        inputs = self, times.contiguous(), x.contiguous(), sloped
        return _Fused.apply(*inputs, *self.weights) if torch.is_grad_enabled() else _kernel(*inputs)


def _reference(network: Wide, times: Tensor, x: Tensor) -> Tensor:
    w = network.weights
    # A column is a point, so that each kind of unit is contiguous.
    clock = clock_terms(times, w.gain.shape[1]).T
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


def _shares(x: Tensor) -> int:
    """Into how many parts the rows are split. Each has room and a gradient of its own."""
    tiles = -(-len(x) // extension().TILE_ROWS)
    return max(
        1, min(tiles, _GPU_SHARES) if x.is_cuda else min(tiles // _LEAST_SHARE, kernel_threads())
    )


def _launch(
    network: Wide, times: Tensor, x: Tensor, *results: Tensor | None, rough: bool = False
) -> None:
    """The results are the values, slopes, loss weights and weights' gradients of csrc/wide.h."""
    w = network.weights
    sizes = x.shape[1], w.first.shape[0], w.second.shape[0], w.pool.shape[0], w.gain.shape[1]
    room = x.new_empty(_shares(x), extension().wide_room(*sizes))
    extension().wide(
        *map(to_dlpack, (x, times, network.center, network.inverse_scale)),
        list(map(to_dlpack, w)),
        network.sines,
        to_dlpack(room),
        *[None if each is None else to_dlpack(each) for each in results],
        rough,
        kernel_threads(),
        stream_of(x),
    )


def _kernel(network: Wide, times: Tensor, x: Tensor, sloped: bool) -> tuple[Tensor, Tensor]:
    values = x.new_empty(len(x), 1)
    slopes = x.new_empty(x.shape if sloped else 0)
    _launch(network, times, x, values, slopes if sloped else None, None, None)
    return values, slopes


def _weight_gradients(
    network: Wide, times: Tensor, x: Tensor, *loss: Tensor | None, rough: bool = False
) -> WideWeights:
    """The backward pass. `loss` is the values, slopes and loss weights of csrc/wide.h."""
    sizes = [weight.numel() for weight in network.weights]
    shares = x.new_zeros(_shares(x), sum(sizes))
    _launch(network, times, x, *loss, shares, rough=rough)
    flat = shares[0] if len(shares) == 1 else shares.sum(0)
    grads = map(Tensor.view_as, flat.split_with_sizes(sizes), network.weights)
    return WideWeights._make(grads)


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, network: Wide, times: Tensor, x: Tensor, sloped: bool, *weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        ctx.inputs = network, times, x
        ctx.sloped = sloped
        return _kernel(network, times, x, sloped)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, of_values: Tensor, of_slopes: Tensor) -> tuple[Tensor | None, ...]:
        network, times, x = ctx.inputs
        loss = of_values.contiguous(), of_slopes.contiguous() if ctx.sloped else None, None
        return None, None, None, None, *_weight_gradients(network, times, x, *loss)
