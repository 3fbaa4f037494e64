"""A whole fully connected network in one call: products, biases, LayerNorm and activations."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn import functional as F
from torch.utils.dlpack import to_dlpack

from .affine import affine
from .backend import current_backend, extension, weights_are_fixed
from .native import stream_of
from .product import is_own, product
from .project import Encoding
from .registry import register
from .threads import kernel_threads

_ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "silu": F.silu,
    "relu": F.relu,
    "tanh": torch.tanh,
}
_GPU_ROWS, _GPU_GRADIENTS = 8, 2**22  # of a share at least, and entries of all shares at most
Parameters = Sequence[Tensor | None]


class Layer(NamedTuple):
    weight: Tensor
    bias: Tensor
    gain: Tensor | None = None  # LayerNorm's, if the layer has one
    shift: Tensor | None = None


def _normalise(z: Tensor, gain: Tensor, shift: Tensor) -> Tensor:
    if torch.func.debug_unwrap(z) is z:
        return F.layer_norm(z, gain.shape, gain, shift)
    # Under torch.func, derivatives of layer_norm's forward-mode rule would be wrong.
    z = z - z.mean(-1, keepdim=True)
    return z * (z.square().mean(-1, keepdim=True) + 1e-5).rsqrt() * gain + shift


def _linear(y: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    return product(y, weight.T) + bias if is_own(y, weight.T) else F.linear(y, weight, bias)


def _hidden(z: Tensor, layers: Sequence[Layer], activation: str, sines: int) -> Tensor:
    """The last hidden layer's units, given the first one's affine part."""
    function = _ACTIVATIONS[activation]
    for index, (weight, bias, gain, shift) in enumerate(layers[:-1]):
        z = _linear(z, weight, bias) if index else z
        z = z if gain is None or shift is None else _normalise(z, gain, shift)
        if sines and not index:
            waves, rest = z.split([sines, z.shape[1] - sines], 1)
            z = torch.cat([waves.sin(), function(rest)], 1)
        else:
            z = function(z)
    return z


def _capsules(tensors: Parameters) -> list[Any]:
    return [None if x is None else to_dlpack(x.contiguous()) for x in tensors]


def _layer_parts(parameters: Parameters, linear: int) -> int:
    """With `linear` features, the five tensors of an Encoding follow the layers' parameters."""
    return len(parameters) - 5 * bool(linear)


def _encoder(parameters: Parameters, linear: int) -> Parameters:
    return parameters[_layer_parts(parameters, linear) :][:1]


def _trained(parameters: Parameters, linear: int) -> Parameters:
    """In the order of the kernel's gradient."""
    return [*_encoder(parameters, linear), *parameters[: _layer_parts(parameters, linear)]]


