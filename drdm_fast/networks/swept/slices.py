"""A value held as one fitted function of x for each of a few times."""

from typing import Any

import torch
from torch import Tensor, nn

from ...problems.conditions.exercise import SAME_TIME
from ..slopes import with_slope
from .base import Stored, Swept
from .summaries import Summaries

_MOST_RUNS = 8  # of rows with one time, for each fit, up to which the runs are taken one by one


class Fit(Stored):
    """level + z·linear + silu(z·weight + bias)·heights, for the standardised summaries z of x."""

    mean: Tensor
    gain: Tensor
    level: Tensor
    linear: Tensor
    weight: Tensor
    bias: Tensor
    heights: Tensor

    def __init__(self, summaries: Summaries | None = None) -> None:
        super().__init__()
        self.summaries = summaries or Summaries()
        names = "mean", "gain", "level", "linear", "weight", "bias", "heights"
        self.hold(**{name: torch.zeros(0) for name in names})

    def _standardised(self, x: Tensor) -> Tensor:
        return (self.summaries(x) - self.mean) * self.gain

    def inner(self, x: Tensor) -> Tensor:
        """The units' arguments."""
        return torch.addmm(self.bias, self._standardised(x), self.weight)

    def value(self, x: Tensor) -> Tensor:
        z = self._standardised(x)
        units = nn.functional.silu(torch.addmm(self.bias, z, self.weight))
        return torch.addmm(torch.addmm(self.level, z, self.linear), units, self.heights)

    def value_and_slope(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return _with_slope(self.value, x)


def _with_slope(function: Any, x: Tensor) -> tuple[Tensor, Tensor]:
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        value = function(x)
        return value.detach(), torch.autograd.grad(value.sum(), x)[0]


class Slices(Swept):
    """Linear in time between its fits.

    Attributes:
        times: of the fits, in order. A date at which v jumps is there twice: before it, and after.
    """

    name = "features"
    times: Tensor
    fits: Any

    def __init__(self) -> None:
        super().__init__()
        self.hold(times=torch.zeros(0))
        self.fits = nn.ModuleList()

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        count = len(state.get(f"{prefix}times", ()))
        self.fits = nn.ModuleList(Fit() for _ in range(count)).to(self.times.device)
        super()._load_from_state_dict(state, prefix, *rest)

    def _place(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """The fit before each time, and the share of the way to the next."""
        times, late = self.times.to(t.dtype), t.detach() + SAME_TIME * self.times[-1]
        before = torch.searchsorted(times[1:-1].contiguous(), late.to(t.dtype), right=True)
        return before, (t - times[before]) / (times[before + 1] - times[before])

    def _at_one_time(self, before: int, share: float, x: Tensor) -> Tensor:
        if not SAME_TIME < share < 1 - SAME_TIME:
            return self.fits[before + (share > 0.5)].value(x)
        return self.fits[before].value(x).lerp(self.fits[before + 1].value(x), share)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        # A trace cannot depend on the times, and under torch.func their rows cannot be picked out.
        traced = torch.compiler.is_compiling() or torch.jit.is_tracing() or t.is_meta
        plain = not traced and all(torch.func.debug_unwrap(y) is y for y in (t, x))
        if plain and not t.requires_grad:
            times, counts = t[:, 0].unique_consecutive(return_counts=True)
            if 0 < len(times) <= _MOST_RUNS * len(self.fits):
                places = (part.tolist() for part in self._place(times))
                return torch.cat([*map(self._at_one_time, *places, x.split(counts.tolist()))])
        (before, share), total = self._place(t), 0 * x[:, :1]
        found = (
            range(len(self.fits) - 1)
            if traced
            else torch.func.debug_unwrap(before).unique().tolist()
        )
        for number in sorted({*found, *(number + 1 for number in found)}):
            weight = (before == number) * (1 - share) + (before == number - 1) * share
            if plain:
                (rows,) = ((before == number) | (before == number - 1))[:, 0].nonzero().T
                total = total.index_add(0, rows, weight[rows] * self.fits[number].value(x[rows]))
            else:
                total = total + weight * self.fits[number].value(x)
        return total

    def value_and_slope(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        if torch.is_grad_enabled():
            return with_slope(self, t, x)
        return _with_slope(lambda y: self(t, y), x)
