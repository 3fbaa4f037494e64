"""The one ridge solve, which every least-squares fit uses."""

import torch
from torch import Tensor

# Once `torch.set_num_threads` has been called, MKL's factorisation of a batch of matrices with
# over 150 rows fails or hangs (PyTorch's issue 142815).
_BATCHED = 128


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
