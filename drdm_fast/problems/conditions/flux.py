"""A normal derivative on the edge, where paths are reflected."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ... import ops
from ..domains.base import Spread
from ..validation import row_vector
from .edge import Edge, Ghost, Landing, Passage


@dataclass(frozen=True, eq=False)
class Flux:
    """∂v/∂n on the edge, with n outward.

    Args:
        derivative: a number, fn(t, x) or fn(t, x, v) of shape (n,). An elliptic problem's has
            no t.
    """

    derivative: Any = 0.0

    def __post_init__(self) -> None:
        if not callable(self.derivative):
            row_vector("Flux's derivative", self.derivative, 1)


class Reflection(Edge):
    stops = False

    def ghost(self, depth: Tensor, unit: Tensor, marching: bool) -> Ghost:
        """v outside is v at the mirror image, plus the flux times the distance between them."""
        return Ghost(depth[None], torch.ones_like(depth[None]), 2 * depth * unit)

    def land(
        self, t: Tensor, x: Tensor, h: Tensor | float, ends: Tensor, spread: Spread, refuge: Tensor
    ) -> Landing:
        """v at a distance δ outside is v at its mirror image, plus 2δ times the flux."""
        region = self.region
        excess = ops.positive_part(-region.gaps(ends)).sum(-1, keepdim=True)
        inside = region.confine(2 * region.confine(ends) - ends)
        return Landing(
            inside, torch.ones_like(excess), 2 * excess * self.at(t + h, ends), 0 * excess
        )

    def overshoot(self, t: Tensor, y: Tensor) -> Passage:
        """A point outside goes back to the edge, and pays the flux for the distance that it
        loses."""
        inside = self.region.confine(y)
        paid = torch.zeros_like(t)
        if not self.is_free:
            paid = ((y - inside).norm(dim=1, keepdim=True)[None] * self.at(t, y[None]))[0]
        return Passage(inside, torch.ones_like(t), paid)
