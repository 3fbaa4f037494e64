"""The derivatives of a solved problem's values in its parameters.

Autograd gives many at the cost of a few. It is trusted for a parameter only if it agrees with a
difference, since it passes over whatever went through `float`, NumPy or a jump.
"""

import math
import warnings
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..errors import InputError
from ..spreading import GOLDEN
from ..trust.layout import Estimate
from .differences import Stencil, choose_stencil, derivative
from .parameters import Parameters, in_form_of, numbers_of, tracked
from .response import Response
from .variants import Variant, Variants

_CHECK_STEP = 2e-3  # of each entry, for the difference that checks autograd
_LEAST_SCALE = 0.25  # of the entries' root mean square, for the size of one
_ROUNDING = 0.25  # of the type's precision: what is left of it in a mean over many points


def scales_of(values: Tensor) -> Tensor:
    """The size of each entry of a parameter. With nothing to go by, it is 1."""
    finite = values.nan_to_num(0, 0, 0)
    return finite.abs().clamp(min=_LEAST_SCALE * float(finite.square().mean().sqrt()) or 1.0)


@dataclass
class Derivatives:
    """
    Attributes:
        size: the root mean square of the values.
        idle: the parameters that were found to change nothing at all.
    """

    response: Response
    variants: Variants
    parameters: Parameters
    size: float
    idle: set[str] = field(default_factory=set)

    @property
    def _rounding(self) -> float:
        return _ROUNDING * torch.finfo(self.variants.x.dtype).eps * self.size

    def __call__(self, names: list[str], aim: float) -> dict[str, Estimate]:
        """(n, *shape) for each name."""
        entries = sum(numbers_of(name, self.parameters[name]).numel() for name in names)
        found = self._by_autograd(names, aim) if self.response.adjoint_pays(entries) else {}
        found = {name: self._by_differences(name, aim, found.get(name)) for name in names}
        systematic = self.response.systematic
        return {
            name: Estimate(value, error.hypot(systematic * value))
            for name, (value, error) in found.items()
        }

    def _moved(self, name: str, change: Tensor) -> tuple[Tensor, Variant]:
        """The change as the parameter's type rounds it, and the equation with it."""
        given = self.parameters[name]
        values = numbers_of(name, given)
        moved = in_form_of(given, values + change)
        return (numbers_of(name, moved) - values).nan_to_num(0), self.variants(
            self.parameters | {name: moved}
        )

    def _stencil(self, name: str, entry: int) -> Stencil:
        values = numbers_of(name, self.parameters[name])
        unit = (torch.arange(values.numel()) == entry).view(values.shape).double()

        def move(step: float) -> tuple[float, Variant]:
            change, variant = self._moved(name, step * unit)
            return float(change.sum()), variant

        try:
            scale = float(scales_of(values).flatten()[entry])
            return choose_stencil(self.response, move, scale, self._rounding)
        except InputError as error:
            raise InputError(
                f"{name} has no derivative, since it cannot be changed a little: {error}. If it is"
                " to stay fixed, bind it in make, as with functools.partial"
            ) from error

    def _by_differences(self, name: str, aim: float, known: Estimate | None) -> Estimate:
        """Those entries are left as they are `known` that autograd has reached."""
        shape = numbers_of(name, self.parameters[name]).shape
        value = torch.zeros_like(self.response.trial(self.response.own)[0])
        value = value[:, None].repeat(1, shape.numel())
        error = value.clone()
        if known is not None:
            value, error = (part.reshape(value.shape).clone() for part in known)
        entries = (value == 0).all(0).nonzero()[:, 0].tolist()
        stencils = {entry: self._stencil(name, entry) for entry in entries}
        squares = sum((each.change / each.step) ** 2 for each in stencils.values())
        floor = ((squares + float(value.square().mean(0).sum())) / shape.numel()) ** 0.5
        for entry, stencil in stencils.items():
            value[:, entry], error[:, entry] = derivative(
                self.response, stencil, self._rounding, aim, floor
            )
        if not (floor or value.any()):
            self.idle.add(name)
        return Estimate(value.view(-1, *shape), error.view(-1, *shape))

    def _by_autograd(self, names: list[str], aim: float) -> dict[str, Estimate]:
        """Of those parameters for which it can be trusted."""
        leaves = {name: tracked(name, self.parameters[name]) for name in names}
        probed = self._probe(leaves)
        if probed is None and len(names) > 1:  # One of them may have to be a plain number.
            probed = {}
            for name in names:
                probed |= self._probe({name: leaves[name]}) or {}
        misses = {name: self._miss(name, each) for name, each in (probed or {}).items()}
        leaves = {name: leaves[name] for name in misses if misses[name] < self.response.limit / 2}
        if not leaves:
            return {}
        equation = self.variants(self.parameters | leaves, tracked=True).equation
        assert equation is not None
        estimates = self.response.gradients(equation, list(leaves.values()), aim)
        return {
            name: Estimate(
                value.to(self.variants.x.device),
                error.hypot(misses[name] * value).to(self.variants.x.device),
            )
            for name, (value, error) in zip(leaves, estimates, strict=True)
            if (value + error).isfinite().all()
        }

    def _probe(self, leaves: dict[str, Tensor]) -> dict[str, Tensor] | None:
        """The probes' gradients, or None if the problem cannot be made or solved with these."""
        try:
            with warnings.catch_warnings():  # PyTorch's, of a tensor that is turned into a number
                warnings.simplefilter("ignore")
                equation = self.variants(self.parameters | leaves, tracked=True).equation
                assert equation is not None
                gradients = self.response.probe_gradients(equation, list(leaves.values()))
        except InputError:
            return None
        return None if gradients is None else dict(zip(leaves, gradients, strict=True))

    def _miss(self, name: str, gradients: Tensor) -> float:
        """By what share the probes' gradients differ from a difference, in a direction in which the
        entries' effects add up."""
        values = numbers_of(name, self.parameters[name])
        gradients = gradients.cpu().reshape(len(gradients), -1)
        shares = 0.5 + torch.arange(values.numel()) * GOLDEN % 1 / 2
        signs = torch.where(gradients.sum(0) < 0, -1, 1)
        change = _CHECK_STEP * scales_of(values) * (signs * shares).view(values.shape)
        try:
            (up, above), (down, below) = (self._moved(name, sign * change) for sign in (1, -1))
            high, low = (self.response.probes(each.equation) for each in (above, below))  # type: ignore[arg-type]
        except InputError:
            return math.inf
        difference = (high - low).cpu()
        expected = gradients @ (up - down).flatten()
        miss = float((difference - expected).norm() / expected.norm())
        return miss if math.isfinite(miss) else math.inf
