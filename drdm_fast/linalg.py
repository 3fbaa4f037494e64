"""The one ridge solve, which every least-squares fit uses, and how a cloud of points spreads."""

import torch
from torch import Tensor

# Once `torch.set_num_threads` has been called, MKL's factorisation of a batch of matrices with
# over 150 rows fails or hangs (PyTorch's issue 142815).
_BATCHED = 128
_SPARE, _ROUNDS = 8, 3  # further directions that a subspace iteration follows, and its rounds


def ridge_solve(gram: Tensor, right: Tensor, ridge: Tensor | float) -> Tensor:
    """(gram + diag(ridge))⁻¹·right, solved in float64 and returned in `right`'s type.

    `gram` is (..., k, k), and `ridge` a number or (..., k). The host does not wait for the device,
    so a singular matrix raises nothing, and gives a result that is not finite.
    """
    matrix = gram.to(torch.float64, copy=True)
    matrix.diagonal(dim1=-2, dim2=-1).add_(ridge)
    if matrix.ndim == 3 and matrix.is_cpu and matrix.shape[1] > _BATCHED:
        pairs = zip(matrix, right.double(), strict=True)
        return torch.stack([torch.linalg.solve_ex(*pair).result for pair in pairs]).to(right.dtype)
    return torch.linalg.solve_ex(matrix, right.double()).result.to(right.dtype)


def spread_of(x: Tensor, axis: int = 0) -> Tensor:
    """`x.std(axis)`, which PyTorch does not vectorise on a CPU."""
    squares = (x - x.mean(axis, keepdim=True)).double().square_()
    return (squares.sum(axis) / (x.shape[axis] - 1)).sqrt().to(x.dtype)


def _leading_subspace(rows: Tensor, count: int) -> Tensor:
    """Orthonormal columns that hold most of the rows' spread (Halko, Martinsson and Tropp)."""
    generator = torch.Generator().manual_seed(0)
    images = torch.randn(len(rows), count, generator=generator, device="cpu").to(rows)
    for _ in range(_ROUNDS):
        basis = torch.linalg.qr(rows.T @ images).Q
        images = rows @ basis
    return basis


def leading_directions(rows: Tensor, most: int) -> Tensor:
    """Orthonormal rows along which `rows` spread most, in that order, and none of mere rounding."""
    if min(rows.shape) > 4 * (most + _SPARE):
        basis = _leading_subspace(rows, most + _SPARE)
        return leading_directions(rows @ basis, most) @ basis.T
    wide = len(rows) < rows.shape[1]
    energy, vectors = torch.linalg.eigh((rows @ rows.T if wide else rows.T @ rows).double())
    count = min(most, int((energy > 1e-6 * energy[-1]).sum()))
    top = vectors.flip(1)[:, :count].T.to(rows.dtype)
    return torch.nn.functional.normalize(top @ rows if wide else top, dim=1)
