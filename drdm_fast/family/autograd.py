"""Derivatives in many numbers at the cost of a few.

Autograd is trusted for a parameter only if it agrees with a difference, since it passes over
whatever went through `float`, NumPy or a jump.
"""

import math
import warnings

import torch
from torch import Tensor

from ..errors import InputError
from ..problems.equation import Equation
from ..spreading import GOLDEN
from ..trust.layout import Estimate
from .neighbours import Neighbours
from .parameters import scales_of, tracked
from .response import Adjoint

_CHECK_STEP = 2e-3  # of each entry, for the difference that checks autograd


def _tracking(near: Neighbours, leaves: dict[str, Tensor]) -> Equation:
    equation = near.variants(near.parameters | leaves, True).equation
    assert equation is not None
    return equation


def _probe(response: Adjoint, near: Neighbours, leaves: dict[str, Tensor]) -> dict[str, Tensor]:
    """The probes' gradients. There are none if the problem cannot be made or solved with these."""
    try:
        gradients = response.probe_gradients(_tracking(near, leaves), list(leaves.values()))
    except InputError:
        return {}
    return dict(zip(leaves, gradients, strict=True))


def _miss(response: Adjoint, near: Neighbours, name: str, gradients: Tensor) -> float:
    """By what share the probes' gradients differ from a difference, in a direction in which the
    entries' effects add up."""
    values = near.numbers(name)
    gradients = gradients.cpu().reshape(len(gradients), -1)
    shares = 0.5 + torch.arange(values.numel()) * GOLDEN % 1 / 2
    signs = torch.where(gradients.sum(0) < 0, -1, 1)
    change = _CHECK_STEP * scales_of(values) * (signs * shares).view(values.shape)
    try:
        (up, above), (down, below) = (near.moved(name, sign * change) for sign in (1, -1))
        assert above.equation is not None and below.equation is not None
        difference = (response.probes(above.equation) - response.probes(below.equation)).cpu()
    except InputError:
        return math.inf
    expected = gradients @ (up - down).flatten()
    miss = float((difference - expected).norm() / expected.norm())
    return miss if math.isfinite(miss) else math.inf


def by_autograd(
    response: Adjoint, near: Neighbours, names: list[str], aim: float
) -> dict[str, Estimate]:
    """On the CPU, for those parameters for which it can be trusted."""
    leaves = {name: tracked(name, near.parameters[name]) for name in names}
    with warnings.catch_warnings():  # PyTorch's, of a tensor that is turned into a number
        warnings.simplefilter("ignore")
        probed = _probe(response, near, leaves)
        for name in names if not probed and len(names) > 1 else ():  # One may have to be a number.
            probed |= _probe(response, near, {name: leaves[name]})
        misses = {name: _miss(response, near, name, each) for name, each in probed.items()}
        leaves = {name: leaves[name] for name in misses if misses[name] < response.limit / 2}
        if not leaves:
            return {}
        estimates = response.gradients(_tracking(near, leaves), list(leaves.values()), aim)
    return {
        name: Estimate(value.cpu(), error.hypot(misses[name] * value).cpu())
        for name, (value, error) in zip(leaves, estimates, strict=True)
        if (value + error).isfinite().all()
    }
