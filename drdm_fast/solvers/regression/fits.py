"""A value held as one fitted function of x for each of a few times."""

import torch
from torch import Tensor, nn

from ... import ops
from ...model.autograd import with_gradient
from ...model.base import Approximation, Stored
from ...model.timeline import Timeline
from ...paths.guide import differentiate
from .features import Features

_E_FOLDS = 20.0  # an exponential fit stops growing at e to this power times its usual level


def log_coordinates(x: Tensor, logs: Tensor) -> Tensor:
    """log x in the coordinates where logs[0] is not 0, continued by its tangent below logs[1]."""
    if not len(logs):
        return x
    above = x.maximum(logs[1])
    return torch.where(logs[0] != 0, above.log() + (x - above) / logs[1], x)


class Fit(Stored):
    """level + z·linear + silu(z·weight + bias)·heights, for the standardised features z of x.

    Attributes:
        logs: (2, d), if the features are of log x in some coordinates: see `log_coordinates`.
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

    def __init__(self, features: Features | None = None) -> None:
        super().__init__()
        self.features = features or Features()

    def standardise(self, y: Tensor) -> Tensor:
        return (self.features(y) - self.mean) * self.gain

    def inner(self, y: Tensor) -> Tensor:
        """The units' arguments."""
        return torch.addmm(self.bias, self.standardise(y), self.weight)

    def units(self, z: Tensor) -> Tensor:
        return nn.functional.silu(torch.addmm(self.bias, z, self.weight))

    def _of(self, z: Tensor) -> Tensor:
        return torch.addmm(torch.addmm(self.level, z, self.linear), self.units(z), self.heights)

    def copy(self) -> "Fit":
        """It shares its tensors with this one, so `hold` may replace them, but nothing change
        them."""
        fit = Fit()
        fit.hold(**dict(self.named_buffers(recurse=False, remove_duplicate=False)))
        fit.features = self.features
        return fit

    def value(self, x: Tensor) -> Tensor:
        value = self._of(z := self.standardise(log_coordinates(x, self.logs)))
        if len(self.limits):
            # A unit that is bent to the last few paths may turn the wrong way beyond them. A
            # control would go there for the gain, so a poor value at the limits may only get worse.
            sense, usual = self.guard
            held = self._of(ops.clip(z, *self.limits))
            value = torch.where(sense * held > (sense * value).maximum(sense * usual), held, value)
        return self.sign * value.minimum(self.level + _E_FOLDS).exp() if len(self.sign) else value

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return differentiate(self.value, x, finite=False)


class Slices(Timeline, Approximation):
    """v̂, linear in time between its fits. Its steps landed on the `marks`, and on all dates."""

    kind = Fit
    good_curvature = False
    marks: Tensor

    def kinks_in_time(self) -> list[float]:
        return self.marks.tolist()

    def value_and_gradient(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        if torch.is_grad_enabled():
            return with_gradient(self, t, x)
        return differentiate(lambda y: self(t, y), x, finite=False)
