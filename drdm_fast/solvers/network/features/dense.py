"""A full quadratic form, whose matrix is a cubic in time."""

import torch
from torch import Tensor, nn

from .... import ops
from .base import Sample, Sizes, Term, Total, solve_gram

# One batch has too few paths for their whole covariance. More of this ridge trusts it less.
_RIDGE = 0.3


class Dense(Term):
    center: Tensor
    inverse_scale: Tensor

    def __init__(self, sizes: Sizes) -> None:
        super().__init__(sizes)
        self.table = nn.Parameter(torch.zeros(sizes.dim, ops.CLOCK_TERMS * sizes.dim))
        self.register_buffer("center", torch.zeros(1, sizes.dim))
        self.register_buffer("inverse_scale", torch.ones(1, sizes.dim))

    def fit(self, sample: Sample) -> None:
        self.center.copy_(sample.center)
        self.inverse_scale.copy_(sample.inverse_scale)

    def evaluate(self, t: Tensor, x: Tensor, table: Tensor) -> Tensor:
        y = (x - self.center) * self.inverse_scale
        dim = self.sizes.dim
        table = table.detach() if ops.weights_are_fixed() else table
        forms = ((y @ table).unflatten(1, (-1, dim)) * y[:, None]).sum(2)
        return (forms * ops.clock_powers(self.clock(t))).sum(1, keepdim=True) / (2 * dim)

    def with_gradient(self, t: Tensor, x: Tensor, table: Tensor) -> tuple[Tensor, Tensor]:
        if not self.solved:  # An optimiser does not keep the matrices symmetric.
            return super().with_gradient(t, x, table)
        y = (x - self.center) * self.inverse_scale
        dim = self.sizes.dim
        clock = self.clock(t)
        *lower, gradient = (y @ table).split(dim, 1)
        for part in reversed(lower):
            gradient = torch.addcmul(part, gradient, clock)
        return (gradient * y).sum(1, keepdim=True) / (2 * dim), gradient.mul_(
            self.inverse_scale / dim
        )

    def direction(
        self, t: Tensor, x: Tensor, gradients: Tensor, weights: Tensor, total: Total
    ) -> Tensor:
        y = (x - self.center) * self.inverse_scale
        dim = self.sizes.dim
        powers = ops.clock_powers(self.clock(t))
        weighted = y * weights[..., None]
        right = total(
            torch.einsum("tij,tm->mij", weighted.mT @ (gradients / self.inverse_scale), powers)
        )
        # The Gram matrix is taken as a product of one for time and one for space.
        energy = total((weighted * y).sum((1, 2)))[:, None]
        space = total(weighted.flatten(0, 1).T @ y.flatten(0, 1)) / energy.sum()
        right = solve_gram((powers * energy).T @ powers, right.flatten(1), 1e-4)
        right = right.view(-1, dim, dim).transpose(0, 1).flatten(1)
        forms = solve_gram(space, right, _RIDGE).view(dim, -1, dim)
        return (forms + forms.transpose(0, 2)).flatten(1) * (dim / 2)
