"""The directions that an encoder starts with."""

import torch
from torch import Tensor

FULL_RANK = 128  # Up to this dimension, the default encoder keeps every direction.


def leading_directions(rows: Tensor, most: int) -> Tensor:
    """Orthonormal rows along which `rows` spread most, in that order, and none of mere rounding."""
    wide = len(rows) < rows.shape[1]
    energy, vectors = torch.linalg.eigh((rows @ rows.T if wide else rows.T @ rows).double())
    count = min(most, int((energy > 1e-6 * energy[-1]).sum()))
    top = vectors.flip(1)[:, :count].T.to(rows.dtype)
    return torch.nn.functional.normalize(top @ rows if wide else top, dim=1)
