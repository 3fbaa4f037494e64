"""How the value is continued beyond the box in which it is known.

A control will exploit any fault of that. If v stayed level, it would flee a rising cost by leaving
the box. If v lost its curvature, a control that scales the noise would take any risk there.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..problems.equation import Equation

_DOUBLING = 0.25  # of the box's width, over which v's rise is made to double beyond it
_STRICTLY = 1e-3  # the same for a control in the diffusion, which would gamble on what lies beyond
# The shares of the box's width, from its low and its high side, between which slopes are compared.
_PROBES = [[0.03, 0.1], [0.97, 0.9]]
_E_FOLDS = 20.0  # by which an exponential continuation may grow


def steepening_of(gradient: Callable[[Tensor], Tensor], box: Tensor, middle: Tensor) -> Tensor:
    """`Continuation.steepening`, from v's `gradient` on lines through the (d,) point `middle`."""
    shares = box.new_tensor(_PROBES)
    width = box[1] - box[0]
    d = len(middle)
    y = middle + (box[0] + shares[..., None, None] * width - middle) * torch.eye(d).to(box)
    outer, inner = gradient(y.view(-1, d)).view(2, 2, d, d).diagonal(dim1=2, dim2=3).unbind(1)
    return ((outer / inner).log() / (-shares.diff() * width)).nan_to_num(0, 0, 0)


class Continuation(NamedTuple):
    """
    Attributes:
        box: (2, d), its corners.
        steepening: (2, d), v″/v′ along each coordinate, just inside the low and the high side.
    """

    equation: Equation
    box: Tensor
    steepening: Tensor | None = None

    def change(self, gradient: Tensor, z: Tensor, excess: Tensor, tame: bool) -> Tensor:
        """(n, 1): from points z of the box, where v has this `gradient`, to z + excess.

        Each coordinate takes the first of these that applies: the power law of a `Ruin`; an
        exponential with the measured `steepening`, if that bends toward the worse; a guess.
        """
        sense = self.equation.sense
        ruin = self.equation.singular.ruin
        known = []
        if ruin is not None:
            known.append(ruin.continued(gradient, z, excess, sense))
            excess = excess * (ruin.signs == 0)
        if self.steepening is not None:
            rate = torch.where(excess < 0, self.steepening[0], self.steepening[1])
            rate = rate.where(curvature := sense * gradient * rate > 0, 1)
            lengths = (rate * excess * curvature).clamp(max=_E_FOLDS).expm1() / rate
            known.append((gradient * lengths).sum(1, keepdim=True))
            excess = excess * ~curvature
        return sum(known, self._guess_change(gradient, excess, tame))

    def _guess_change(self, gradient: Tensor, excess: Tensor, tame: bool) -> Tensor:
        """v follows its slope and bends toward the worse, so that no control gains by going far
        out. If it is `tame`, it never gets better at all."""
        equation = self.equation
        sense = self.equation.sense
        rise = gradient * excess
        width = (self.box[1] - self.box[0]).clamp(min=1e-30)
        bend = rise.abs() / _DOUBLING
        if equation.steers_noise and equation.edge is None and not tame:
            bend = bend + (sense * rise).relu() / _STRICTLY
        change = torch.addcmul(rise, bend, excess.abs() / width, value=sense).sum(1, keepdim=True)
        if not tame:
            return change
        # Within the box, the change is 0 but must keep its gradient.
        return change * ((sense * change >= 0) | (excess == 0).all(1, keepdim=True))
