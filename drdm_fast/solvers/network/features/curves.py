"""A curve for each coordinate, and a surface for each pair of coordinates that are coupled."""

import torch
from torch import Tensor, nn

from .... import ops
from ....problems.equation import Equation
from ....problems.traits import Traits
from .base import Sample, Sizes, Term, Total, fits_gradients, solve_gram

_REACH = 3.0  # standard deviations within which the polynomials do most of their turning
_RIDGE = 3e-3  # Less resolves more detail, and lets rare points move the coefficients further.
_BLOCK = 2**18  # coordinates whose polynomials are held at a time
_GRAM_POINTS = 1024  # at each time


class _Series(Term):
    """All of its columns are standardised, so one Gram matrix serves for them all."""

    center: Tensor
    inverse_scale: Tensor

    def __init__(self, sizes: Sizes, axes: int, columns: int) -> None:
        super().__init__(sizes)
        self.table = nn.Parameter(torch.zeros(ops.table_rows(axes), columns))
        self.gain = self.table.numel() ** -0.5  # so that an optimiser's steps suit any size
        self.register_buffer("center", torch.zeros(axes, 1, columns))
        self.register_buffer("inverse_scale", torch.ones(axes, 1, columns))

    def columns(self, x: Tensor) -> list[Tensor]:
        return [x]

    def axes(self, x: Tensor) -> list[ops.Axis]:
        return list(map(ops.Axis, self.columns(x), self.center, self.inverse_scale))

    def fit(self, sample: Sample) -> None:
        self.center.copy_(torch.stack(self.columns(sample.center)))
        self.inverse_scale.copy_(torch.stack(self.columns(sample.inverse_scale)) / _REACH)

    def evaluate(self, t: Tensor, x: Tensor, table: Tensor) -> Tensor:
        return ops.series(self.clock(t), table, self.axes(x)) * self.gain

    def gather_gradients(self, gradients: Tensor, x: Tensor) -> Tensor:
        """The gradient in x, from those in the columns."""
        return gradients[0]

    def with_gradient(self, t: Tensor, x: Tensor, table: Tensor) -> tuple[Tensor, Tensor]:
        value, gradients = ops.series_and_slopes(self.clock(t), table, self.axes(x))
        return value.mul_(self.gain), self.gather_gradients(gradients, x).mul_(self.gain)

    def _moments(self, x: Tensor, gradients: Tensor) -> tuple[Tensor, Tensor]:
        """At each time, the basis's gradients summed against the gradients, and against
        themselves."""
        axes = self.axes(x)
        times, paths, _ = x.shape
        bases = [ops.chebyshev(axis, ops.TERMS[len(axes)], slopes=True) for axis in axes]
        # In standardised units, every coordinate counts alike.
        rates = [rate / axis.inverse_scale for (_, rate), axis in zip(bases, axes, strict=True)]  # type: ignore[operator, arg-type]
        errors = [e / a.inverse_scale for e, a in zip(self.columns(gradients), axes, strict=True)]
        few = slice(None, None, max(1, errors[0].shape[-1] * paths // _GRAM_POINTS))
        if len(axes) == 1:
            right = (rates[0] * errors[0]).sum(2).transpose(0, 1)
            design = rates[0][..., few]
        else:
            factors = (rates[0], bases[1][0]), (bases[0][0], rates[1])
            parts = zip(factors, errors, strict=True)
            sums = [torch.einsum("atnk,btnk->tabk", a * error, b) for (a, b), error in parts]
            right = (sums[0] + sums[1]).flatten(1, 2)
            outer = [(a[:, None, ..., few] * b[..., few]).flatten(0, 1) for a, b in factors]
            design = torch.cat(outer, 2)
        flat = design.transpose(0, 1).reshape(times, len(design), -1)
        return right, flat @ flat.mT / design.shape[-1]

    def direction(
        self, t: Tensor, x: Tensor, gradients: Tensor, weights: Tensor, total: Total
    ) -> Tensor:
        each = max(1, ops.chunk_size(_BLOCK, x.device) // x[0].numel())
        blocks = map(self._moments, x.split(each), gradients.split(each))
        right, gram = map(torch.cat, zip(*blocks, strict=True))
        powers = ops.clock_powers(self.clock(t))
        right = torch.einsum("tbk,tm->bmk", right, powers * weights).flatten(0, 1)
        squares = (powers * weights)[:, :, None] * powers[:, None]
        gram = torch.einsum("tab,tmn->ambn", gram.double(), squares.double())
        return solve_gram(total(gram.reshape(len(right), -1)), total(right), _RIDGE) / self.gain


class Curves(_Series):
    def __init__(self, sizes: Sizes) -> None:
        super().__init__(sizes, 1, sizes.dim)

    @staticmethod
    def suits(equation: Equation, traits: Traits) -> bool:
        return fits_gradients(traits)


class Pairs(_Series):
    index: Tensor

    def __init__(self, sizes: Sizes) -> None:
        super().__init__(sizes, 2, sizes.pairs)
        self.register_buffer("index", torch.zeros(2, sizes.pairs, dtype=torch.long))

    @staticmethod
    def suits(equation: Equation, traits: Traits) -> bool:
        return fits_gradients(traits) and traits.pairs is not None

    @staticmethod
    def obstacle(equation: Equation, traits: Traits) -> str:
        return "coordinates that are each coupled to a few others" if traits.pairs is None else ""

    def columns(self, x: Tensor) -> list[Tensor]:
        return [x.gather(-1, index.expand(*x.shape[:-1], -1)) for index in self.index]

    def gather_gradients(self, gradients: Tensor, x: Tensor) -> Tensor:
        total = torch.zeros_like(x)
        for index, gradient in zip(self.index, gradients, strict=True):
            total.scatter_add_(1, index.expand_as(gradient), gradient)
        return total

    def fit(self, sample: Sample) -> None:
        assert sample.traits.pairs is not None
        self.index.copy_(sample.traits.pairs)
        super().fit(sample)
