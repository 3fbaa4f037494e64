"""Anderson's acceleration of an iteration toward a fixed point (Walker and Ni, 2011)."""

from torch import Tensor

from ...linalg import ridge_solve

_RIDGE = 1e-10


def anderson_step(values: Tensor, errors: Tensor, scale: Tensor) -> Tensor:
    """Anderson's step: the combination of the k corrected iterates, values + errors, whose errors
    cancel best. Both are (k, nodes)."""
    results = values + errors
    changes = (scale * errors).diff(dim=0)
    sizes = changes.norm(dim=1, keepdim=True).clamp(min=1e-300)
    changes = changes / sizes
    mixture = ridge_solve(changes @ changes.T, changes @ (scale * errors[-1]), _RIDGE) / sizes[:, 0]
    return results[-1] - mixture @ results.diff(dim=0)
