"""Finds the directions wₖ of a terminal function of the form Σ fₖ(wₖ·x), with at most d terms.

Each of its Hessians is Σ cₖ·wₖwₖᵀ, so the wₖ are the eigenvectors of one Hessian times the inverse
of another (Jennrich's method). A third one tests them. A network that begins along them needs far
less training than one that must find them, and may leave them like any other first weights.
"""

import torch
from torch import Tensor

from ..linalg import ridge_solve
from ..paths.guide import differentiate
from ..problems.equation import Equation

_NUDGE = 0.04  # of each coordinate's spread: the difference that gives a Hessian
_FAINT = 1e-4  # of the largest curvature, below which a direction has none
_MIXED = 0.3  # the share of the third Hessian that the directions may leave unexplained


def ridge_directions(equation: Equation, x: Tensor, spread: Tensor) -> Tensor | None:
    """(k, d) unit vectors in units of the (1, d) `spread`, from the Hessians at three of the points
    x. None if the function has no such form."""
    steps = _NUDGE * spread[0].diag()
    points = torch.stack([x[:3, None] + steps, x[:3, None] - steps])
    slopes = differentiate(equation.terminal, equation.confine(points.flatten(0, 2)))[1]
    up, down = (slopes * spread).view(points.shape).double().cpu()
    hessians = up - down + (up - down).mT
    squares, axes = torch.linalg.eigh((hessians @ hessians).sum(0))
    span = axes[:, squares > _FAINT**2 * squares[-1]]
    if not span.numel():
        return None
    first, second, third = span.T @ hessians @ span
    ratio, singular = torch.linalg.solve_ex(second, first, left=False)
    if singular or not ratio.isfinite().all():
        return None
    vectors = torch.linalg.eig(ratio).eigenvectors
    # Noise may join two nearly equal eigenvalues into a pair whose parts span the same plane.
    vectors = torch.nn.functional.normalize(vectors.real + vectors.imag, dim=0)
    along = (vectors * (third @ vectors)).sum(0)[:, None]
    curvatures = ridge_solve((vectors.T @ vectors).square(), along, _FAINT**2)[:, 0]
    if not (third - vectors * curvatures @ vectors.T).norm() < _MIXED * third.norm():
        return None
    return (span @ vectors).T.to(x)
