"""The convection–diffusion equation of section 4.1."""

import math

import torch
from torch import Tensor

from .. import ops
from ..problems.definitions import Catalogue, ParabolicProblem
from ..problems.validation import require_positive
from ..progress import task
from .monte_carlo import REFERENCE, MonteCarloExact, simulate
from .shared import Constant, both_curves, start_on

_HORIZON = 2.0
_SIGMA = 0.1**0.5
_SPACING, _DRAWS, _REPEATS = 0.005, 32, 8  # of the reference's grid; at each node; for its error


def build(dim: int, c: float = 1.0) -> ParabolicProblem:
    """`c` is the strength of the drift c·tanh(10x)."""
    require_positive("c", c)
    gain = Constant(c)
    curves = both_curves(dim)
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

    w is simulated backwards on a grid, one step at a time. Each step averages the noise of the
    later ones over many nodes, so this is far more precise than whole paths from each node.
    """
    left = _HORIZON - t
    steps = math.ceil(left / min(0.01, 0.04 / c) - 1e-6)
    margin = c * left + 6 * _SIGMA * math.sqrt(max(left, 0)) + 0.1
    low = float(x.min()) - margin
    nodes = math.ceil((float(x.max()) + margin - low) / _SPACING)
    grid = low + _SPACING * torch.arange(nodes, device=x.device, dtype=torch.float32)

    def interpolate(w: Tensor, y: Tensor) -> Tensor:
        position = ((y - low) / _SPACING).clamp_(0, nodes - 1.01)
        index = position.long()
        return torch.lerp(w.gather(1, index), w[:, 1:].gather(1, index), position.frac_())

    h = max(left / max(steps, 1), 1e-9)
    variance = max(_SIGMA**2 - _SPACING**2 / (6 * h), 0)  # Interpolating adds the rest.
    gain = grid.new_full((1, 1), c)
    sigma = grid.new_full((1, 1), variance**0.5)
    fields = (lambda _, y: ops.tanh_drift(y, gain)), (lambda *_: sigma)
    w = (grid.tanh() + torch.cos(10 * grid)).repeat(_REPEATS, 1)
    for n in task(REFERENCE, range(steps)):
        key = ops.Key(purpose=ops.Purpose.REFERENCE, iteration=n, mirror=True)
        ends = simulate(grid.repeat(_REPEATS * _DRAWS, 1), 0.0, h, h, *fields, key)
        w = interpolate(w, ends.view(_REPEATS, -1)).view(_REPEATS, _DRAWS, nodes).mean(1)
    samples = torch.stack([interpolate(w, y.float().expand(_REPEATS, -1)).mean(1) for y in x])
    return torch.stack([samples.mean(1), samples.std(1) / _REPEATS**0.5], 1)
