"""Early exercise: v is at least the payoff, at any time or on given dates."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

SAME_TIME = 1e-5  # times closer than this share of the horizon are one date
NUDGE = SAME_TIME / 4  # from a date, which tells a function its side, and is still that date


@dataclass(frozen=True)
class Exercise:
    payoff: Callable[[Tensor, Tensor], Tensor]
    dates: Tensor | None  # (k,), sorted; None for any time
    horizon: float
    # Whether holding on can be worth less than 0. If not, only a network's error would favour
    # exercising an option that is out of the money. The pilot finds out.
    worthless_counts: bool = True

    def offer(self, t: Tensor, x: Tensor) -> Tensor:
        """The payoff, or −∞ at times when it cannot be taken."""
        payoff = self.payoff(t, x)
        if self.dates is None:
            return payoff
        due = (t - self.dates.to(t.device)).abs().amin(1, keepdim=True) <= SAME_TIME * self.horizon
        return torch.where(due, payoff, -torch.inf)

    def taken(self, offer: Tensor, held: Tensor) -> Tensor:
        """The rule. A payoff of exactly 0 is passed up, unless holding on costs something."""
        return (offer >= held) & ((offer != 0) | self.worthless_counts)
