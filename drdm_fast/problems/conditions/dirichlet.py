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
        variance = (region.variances(x, spread) * h).clamp(min=1e-20)
        exponents = before / variance * after
        # The ceiling spares exp its slow path for results that underflow.
        keep = (1 - (-2 * exponents.clamp(0, 15)).exp()).prod(-1, keepdim=True)
        face = (exponents.detach() + after.detach().clamp(max=0)).argmin(-1, keepdim=True)
        a, b, s = (part.expand_as(after).gather(-1, face) for part in (before, after, variance))
        # A bridge that touches does so after this share of the step, by an approximate Mills ratio.
        reach = a + b.abs()
        share = 2 * a / (reach + (reach.square() + 8 / torch.pi * s).sqrt())
        met = torch.lerp(x, ends, a / (reach + 1e-30)) if callable(self.data) else ends
        paid = (1 - keep) * self.at(t + share * h, met)
        inside = torch.where(after.amin(-1, keepdim=True) <= 0, refuge, ends)
        return Landing(inside, keep, paid, (1 - keep) * share)