def _fake(
    x: Tensor,
    parameters: Parameters,
    activation: str,
    sines: int,
    linear: int,
    keep: bool,
    clock: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    layers = parameters[: _layer_parts(parameters, linear) : 4]
    encoder = _encoder(parameters, linear)
    units = [x.shape[1] if weight is None else weight.shape[0] for weight in [*encoder, *layers]]
    tile = extension().TILE_ROWS
    padded = -(-x.shape[0] // tile) * tile if keep else 0
    return x.new_empty((x.shape[0], units[-1])), x.new_empty((padded, sum(units[:-1])))


def _kernel(
    x: Tensor,
    parameters: Parameters,
    activation: str,
    sines: int,
    linear: int,
    keep: bool,
    clock: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """The output, and with `keep` the hidden layers' affine parts, for the backward pass."""
    out, kept = _fake(x, parameters, activation, sines, linear, keep)
    first, lead, *buffers = _capsules([x, clock, out, kept if keep else None])
    network = _capsules(parameters), activation, sines, linear
    extension().perceptron(first, *network, *buffers, kernel_threads(), stream_of(x), lead)
    return out, kept


def _grad_fake(
    grad: Tensor,
    kept: Tensor,
    needs: Sequence[bool],
    x: Tensor,
    parameters: Parameters,
    activation: str,
    sines: int,
    linear: int,
    clock: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    count = sum(p.numel() for p in _trained(parameters, linear) if p is not None)
    columns = x.shape[1] + (0 if clock is None else clock.shape[1])
    return x.new_empty((x.shape[0], columns) if needs[0] else 0), x.new_empty(
        count if needs[1] else 0
    )


def _shares(rows: int, parameters: int, on_gpu: bool) -> int:
    """Into how many parts the backward pass splits the rows. Each has a gradient of its own."""
    if on_gpu:
        return max(1, min(rows // _GPU_ROWS, _GPU_GRADIENTS // max(parameters, 1)))
    return max(1, min(kernel_threads(), rows // (2 * extension().TILE_ROWS)))


def _grad_kernel(
    grad: Tensor,
    kept: Tensor,
    needs: Sequence[bool],
    x: Tensor,
    parameters: Parameters,
    activation: str,
    sines: int,
    linear: int,
    clock: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """As `needs` asks: the gradient for [clock, x], and those for the parameters in one vector."""
    grad_x, grads = _grad_fake(grad, kept, needs, x, parameters, activation, sines, linear, clock)
    count = _shares(len(kept), len(grads), x.is_cuda)
    shares = grads.new_zeros((count, len(grads))) if needs[1] else grads
    wanted = grad_x if needs[0] else None, shares if needs[1] else None
    first, lead, *buffers = _capsules([x, clock, grad, kept, *wanted])
    network = _capsules(parameters), activation, sines, linear
    extension().perceptron_backward(first, *network, *buffers, count, stream_of(x), lead)
    if needs[1] and count <= 2:
        return grad_x, shares[0] if count == 1 else torch.add(*shares, out=grads)
    return grad_x, torch.sum(shares, 0, out=grads) if needs[1] else grads


_ARGUMENTS = "Tensor x, Tensor?[] parameters, str activation, int sines, int linear"
_op = register(
    f"perceptron({_ARGUMENTS}, bool keep, Tensor? clock=None) -> (Tensor, Tensor)", _kernel, _fake
)
_grad = register(
    f"perceptron_backward(Tensor grad, Tensor kept, bool[] needs, {_ARGUMENTS}, Tensor? clock=None)"
    " -> (Tensor, Tensor)",
    _grad_kernel,
    _grad_fake,
)


class _Differentiable(torch.autograd.Function):
    """torch.library's own autograd rule cannot take a list with gaps in it."""

    @staticmethod
    def forward(
        ctx: Any, network: tuple[Any, ...], clock: Tensor | None, x: Tensor, *trained: Tensor
    ) -> Tensor:
        out, kept = _op(x, *network, True, clock)
        ctx.save_for_backward(kept, clock, x, *trained)
        ctx.network = network
        return out

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        kept, clock, x, *trained = ctx.saved_tensors
        needs = any(ctx.needs_input_grad[1:3]), any(ctx.needs_input_grad[3:])
        both, flat = _grad(grad, kept, needs, x, *ctx.network, clock)
        grad_clock = both[:, : -x.shape[1]] if ctx.needs_input_grad[1] else None
        grad_x = both[:, -x.shape[1] :] if ctx.needs_input_grad[2] else None
        grads: list[Any] = [None] * len(trained)
        if needs[1]:
            parts = zip(flat.split_with_sizes([p.numel() for p in trained]), trained, strict=True)
            grads = [g if p.ndim == 1 else g.view(p.shape) for g, p in parts]
        return None, grad_clock, grad_x, *grads


def _is_fused(y: Tensor, layers: Sequence[Layer]) -> bool:
    return (
        y.dtype == torch.float32
        and current_backend(y) == "native"
        and len(layers) <= extension().MAX_LAYERS
        and max(layer.bias.shape[0] for layer in layers) <= extension().MAX_UNITS
    )


def perceptron(
    t: Tensor,
    y: Tensor,
    layers: Sequence[Layer],
    activation: str,
    sines: int = 0,
    mixed_precision: bool = False,
    encoding: Encoding | None = None,
) -> Tensor:
    """The network at (t, y), or at (t, encoding(y)). t may have several columns.

    The first `sines` units of its first layer take sin as activation. `mixed_precision` puts the
    hidden layers in bfloat16. The fused kernel is for narrow float32 networks; a wider one
    spends its time in matrix products anyway.
    """
    first = layers[0][:2]
    last = layers[-1][:2]
    fused = not mixed_precision and _is_fused(y, layers)
    most = extension().MAX_UNITS if fused else 0
    if encoding is not None and max(t.shape[1] + y.shape[1], first[0].shape[1]) > most:
        y = encoding(y)
        encoding = None
    if mixed_precision:
        # t joins in full precision, since bfloat16 has too few bits for a time step.
        clock, weight = first[0].split([t.shape[1], y.shape[1]], 1)
        early = F.linear(t, clock, first[1])
        with torch.autocast(y.device.type, torch.bfloat16):
            hidden = _hidden(early + F.linear(y, weight), layers, activation, sines)
        return F.linear(hidden.to(y.dtype), *last)
    if not fused:
        return _linear(_hidden(affine(t, y, *first), layers, activation, sines), *last)
    parameters = [p for layer in layers for p in layer]
    fixed = weights_are_fixed()
    lead: Tensor | None = t
    if t.shape[1] + y.shape[1] > most:
        y = affine(t, y, *(p.detach() if fixed else p for p in first))
        lead = None
        parameters[:2] = (None, None)
    linear = 0 if encoding is None else encoding.linear
    network = [*parameters, *(() if encoding is None else encoding[:5])], activation, sines, linear
    if not torch.is_grad_enabled():
        return _op(y, *network, False, lead)[0]
    trained = [] if fixed else [p for p in _trained(network[0], linear) if p is not None]
    return _Differentiable.apply(network, lead, y, *trained)


def perceptron_and_slope(
    t: Tensor, y: Tensor, layers: Sequence[Layer], activation: str, sines: int, encoding: Encoding
) -> tuple[Tensor, Tensor] | None:
    """A network of one output and its gradient in y, without autograd. None if it is not fused."""
    inputs = max(t.shape[1] + y.shape[1], layers[0].weight.shape[1])
    if not _is_fused(y, layers) or inputs > extension().MAX_UNITS:
        return None
    parameters = [*(p for layer in layers for p in layer), *encoding[:5]]
    network = parameters, activation, sines, encoding.linear
    out, kept = _op(y, *network, True, t)
    return out, _grad(torch.ones_like(out), kept, (True, False), y, *network, t)[0][:, t.shape[1] :]
