"""A function of t and x that is held as one fitted function of x for each of a few times."""

from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from ..problems.conditions.exercise import SAME_TIME
from .base import Stored

# Rows are evaluated in runs of equal times, as long as there are at most so many runs for each fit.
_MOST_RUNS = 8


class Timeline(Stored):
    """Linear in time between its `fits`, each of which is a `kind` with a method value(x).

    Attributes:
        times: of the fits, in order. A date of a jump is there twice: before it, and after.
    """

    kind: ClassVar[type[Stored]]
    times: Tensor
    fits: Any

    def __init__(self) -> None:
        super().__init__()
        self.hold(times=torch.zeros(0))
        self.fits = nn.ModuleList()

    @property
    def columns(self) -> int:
        """The columns of its result."""
        return 1

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        count = len(state.get(f"{prefix}times", ()))
        self.fits = nn.ModuleList(self.kind() for _ in range(count)).to(self.times.device)
        super()._load_from_state_dict(state, prefix, *rest)

    def _place(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """The fit before each time, and the share of the way to the next."""
        times = self.times.to(t.dtype)
        late = t.detach() + SAME_TIME * self.times[-1]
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
        before, share = self._place(t)
        total = 0 * x[:, :1].expand(-1, self.columns)
        numbers = list(range(len(self.fits) - 1))
        if not traced:  # Under torch.func, older releases of PyTorch have no tolist.
            numbers = [int(number) for number in torch.func.debug_unwrap(before).unique()]
        for number in sorted({*numbers, *(number + 1 for number in numbers)}):
            weight = (before == number) * (1 - share) + (before == number - 1) * share
            if plain:
                (rows,) = ((before == number) | (before == number - 1))[:, 0].nonzero().T
                total = total.index_add(0, rows, weight[rows] * self.fits[number].value(x[rows]))
            else:
                total = total + weight * self.fits[number].value(x)
        return total
