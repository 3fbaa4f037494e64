"""Steps for a drift that Euler's cannot follow at any affordable length."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from .. import ops
from .dynamics import Dynamics

Step = float | Tensor  # h, or one for each point
_FIRST_PART = 1e-3  # of the fastest time scale: the step from which doubling sets out
# A drift has a pole at a face if it falls by this factor within this share of the way to a start.
_FALL = 3.0
_NEAR = 0.02


def _root(matrix: Tensor, power: float) -> Tensor:
    """Of a symmetric matrix, within its range."""
    values, vectors = torch.linalg.eigh(matrix)
    kept = values > 1e-12 * values.max()
    return (vectors * torch.where(kept, values.abs() ** power, 0)) @ vectors.T


@dataclass
class Relaxation:
    """A drift with a fast linear part J·x, which each step integrates exactly.

    Attributes:
        jacobian: J, (d, d) in float64.
        covariance: σσᵀ at a typical point. It is the same everywhere in the fast directions.
    """

    jacobian: Tensor
    covariance: Tensor
    _known: dict[float, Tensor] = field(default_factory=dict)

    def _gains(self, h: float) -> Tensor:
        """(2, d, d): the mean of exp(J·s) over the step, and what takes σσᵀ to that of
        exp(J·s)σσᵀexp(J·s)ᵀ. Both come from a very short step, by doubling it."""
        if h not in self._known:
            rate = float(self.jacobian.abs().sum(1).max())
            doublings = max(0, math.ceil(math.log2(h * rate / _FIRST_PART)))
            short = self.jacobian * (h / 2**doublings)
            flow = torch.linalg.matrix_exp(short)
            mean = torch.linalg.matrix_exp(short / 2)
            spread = mean @ self.covariance @ mean.T
            for _ in range(doublings):
                mean = (mean + flow @ mean) / 2
                spread = (spread + flow @ spread @ flow.T) / 2
                flow = flow @ flow
            # Where the typical point has no noise, that of other points stays as it is.
            silent = torch.eye(len(mean)).to(mean) - _root(self.covariance, 0.0)
            noise = _root(spread, 0.5) @ _root(self.covariance, -0.5) + silent
            self._known[h] = torch.stack([mean, noise])
        return self._known[h]

    def _apply(self, which: int, vectors: Tensor, h: Step) -> Tensor:
        if not isinstance(h, Tensor):
            return vectors @ self._gains(h)[which].to(vectors).T
        parts = ((h == each) * self._apply(which, vectors, each) for each in h.unique().tolist())
        return sum(parts, 0 * vectors)

    def drift(self, dynamics: Dynamics, t: Tensor, x: Tensor, a: Tensor, h: Step) -> Tensor:
        """The mean velocity over steps of length h."""
        drift = dynamics.drift(t, x, a)
        assert drift is not None
        return self._apply(0, drift.expand_as(x), h)

    def shock(self, shock: Tensor, h: Step) -> Tensor:
        """What takes the place of the (..., n, d) σξ."""
        return self._apply(1, shock, h)


@dataclass
class Clearance:
    """A drift with a pole on a face or just beyond it, as 1/r has at the centre of a ball.

    Each step follows the exact flow of k/r, in which r² grows by 2kh.

    Attributes:
        poles: (2, d), below and above the box. They are infinite where there is none.
        box: (2, d), the corners between which the drift is finite.
    """

    poles: Tensor
    box: Tensor

    @staticmethod
    def of(dynamics: Dynamics, corners: Tensor, x: Tensor) -> "Clearance | None":
        """For a box with these corners and the (1, d) point inside. None if it has no such pole."""
        d = x.shape[1]
        finite = corners.isfinite()
        inward = _NEAR * (x - corners).where(finite, 0)
        faces = corners.where(finite, x)
        own = torch.eye(d, dtype=torch.bool, device=x.device)
        y = torch.where(own, torch.stack([faces, faces + inward])[..., None, :], x).flatten(0, 2)
        drift = dynamics.drift(0 * y[:, :1], y, 0 * y[:, :1])
        assert drift is not None
        on_face, near = drift.expand_as(y).view(2, 2, d, d).diagonal(dim1=2, dim2=3).abs()
        found = near.isfinite() & (near > 0) & ~(on_face < _FALL * near)
        if not found.any():
            return None
        beyond = inward * (near / (on_face - near)).nan_to_num(0)
        nowhere = corners.new_tensor([[-math.inf], [math.inf]])
        return Clearance(
            torch.where(found, corners - beyond, nowhere), corners + found * _NEAR * inward
        )

    def drift(self, dynamics: Dynamics, t: Tensor, x: Tensor, a: Tensor, h: Step) -> Tensor:
        """The mean velocity over steps of length h."""
        drift = dynamics.drift(t, x, a)
        assert drift is not None
        y = ops.clip(x, *self.box)
        rate = drift * (1 / (y - self.poles[0]) + 1 / (y - self.poles[1]))
        return (y - x) / h + 2 * drift / (1 + ops.clip(1 + 2 * h * rate, low=1e-6).sqrt())

    def shock(self, shock: Tensor, h: Step) -> Tensor:
        return shock


Easing = Relaxation | Clearance
