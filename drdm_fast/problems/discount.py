"""Discounting at a rate r, which ends a share of each path with no payment."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .callbacks import Callback
from .conditions import Landing


def mean_weight(z: Tensor) -> Tensor:
    """The mean of exp(−z·s) over s in [0, 1]."""
    if not torch.is_grad_enabled():
        growth = -z
        return (growth.expm1() / growth).masked_fill_(z == 0, 1.0)
    small = z.abs() < 1e-3  # There, the derivative of that quotient would be all rounding.
    safe = torch.where(small, 1, z)
    return torch.where(small, 1 - z / 2 + z.square() / 6, -(-safe).expm1() / safe)


@dataclass
class Discount:
    given: Callback | float

    @property
    def reads_time(self) -> bool:
        return isinstance(self.given, Callback) and "t" not in self.given.unread

    @property
    def reads_point(self) -> bool:
        return isinstance(self.given, Callback) and "x" not in self.given.unread

    def rate(self, t: Tensor, x: Tensor) -> Tensor:
        given = self.given
        return given(t, x) if isinstance(given, Callback) else torch.full_like(t, given)

    def over(self, t: Tensor, x: Tensor, h: Tensor | float, ends: Tensor) -> Tensor:
        """(branches, n, 1): ∫r dt over steps from x to the ends, by the trapezoid rule in x."""
        middle = t + h / 2
        rate = self.rate(middle, x).expand(len(ends), -1, 1)
        if self.reads_point:
            there = self.rate(middle.repeat(len(ends), 1), ends.flatten(0, 1))
            rate = (rate + there.view_as(rate)) / 2
        return h * rate

    def apply(
        self, t: Tensor, x: Tensor, h: Tensor | float, landing: Landing, ends: Tensor
    ) -> Landing:
        """The landing, discounted over its step. This is exact for a constant rate and a constant
        source, however long the step is."""
        z = self.over(t, x, h, ends)
        factor = (-z).exp()
        _, keep, paid, cut_short, _ = landing
        if keep is None or paid is None or cut_short is None:
            return Landing(landing.x, factor, 0 * z, mean_weight(z) - factor)
        # The edge is met after this share of the step.
        share = torch.where(keep < 0.999, cut_short / (1 - keep).clamp(min=1e-3), 0.5).detach()
        cut_short = cut_short * mean_weight(z * share) + keep * (mean_weight(z) - factor)
        return Landing(landing.x, keep * factor, paid * (-z * share).exp(), cut_short)
