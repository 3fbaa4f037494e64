"""The convection–diffusion equation of section 4.1."""

import torch
from torch import Tensor

from ... import ops
from ..definitions import Catalogue, ParabolicProblem
from ..validation import require_positive
from .monte_carlo import MonteCarloExact, simulate
from .shared import Constant, both_curves, start_on

_HORIZON, _SIGMA = 2.0, 0.1**0.5


def build(dim: int, c: float = 1.0) -> ParabolicProblem:
    """`c` is the strength of the drift c·tanh(10x)."""
    require_positive("c", c)
    gain, curves = Constant(c), both_curves(dim)
    problem = ParabolicProblem(
        dim=dim,
        horizon=_HORIZON,
        drift=lambda t, x, v: ops.tanh_drift(x, gain.like(x)),
        diffusion=_SIGMA,
        terminal=lambda x: ops.tanh_cosine_sum(x) / dim,
        start=start_on(curves, 1.1),
        exact=MonteCarloExact(lambda t, x: _reference(c, t, x)),
    )
    problem._catalogue = Catalogue("cde", {"c": float(c)}, {}, curves, start_on(curves, 1.0))
    return problem


def _reference(c: float, t: float, x: Tensor) -> Tensor:
    """The coordinates move independently, so v is the mean of w(t, xᵢ) for the solution w in d = 1.

    w is simulated on a grid, which is finest at the steep part near 0, and interpolated.
    """
    nodes, pairs = 640, 1024
    low, high = torch.asinh(2 * torch.stack([x.min() - 0.01, x.max() + 0.01])).tolist()
    grid = torch.sinh(torch.linspace(low, high, nodes, device=x.device)) / 2
    gain, sigma = grid.new_full((1, 1), c), grid.new_full((1, 1), _SIGMA)
    key = ops.Key(purpose=ops.Purpose.REFERENCE, mirror=True)
    step = min(0.02, 0.04 / c)
    ends = simulate(
        grid.repeat(2 * pairs, 1),
        t,
        _HORIZON,
        step,
        lambda _, y: ops.tanh_drift(y, gain),
        lambda *_: sigma,
        key,
    )
    payoff = (ends.tanh() + torch.cos(10 * ends)).view(pairs, 2, nodes).mean(1)
    position = (torch.asinh(2 * x.float()) - low) * ((nodes - 1) / (high - low))
    left = position.long().clamp_(0, nodes - 2)
    share = position - left
    weights = grid.new_zeros(len(x), nodes).scatter_add_(1, left, 1 - share)
    samples = weights.scatter_add_(1, left + 1, share) @ payoff.T / x.shape[1]
    return torch.stack([samples.mean(1), samples.std(1) / pairs**0.5], 1)
