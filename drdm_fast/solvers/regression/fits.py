"""A value held as one fitted function of x for each of a few times."""

from typing import Any

import torch
from torch import Tensor, nn

from ... import ops
from ...model.autograd import with_slope
from ...model.base import Stored, Swept
from ...model.timeline import Timeline
from .features import Summaries

_E_FOLDS = 20.0  # an exponential fit stops growing at e to this power times its usual level


def charted(x: Tensor, logs: Tensor) -> Tensor:
    """log x in the coordinates where logs[0] is not 0, continued by its tangent below logs[1]."""
    if not len(logs):
        return x
    above = x.maximum(logs[1])
    return torch.where(logs[0] != 0, above.log() + (x - above) / logs[1], x)


class Fit(Stored):
    """level + z·linear + silu(z·weight + bias)·heights, for the standardised summaries z of x.

    Attributes:
        logs: (2, d), if the summaries are of log x in some coordinates: see `charted`.
        sign: if there is one, the value is that times the exponential of the above.
        limits, guard: (2, k), the lowest and the highest z that had enough paths; and 1 or −1
            for a control that lowers or raises the fit, with the fit's usual level.
    """

    logs: Tensor
    sign: Tensor
    limits: Tensor
    guard: Tensor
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

    def standardised(self, y: Tensor) -> Tensor:
        return (self.summaries(y) - self.mean) * self.gain

    def inner(self, y: Tensor) -> Tensor:
        """The units' arguments."""
        return torch.addmm(self.bias, self.standardised(y), self.weight)

    def _of(self, z: Tensor) -> Tensor:
        units = nn.functional.silu(torch.addmm(self.bias, z, self.weight))
        return torch.addmm(torch.addmm(self.level, z, self.linear), units, self.heights)

    def value(self, x: Tensor) -> Tensor:
        found = self._of(z := self.standardised(charted(x, self.logs)))
        if len(self.limits):
            # A unit that is bent to the last few paths may turn the wrong way beyond them. A
            # control would go there for the gain, so a poor value at the limits may only get worse.
            (sense, usual), held = self.guard, self._of(ops.clip(z, *self.limits))
            found = torch.where(sense * held > (sense * found).maximum(sense * usual), held, found)
        return self.sign * found.minimum(self.level + _E_FOLDS).exp() if len(self.sign) else found

    def value_and_slope(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return _with_slope(self.value, x)


def _with_slope(function: Any, x: Tensor) -> tuple[Tensor, Tensor]:
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        value = function(x)
        return value.detach(), torch.autograd.grad(value.sum(), x)[0]


class Slices(Timeline, Swept):
    name, kind = "features", Fit

    def value_and_slope(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        if torch.is_grad_enabled():
            return with_slope(self, t, x)
        return _with_slope(lambda y: self(t, y), x)
