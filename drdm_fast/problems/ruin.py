"""Coordinates that a control must keep away from a pole, as it must keep a wealth from 0.

A utility such as log x or −1/x gets ever steeper toward its pole. Its formula is not meant for the
other side, where it may even show a gain. Near the pole, the value follows the same power of the
distance as the utility. In this file, 0 stands for the pole and x for the distance from it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

# Below this share of the way from 0 to a known point, log x is continued by its tangent. So v stays
# finite at 0, and keeps a slope by which a minimiser can find its way back.
_NEAREST = 0.01


class Ruin(NamedTuple):
    """
    Attributes:
        signs: (1, d), the sign that each such coordinate must keep, and 0 for the others.
        powers: (1, d), the p < 1 for which v's slope in such a coordinate grows like xᵖ⁻¹.
        origin: (1, d), where the poles lie.
    """

    signs: Tensor
    powers: Tensor
    origin: Tensor

    def reached(self, x: Tensor) -> Tensor:
        """(n, 1): the points that have lost one of the signs."""
        return (self.signs * (x - self.origin) < 0).any(1, keepdim=True)

    def continued(self, slope: Tensor, z: Tensor, excess: Tensor, sense: int) -> Tensor:
        """(n, 1): how v changes along these coordinates, from points z where it has this `slope`
        to z + excess. It never gets better toward 0."""
        z = z - self.origin
        kept = self.signs * z > 0
        shares = (excess / z.where(kept, torch.inf)).clamp(min=-1)
        above = shares.clamp(min=_NEAREST - 1)
        logs = above.log1p() + (shares - above) / _NEAREST
        rate = (sense * slope * z).clamp(max=0) * sense
        return (rate * (self.powers * logs).expm1() / self.powers).sum(1, keepdim=True)


class Singularities(NamedTuple):
    """The coordinates of a control problem at whose 0 something breaks down. None means none.

    Attributes:
        poles: those beyond whose 0 the terminal function or the cost is not meant.
        ruin: those poles that stay at 0 if left alone there, and so must never reach it.
        floors: those that no control takes past their 0, as a variance. Only the error of a
            step goes there, where a control may find a gain that has no risk.
    """

    poles: Ruin | None = None
    ruin: Ruin | None = None
    floors: Ruin | None = None
