"""Early exercise: v is at least the payoff, at any time or on given dates."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

SAME_TIME = 1e-5  # times closer than this share of the horizon are one date
NUDGE = SAME_TIME / 4  # from a date, which tells a function its side, and is still that date
_FEW_DATES = 16  # Comparing a time with so many is quicker than a search.


def is_on(dates: Tensor, t: Tensor, horizon: float) -> Tensor:
    """Which of the (n, 1) times are among the sorted dates."""
    t = t.detach()
    if len(dates) > _FEW_DATES:
        middles = (dates[1:] + dates[:-1]) / 2
        dates = dates[torch.searchsorted(middles, t.to(dates.dtype).contiguous())]
    return (t - dates).abs().amin(1, keepdim=True) <= SAME_TIME * horizon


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
        return torch.where(is_on(self.dates.to(t.device), t, self.horizon), payoff, -torch.inf)

    def taken(self, offer: Tensor, held: Tensor) -> Tensor:
        """The rule. A payoff of exactly 0 is passed up, unless holding on costs something."""
        return (offer >= held) & ((offer != 0) | self.worthless_counts)
