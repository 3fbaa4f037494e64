"""The mean of a step's residual over ξ, nearly without noise, where ξ has few coordinates.

It is the spherical-radial rule of degree 3 of Genz and Monahan (1998): unbiased for any function
of a Gaussian ξ, and exact for a cubic one.
"""

from dataclasses import replace

import torch
from torch import Tensor

from .. import ops
from .stepper import Final, Point, Stepper

MOST_NOISE_DIM = 12  # beyond which the nodes cost more than the noise does


def _frame(draws: Tensor) -> Tensor:
    """(n, q, q): a uniformly random orthonormal frame for each matrix of Gaussian draws, by Gram
    and Schmidt. A batch of QR factorisations takes several times as long."""
    frame = draws.permute(1, 2, 0).contiguous()  # by vector, coordinate and point
    for k, vector in enumerate(frame):
        vector /= vector.square().sum(0).clamp(min=1e-30).sqrt()
        later = frame[k + 1 :]
        later.addcmul_((later * vector).sum(1, keepdim=True), vector, value=-1)
    return frame.permute(2, 0, 1)


def nodes(noise_dim: int) -> int:
    return 1 + 2 * noise_dim


def mean_residual(stepper: Stepper, point: Point, key: ops.Key, final: Final) -> Tensor:
    q = stepper.equation.dynamics.diffusion.noise_dim
    count = nodes(q)
    own = key._replace(purpose=key.purpose + ops.Purpose.CUBATURE)
    directions, radial = ops.noise(point.x, q * q + q + 2, own).split([q * q, q + 2], 1)
    square = radial.square().sum(1, keepdim=True)
    frame = _frame(directions.unflatten(1, (q, q))) * square.sqrt()[..., None]
    xi = torch.cat([torch.zeros_like(frame[:, :1]), frame, -frame], 1)

    def copies(column: Tensor) -> Tensor:
        return column[:, None].expand(-1, count, -1).flatten(0, 1)

    h = copies(stepper.h) if isinstance(stepper.h, Tensor) else stepper.h
    final = copies(final) if isinstance(final, Tensor) else final
    each = replace(stepper, h=h, antithetic=False)
    r = each.step(point.map(copies), key, final, xi.flatten(0, 1))
    centre, around = r.view(-1, count).split([1, count - 1], 1)
    return centre + (around - centre).sum(1, keepdim=True) / (2 * square)
