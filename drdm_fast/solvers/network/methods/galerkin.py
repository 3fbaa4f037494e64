"""The weak form's loss: how far the residual is from being orthogonal to the test functions."""

import torch
from torch import Tensor

from ....distributed import World
from ..architecture.adversary import Adversary, OwnAdversary


class GalerkinLoss:
    """L(A₁)·L(A₂), for L(A) the mean of ρ·R over a half-batch: the even points, or the odd ones.

    The halves share no noise, so it is an unbiased estimate of |L|². With `whitening` it is
    L(A₁)ᵀ(G + whitening·I)⁻¹L(A₂), for the Gram matrix G of ρ on the batch. That is the squared
    size of the part of R which the test functions can express, however much they overlap.

    It serves any residuals at its points (t, y), until the test network's weights change.
    """

    def __init__(
        self,
        adversary: Adversary | OwnAdversary,
        t: Tensor,
        y: Tensor,
        whitening: float,
        world: World,
    ) -> None:
        self.adversary = adversary
        self.t = t
        self.y = y
        self.world = world
        self.points = len(y) * world.size
        self.phases = adversary.phases(y)
        self.root = None
        if whitening:
            gram = world.sum(adversary.gram(t, y)) / self.points
            gram.diagonal().add_(whitening)
            self.root = torch.linalg.cholesky_ex(gram).L

    def __call__(self, residual: Tensor) -> Tensor:
        sums = self.adversary(self.t, self.y, residual * (2 / self.points), self.phases)
        sums = self.world.sum(sums)  # over all ranks, before the product
        if self.root is not None:
            sums = torch.linalg.solve_triangular(self.root.T, sums, upper=True, left=False)
        first, second = sums
        return (first * second).mean()
