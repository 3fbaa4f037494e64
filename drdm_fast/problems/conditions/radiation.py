"""A flux that is a function of v, as in radiation: ∂v/∂n = g(v).

About any guess w it is the Robin condition ∂v/∂n + k·v = g(w) + k·w, with k = −g′(w). That is exact
where v = w, and an error of the guess enters only to second order.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

_BUMP = 0.01  # of v: the difference that gives k
_POWERS = range(-10, 24)  # of two, among which v's size is looked for

Field = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Linearised:
    """One of the two functions of that Robin condition. Without a `guess`, w is `resting`."""

    flux: Callable[[Tensor, Tensor, Tensor], Tensor]
    is_rate: bool
    guess: Field | None = None

    def resting(self, t: Tensor, x: Tensor) -> Tensor:
        """The size of v at which the flux has changed by as much as it is at 0, or else 1."""
        sizes = t.new_tensor([0.0, *(2.0**power for power in _POWERS)])
        fluxes = self.flux(t[:1].repeat(len(sizes), 1), x[:1].repeat(len(sizes), 1), sizes[:, None])
        changed = ((fluxes - fluxes[0]).abs() > fluxes[0].abs()) & (fluxes[0] != 0)
        first = sizes[changed[:, 0].int().argmax()]
        return torch.ones_like(t) * first.where(first > 0, 1)

    def __call__(self, t: Tensor, x: Tensor) -> Tensor:
        with torch.no_grad():
            v = (self.guess or self.resting)(t, x.detach()).to(x.dtype)
            bump = _BUMP * v.abs() + 1e-6
            fall = self.flux(t, x, v - bump) - self.flux(t, x, v + bump)
            rate = (fall / (2 * bump)).nan_to_num(0, 0, 0).relu()
        return rate if self.is_rate else self.flux(t, x, v) + rate * v
