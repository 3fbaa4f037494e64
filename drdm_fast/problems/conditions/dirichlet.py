"""Values on the edge, where paths stop."""

import torch
from torch import Tensor

from ..domains.base import Spread
from .edge import Edge, Landing


class Dirichlet(Edge):
    stops = True

    def land(
        self, t: Tensor, x: Tensor, h: Tensor | float, ends: Tensor, spread: Spread, refuge: Tensor
    ) -> Landing:
        """A Brownian bridge between distances a and b touches a face with chance exp(−2ab/σ²h).

        Counting only the ends that lie outside would leave an error of order √h.
        """
        region = self.region
        before, after = region.gaps(x).clamp(min=0), region.gaps(ends)
        left = after.amin(-1, keepdim=True) <= 0
        rate = before * (-2 / (region.variances(x, spread) * h).clamp(min=1e-20))
        # The floor spares exp its slow path for results that underflow.
        keep = (1 - (after.clamp(min=0) * rate).clamp(min=-30).exp()).prod(-1, keepdim=True)
        paid = (1 - keep) * self._met(t + h / 2, x, ends)
        return Landing(torch.where(left, refuge, ends), keep, paid)

    def _met(self, t: Tensor, x: Tensor, ends: Tensor) -> Tensor | float:
        """The data where the path is expected to have met the edge."""
        if not callable(self.data):
            return self.data
        before, after = self.region.distance(x).abs(), self.region.distance(ends).abs()
        return self.at(t, torch.lerp(x, ends, before / (before + after).clamp(min=1e-30)))
