"""The general value network, which assumes no structure and has no bottleneck."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from .... import ops
from ....model.autograd import with_gradient
from ....model.base import Approximation
from ....model.blueprint import Blueprint
from ..settings import Settings
from .encoder import Encoder
from .layers import uniform

_CLOCK_TERMS = 5
_SOONEST = 0.02  # of the horizon: the time to go below which the clock no longer speeds up
_NARROWER = 4  # the first layer's units for each of the second's
_LEAST_RUN = 512  # rows of one time, for which it pays to apply the clock only once
_POOLED = 32  # affine functions under the soft maximum
_FIRST_SHARPNESS = 2.0  # of that maximum, in units of the coordinates' spread
_BEND = 0.03  # The bend of a coordinate is a cubic for about 1/√_BEND spreads, and then straight.
_ROWS = 1024  # that are evaluated at a time on a CPU, so that their activations stay in the cache


class _Activation(torch.autograd.Function):
    """sin for the first rows and silu for the others, and their derivatives. Its backward pass
    takes a fraction of autograd's, and cannot be differentiated again."""

    @staticmethod
    def forward(ctx: Any, z: Tensor, sines: int) -> tuple[Tensor, Tensor]:
        h = torch.empty_like(z)
        first = torch.empty_like(z)
        torch.sin(z[:sines], out=h[:sines])
        torch.cos(z[:sines], out=first[:sines])
        gate = z[sines:].sigmoid()
        torch.mul(z[sines:], gate, out=h[sines:])
        torch.addcmul(gate + h[sines:], gate, h[sines:], value=-1, out=first[sines:])
        ctx.save_for_backward(h, first, gate)
        return h, first

    @staticmethod
    def backward(ctx: Any, of_h: Tensor, of_first: Tensor) -> tuple[Tensor, None]:  # type: ignore[override]
        h, first, gate = ctx.saved_tensors
        sines = len(h) - len(gate)
        grad = of_h * first
        grad[:sines].addcmul_(of_first[:sines], h[:sines], value=-1)
        # With s for the gate, silu″ = s + silu′ − 2·s·silu′.
        curvature = torch.addcmul(gate + first[sines:], gate, first[sines:], value=-2)
        grad[sines:].addcmul_(of_first[sines:], curvature)
        return grad, None


