"""The derivatives of a solved problem's values in its parameters, by autograd or by differences."""

from dataclasses import dataclass, field

import torch

from ..errors import InputError
from ..trust.layout import Estimate
from .autograd import by_autograd
from .differences import Stencil, choose_stencil, derivative
from .neighbours import Neighbours
from .parameters import scales_of
from .response import Adjoint, Response
from .variants import Variant


@dataclass
class Derivatives:
    """
    Attributes:
        rounding: the absolute error that the run's type leaves in the values.
        idle: the parameters that were found to change nothing at all.
    """

    response: Response
    near: Neighbours
    rounding: float
    idle: set[str] = field(default_factory=set)

    def __call__(self, names: list[str], aim: float) -> dict[str, Estimate]:
        """(n, *shape) on the CPU for each name."""
        response = self.response
        entries = sum(self.near.numbers(name).numel() for name in names)
        found = {}
        if isinstance(response, Adjoint) and response.adjoint_pays(entries):
            found = by_autograd(response, self.near, names, aim)
        found = {name: self._by_differences(name, aim, found.get(name)) for name in names}
        return {
            name: Estimate(value, error.hypot(response.systematic * value))
            for name, (value, error) in found.items()
        }

    def _stencil(self, name: str, entry: int) -> Stencil:
        values = self.near.numbers(name)
        unit = (torch.arange(values.numel()) == entry).view(values.shape).double()

        def move(step: float) -> tuple[float, Variant]:
            change, variant = self.near.moved(name, step * unit)
            return float(change.sum()), variant

        try:
            scale = float(scales_of(values).flatten()[entry])
            return choose_stencil(self.response, move, scale, self.rounding)
        except InputError as error:
            raise InputError(
                f"{name} has no derivative, since it cannot be changed a little: {error}. If it is"
                " to stay fixed, bind it in make, as with functools.partial"
            ) from error

    def _by_differences(self, name: str, aim: float, known: Estimate | None) -> Estimate:
        """The entries that autograd has reached are left as they are `known`."""
        shape = self.near.numbers(name).shape
        points = self.response.trial(self.response.own).shape[1]
        value, error = torch.zeros(2, points, shape.numel(), dtype=torch.float64)
        if known is not None:
            value, error = (part.reshape(value.shape).clone() for part in known)
        entries = (value == 0).all(0).nonzero()[:, 0].tolist()
        stencils = {entry: self._stencil(name, entry) for entry in entries}
        squares = sum((each.change / each.step) ** 2 for each in stencils.values())
        floor = ((squares + float(value.square().mean(0).sum())) / shape.numel()) ** 0.5
        for entry, stencil in stencils.items():
            found = derivative(self.response, stencil, self.rounding, aim, floor)
            value[:, entry], error[:, entry] = (part.cpu() for part in found)
        if not (floor or value.any()):
            self.idle.add(name)
        return Estimate(value.view(-1, *shape), error.view(-1, *shape))
