"""What the coordinates of a cloud of points share."""

import torch
from torch import Tensor

_DISTINCT = 6.0  # standard errors, beyond which a coordinate differs from the others


def pool_estimates(estimates: Tensor, noise: Tensor | float) -> Tensor:
    """One value for all coordinates, unless they differ by more than sampling explains."""
    common = estimates.mean()
    return torch.where(((estimates - common).abs() > _DISTINCT * noise).any(), estimates, common)