class WideNetwork(Approximation):
    """Two hidden layers and a diagonal quadratic, which all add to the output.

    Every gain, bias and output weight is a function of time, so a direction that is learned at one
    time serves all others, however much sharper v is there. Half of the first layer's units are
    sines, and one more is a soft maximum of affine functions, as the best of several assets,
    targets or modes gives. Each coordinate is first bent by a learned curve, which can make a price
    its logarithm.

    Inside, a column is a point, so that the two kinds of unit are contiguous.
    """

    offset: Tensor
    bend_units: Tensor  # in which steps of one size suit a square and a cube
    terms = ()

    def __init__(self, blueprint: Blueprint, config: Settings, generator: torch.Generator) -> None:
        super().__init__()
        dim = blueprint.dim
        self.width = width = config.width
        narrow = max(1, width // _NARROWER)
        self.horizon = blueprint.horizon
        self.sines = int(config.sine_share * width)
        self.encoder = Encoder(dim, 0, 0, True)
        self.register_buffer("offset", torch.zeros(1, 1))

        def in_time(rows: int, bound: float) -> nn.Parameter:
            weight = uniform(generator, bound, rows, _CLOCK_TERMS)
            weight.data[:, 1:] = 0
            return weight

        self.bend = nn.Parameter(torch.zeros(2, dim))
        self.first = uniform(generator, (3 / dim) ** 0.5, width, dim)
        self.gain = in_time(width, 0.0)
        self.bias = in_time(width, 1.0)
        self.output = in_time(width + 1, 0.01)
        self.second = uniform(generator, width**-0.5, narrow, width + 1)
        self.second_bias = in_time(narrow, 0.1)
        self.second_output = in_time(narrow, 0.01)
        self.linear = in_time(dim, 0.0)
        self.quadratic = in_time(dim, 0.0)
        self.level = in_time(1, 0.0)
        self.register_buffer("bend_units", torch.tensor([[0.3], [0.06]]), persistent=False)
        self.pool = uniform(generator, (3 / dim) ** 0.5, _POOLED, dim)
        self.pool_gain = in_time(1, 0.0)
        self.pool_bias = in_time(_POOLED, 0.0)
        self._skip = dim**-0.5

    def extent(self) -> tuple[Tensor, Tensor]:
        return self.encoder.center, 1 / self.encoder.inverse_scale

    def _clock(self, t: Tensor) -> Tensor:
        """(terms, n). A kink in the terminal function widens like the root of the time to go."""
        root = ((1 + _SOONEST) - t.T / self.horizon).sqrt()
        s = 2 * root - 1.2  # The terms are centred, and roughly orthogonal over the horizon.
        powers = torch.ones_like(s), s, s.square() - 0.3, s**3 - 0.4 * s
        return torch.cat([*powers, 0.3 / root - 0.5])

    def _inputs(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """(d, n): the bent coordinates, and two parts of them that their derivative needs too."""
        y = self.encoder(x).T
        inverse = torch.addcmul(y.new_ones(()), y, y, value=_BEND).rsqrt()
        level = y * inverse  # It follows y near 0, and levels off far out.
        square, cube = (self.bend * self.bend_units)[..., None]
        return torch.addcmul(y, y * level, torch.addcmul(square, cube, level)), level, inverse

    def _pooled(self, clock: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """What goes under the soft maximum, and the sharpness that it is multiplied by."""
        sharpness = (self.pool_gain @ clock).exp() * _FIRST_SHARPNESS
        return torch.addmm(self.pool_bias @ clock, self.pool, y) * sharpness, sharpness

    def _value(self, t: Tensor, x: Tensor) -> Tensor:
        clock = self._clock(t)
        y = self._inputs(x)[0]
        z = torch.addcmul(self.bias @ clock, self.first @ y, 1 + self.gain @ clock)
        pooled, sharpness = self._pooled(clock, y)
        top = pooled.logsumexp(0, keepdim=True) / sharpness
        h = torch.cat([z[: self.sines].sin(), silu(z[self.sines :]), top])
        deep = silu(torch.addmm(self.second_bias @ clock, self.second, h))
        skip = torch.addcmul(self.linear @ clock, self.quadratic @ clock, y, value=0.5)
        parts = _dot(self.output @ clock, h) + _dot(self.second_output @ clock, deep)
        return self._scaled(clock, parts, _dot(skip, y))

    def _scaled(self, clock: Tensor, layers: Tensor, skip: Tensor) -> Tensor:
        level = self.level @ clock - self._skip / 2 * self.quadratic.sum(0, True) @ clock
        return torch.addcmul(
            self.offset, self.scale, (layers + level).add(skip, alpha=self._skip).T
        )

    def jet(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """v̂ and ∇v̂. Both can be differentiated once in the weights."""
        clock = self._clock(t)
        y, level, inverse = self._inputs(x)
        gain = 1 + self.gain @ clock
        z = torch.addcmul(self.bias @ clock, self.first @ y, gain)
        h, slope = _Activation.apply(z, self.sines)
        pooled, sharpness = self._pooled(clock, y)
        top = pooled.logsumexp(0, keepdim=True)
        shares = (pooled - top).exp()
        h = torch.cat([h, top / sharpness])
        deep, deep_slope = _Activation.apply(
            torch.addmm(self.second_bias @ clock, self.second, h), 0
        )
        output = self.output @ clock
        deep_output = self.second_output @ clock
        half = self.quadratic @ clock * y / 2
        skip = self.linear @ clock + half
        value = self._scaled(clock, _dot(output, h) + _dot(deep_output, deep), _dot(skip, y))
        of_h = torch.addmm(output, self.second.T, deep_slope * deep_output)
        of_y = torch.addmm(skip + half, self.first.T, of_h[:-1] * slope * gain, beta=self._skip)
        of_y = torch.addmm(of_y, self.pool.T, shares * of_h[-1:])
        square, cube = (self.bend * self.bend_units)[..., None]
        fading = inverse.square()
        stretch = 1 + level * (square * (1 + fading) + cube * level * (1 + 2 * fading))
        return value, (of_y * stretch).T * (self.scale * self.encoder.inverse_scale)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.cat([self._value(*block) for block in _blocks(t, x)])

    def value_and_gradient(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        if torch.is_grad_enabled():
            return with_gradient(self, t, x)
        values, gradients = zip(*(self.jet(*block) for block in _blocks(t, x)), strict=True)
        return torch.cat(values), torch.cat(gradients)


def _dot(weights: Tensor, units: Tensor) -> Tensor:
    return weights.T @ units if weights.shape[1] == 1 else (weights * units).sum(0, keepdim=True)


def _blocks(t: Tensor, x: Tensor) -> list[tuple[Tensor, Tensor]]:
    """The rows, in blocks whose activations stay in a CPU's cache. A block of one time gets that
    time only once. Where anything is differentiated or traced, there is a single block."""
    plain = x.is_cpu and ops.current_backend(x) == "native" and not torch.is_grad_enabled()
    if not plain or len(x) < _LEAST_RUN:
        return [(t, x)]
    times, counts = t[:, 0].unique_consecutive(return_counts=True)
    if len(times) * _LEAST_RUN > len(x):
        return list(zip(t.split(_ROWS), x.split(_ROWS), strict=True))
    runs = zip(times.view(-1, 1, 1), x.split(counts.tolist()), strict=True)
    return [(time, block) for time, run in runs for block in run.split(_ROWS)]
