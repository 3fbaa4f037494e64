"""Values on the edge, where paths stop."""

import torch
from torch import Tensor

from ... import ops
from ..domains.base import Spread
from .edge import Edge, Ghost, Landing, Passage


class Dirichlet(Edge):
    stops = True

    def ghost(self, depth: Tensor, unit: Tensor, marching: bool) -> Ghost:
        """v outside as its odd mirror image, or on the parabola through the edge's data and v at 1
        and 2 units inside."""
        one = torch.ones_like(depth)
        r = depth
        if marching:
            return Ghost(depth[None], -one[None], 2 * one)
        weights = torch.stack([-r * (2 + r), r * (1 + r) / 2])
        return Ghost(torch.stack([one, 2 * one]), weights, (1 + r) * (2 + r) / 2)

    def land(
        self, t: Tensor, x: Tensor, h: Tensor | float, ends: Tensor, spread: Spread, refuge: Tensor
    ) -> Landing:
        """A step stops with the chance that its Brownian bridge touches the edge. Stopping only
        those that end outside would leave an error of order √h."""
        log_keep, chances, shares, outside = self.region.crossing(x, ends, spread, h).split(1, -1)
        left = outside > 0
        keep = log_keep.clamp(min=-60).exp() * ~left
        share = shares / (chances + 1e-30)
        met = ends
        if callable(self.data):
            before, after = (ops.magnitude(self.region.distance(y)) for y in (x, ends))
            met = torch.lerp(x, ends, before / (before + after + 1e-30))
        paid = (1 - keep) * self.at(t + share * h, met)
        return Landing(torch.where(left, refuge, ends), keep, paid, (1 - keep) * share)

    def overshoot(self, t: Tensor, y: Tensor) -> Passage:
        """A point outside stops, and gets the data where it lies, however far out that is."""
        left = self.region.distance(y) < 0
        inside = self.region.confine(y)
        paid = torch.zeros_like(t)
        (rows,) = left[:, 0].nonzero().T
        if len(rows):
            paid = paid.index_copy(0, rows, self.data_at(t[rows], y[rows]))
        return Passage(inside, (~left).to(t.dtype), paid)
