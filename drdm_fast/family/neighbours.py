"""The equations around one set of parameters."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from .parameters import Parameters, in_form_of, numbers_of
from .variants import Variant


class Neighbours(NamedTuple):
    """`variants` takes all parameters, and whether they are to be tracked by autograd."""

    parameters: Parameters
    variants: Callable[[Parameters, bool], Variant]

    def numbers(self, name: str) -> Tensor:
        return numbers_of(name, self.parameters[name])

    def moved(self, name: str, change: Tensor) -> tuple[Tensor, Variant]:
        """The change as the parameter's type rounds it, and the equation with it."""
        values = self.numbers(name)
        moved = in_form_of(self.parameters[name], values + change)
        taken = (numbers_of(name, moved) - values).nan_to_num(0)
        return taken, self.variants(self.parameters | {name: moved}, False)
