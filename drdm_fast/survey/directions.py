"""Statistics of a cloud of points: its leading directions, and what its coordinates share."""

import torch
from torch import Tensor

_DISTINCT = 6.0  # standard errors, beyond which a coordinate differs from the others


def leading_directions(rows: Tensor, most: int) -> Tensor:
    """Orthonormal rows along which `rows` spread most, in that order, and none of mere rounding."""
    wide = len(rows) < rows.shape[1]
    energy, vectors = torch.linalg.eigh((rows @ rows.T if wide else rows.T @ rows).double())
    count = min(most, int((energy > 1e-6 * energy[-1]).sum()))
    top = vectors.flip(1)[:, :count].T.to(rows.dtype)
    return torch.nn.functional.normalize(top @ rows if wide else top, dim=1)


def pool_estimates(estimates: Tensor, noise: Tensor) -> Tensor:
    """One value for all coordinates, unless they differ by more than sampling explains."""
    common = estimates.mean()
    differ = (estimates - common).abs() > _DISTINCT * noise
    return estimates if differ.any() else common.expand_as(estimates)
