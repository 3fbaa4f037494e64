"""Where a solve laid its lattices, so that the solve of a problem like it can do the same."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...problems.domains import Region
from ...survey.pilot import Pilot
from .cloud import Cloud
from .grid import Lattice
from .spacing import Spacing

# A lattice ends about six deviations of the paths from their mean. It still serves if that mean has
# moved by at most so many, and the deviation has changed by at most these factors.
_MOVED = 0.5
_WIDER, _NARROWER = 1.2, 0.6


class Plan(NamedTuple):
    """
    Attributes:
        paths, region: those of the pilot for which the lattices were laid out.
        lattices: from the coarsest on.
    """

    paths: Tensor
    region: Region | None
    cloud: Cloud
    spacing: Spacing
    lattices: list[Lattice]

    def serves(self, pilot: Pilot) -> bool:
        """Whether its paths go where these did, in the same domain."""
        equation = pilot.equation
        same = (pilot.x.shape, pilot.x.device, pilot.x.dtype) == (
            self.paths.shape,
            self.paths.device,
            self.paths.dtype,
        )
        if not same or equation.steered or not _is_same(self.region, equation.region):
            return False
        old, new = (torch.std_mean(x, 1) for x in (self.paths, pilot.x))
        widest = old[0].amax(0)
        growth = new[0].amax(0) / widest
        near = ((new[1] - old[1]).abs() <= _MOVED * widest).all()
        return bool(near and (growth <= _WIDER).all() and (growth >= _NARROWER).all())


def _is_same(old: Region | None, new: Region | None) -> bool:
    if old is None or new is None:
        return old is new
    pairs = zip(old.buffers(), new.buffers(), strict=False)
    return old.stored and type(old) is type(new) and all(a.equal(b) for a, b in pairs)
