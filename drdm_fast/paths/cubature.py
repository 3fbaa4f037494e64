"""The mean of a step's residual over ξ, nearly without noise, where ξ has few coordinates.

It is the spherical-radial rule of degree 3 of Genz and Monahan (1998): unbiased for any function
of a Gaussian ξ, and exact for a cubic one.
"""

from dataclasses import replace

import torch
from torch import Tensor

from .. import ops
from .stepper import Final, Point, Stepper

MOST_NOISE_DIM = 4


def _frame(xi: Tensor) -> Tensor:
    """(n, q, q): orthogonal vectors of ξ's length, by multiplying with i, j and k."""
    if xi.shape[1] == 1:
        return xi[:, None]
    if xi.shape[1] == 2:
        a, b = xi.unbind(1)
        return torch.stack([a, b, -b, a], 1).view(-1, 2, 2)
    a, b, c, d = xi.unbind(1)
    rows = a, b, c, d, -b, a, -d, c, -c, d, a, -b, -d, -c, b, a
    return torch.stack(rows, 1).view(-1, 4, 4)


def nodes(noise_dim: int) -> int:
    return 1 + 2 * (noise_dim + (noise_dim == 3))


def mean_residual(stepper: Stepper, point: Point, key: ops.Key, final: Final) -> Tensor:
    noise_dim = stepper.equation.dynamics.diffusion.noise_dim
    count = nodes(noise_dim)
    q = count // 2
    draws = ops.noise(point.x, q + 2, key._replace(purpose=key.purpose + ops.Purpose.CUBATURE))
    square = ops.square_sum(draws)
    direction = draws[:, :q]
    frame = _frame(direction * (square / ops.square_sum(direction).clamp(min=1e-30)).sqrt())
    xi = torch.cat([torch.zeros_like(frame[:, :1]), frame, -frame], 1)[..., :noise_dim]

    def copies(column: Tensor) -> Tensor:
        return column[:, None].expand(-1, count, -1).flatten(0, 1)

    h = copies(stepper.h) if isinstance(stepper.h, Tensor) else stepper.h
    final = copies(final) if isinstance(final, Tensor) else final
    each = replace(stepper, h=h, antithetic=False)
    r = each.step(point.map(copies), key, final, xi.flatten(0, 1))
    centre, around = r.view(-1, count).split([1, count - 1], 1)
    return centre + (around - centre).sum(1, keepdim=True) / (2 * square)
