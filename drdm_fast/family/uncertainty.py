"""The standard errors of fitted parameters."""

import torch
from torch import Tensor

from ..trust.layout import Estimate

_UNSEEN = 1e-4  # of the largest singular value: one that is always lost in the Jacobian's error
_OF_ERROR = 0.05  # the same as a share of that error, most of which leaves the rank as it is
_INVOLVED = 0.03  # the part that a parameter must have in such a direction to be undetermined


def standard_errors(slopes: Estimate, misses: Estimate) -> Tensor:
    """(p,), from the (m, p) Jacobian and the (m,) misses. They are infinite for a parameter whose
    effect the others can undo."""
    rows, count = slopes.value.shape
    jacobian = slopes.value.nan_to_num(0, 0, 0)
    norms = jacobian.norm(dim=0).where(jacobian.any(0), 1.0)
    padding = jacobian.new_zeros(max(0, count - rows), count)
    _, sizes, directions = torch.linalg.svd(
        torch.cat([jacobian / norms, padding]), full_matrices=False
    )
    blur = (slopes.error.nan_to_num(0, 0, 0) / norms).norm(dim=0)
    lost = sizes <= (_OF_ERROR * (directions * blur).norm(dim=1)).clamp(
        min=_UNSEEN * float(sizes[0])
    )
    scatter = misses.value.square().sum() / max(1, rows - count)
    noise = (scatter + misses.error.square().mean()).sqrt()
    errors = noise * (directions[~lost] / sizes[~lost, None]).norm(dim=0) / norms
    return errors.masked_fill(directions[lost].norm(dim=0) > _INVOLVED, torch.inf)
