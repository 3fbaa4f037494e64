"""The least-squares problem of one time: units silu(z·W) of the features z, against the labels.

The first column of z is the constant 1, so the first row of W holds the units' biases. Gram
matrices are small and decide what is done next, so they are on the host, whatever the device.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import silu

from ...linalg import ridge_solve

_RIDGE = 1e-7  # of each column's own square


def outermost(columns: Tensor, rank: int) -> Tensor:
    """(2, k): in each column, the entries of this rank from below and from above."""
    return torch.stack([columns.topk(rank, 0, largest=side).values[-1] for side in (False, True)])


def solve_normal_equations(gram: Tensor, ridge: float = _RIDGE) -> tuple[Tensor, float]:
    """The coefficients for the last column, from all the others, and the square that is left."""
    matrix = gram[:-1, :-1]
    right = gram[:-1, -1]
    coefficients = ridge_solve(matrix, right, ridge * matrix.diagonal() + 1e-30)
    return coefficients, left_over(gram, coefficients)


def left_over(gram: Tensor, coefficients: Tensor) -> float:
    """The square of the last column's residual, down to what rounding allows."""
    matrix = gram.numpy()
    residual = np.append(-coefficients.numpy(), 1.0)
    return float(max(residual @ matrix @ residual, 1e-7 * matrix[-1, -1], 1e-30))


@dataclass(frozen=True)
class Design:
    """Each point gives an equation for its value and, if there are `rates`, one for a derivative.

    Attributes:
        z: (n, 1 + k).
        rates: z's derivative along one direction at each point.
        targets: (1 or 2, n, 1), the value and that derivative.
        weights: of the squared errors of the two kinds.
    """

    z: Tensor
    rates: Tensor | None
    targets: Tensor
    weights: tuple[float, ...] = ()

    def __getitem__(self, rows: slice) -> "Design":
        rates = None if self.rates is None else self.rates[rows]
        return replace(self, z=self.z[rows], rates=rates, targets=self.targets[:, rows])

    def columns(self, weight: Tensor) -> list[Tensor]:
        """For the values and for the derivatives, a matrix whose columns are z, the units and the
        target."""
        inner = self.z @ weight
        kinds = [(self.z, silu(inner))]
        if self.rates is not None:
            kinds.append((self.rates, torch.ops.aten.silu_backward(self.rates @ weight, inner)))
        return [torch.cat([*kind, y], 1) for kind, y in zip(kinds, self.targets, strict=True)]

    def grams(self, weight: Tensor, exact: bool = True) -> Tensor:
        """The Gram matrix of each matrix of `columns`, in float64. Unless they are to be `exact`,
        the products are formed in z's type."""
        each = (a.double() if exact else a for a in self.columns(weight))
        return torch.stack([a.T @ a for a in each]).to("cpu", torch.float64)

    def combine(self, grams: Tensor) -> Tensor:
        return (grams * grams.new_tensor(self.weights)[:, None, None]).sum(0)

    def gram(self, weight: Tensor) -> Tensor:
        return self.combine(self.grams(weight))

    def linearise(self, weight: Tensor, coefficients: Tensor) -> Tensor:
        """The Gram matrix of the fit's derivatives in its coefficients and in W, and of its
        residual, which is the last column."""
        z = self.z
        coefficients = coefficients.to(z)
        heights = coefficients[len(weight) :]
        inner = z @ weight
        share = inner.sigmoid()
        first = heights * share * (1 + inner * (1 - share))
        turns = [z[:, :, None] * first[:, None]]
        if self.rates is not None:
            second = heights * share * (1 - share) * (2 + inner * (1 - 2 * share))
            bent = z[:, :, None] * (second * (self.rates @ weight))[:, None]
            turns.append(bent.addcmul_(self.rates[:, :, None], first[:, None]))
        grams = []
        for columns, turn in zip(self.columns(weight), turns, strict=True):
            residual = columns[:, -1:] - columns[:, :-1] @ coefficients[:, None]
            rows = torch.cat([columns[:, :-1], turn.flatten(1), residual], 1)
            grams.append(rows.T @ rows)
        return self.combine(torch.stack(grams).to("cpu", torch.float64))
