"""What a family of features provides. It is more inputs for the trunk, or a term beside it."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

from torch import Tensor, nn

from ....linalg import ridge_solve
from ....model.autograd import with_gradient
from ....model.blueprint import Blueprint
from ....problems.equation import Equation
from ....problems.traits import Traits

Total = Callable[[Tensor], Tensor]  # the sum over ranks


class Sizes(NamedTuple):
    """What the shapes of a family's buffers depend on."""

    dim: int
    horizon: float
    finite_horizon: bool
    domain: str
    pairs: int
    dates: int

    @staticmethod
    def of(blueprint: Blueprint) -> "Sizes":
        return Sizes(
            blueprint.dim,
            blueprint.horizon,
            blueprint.finite_horizon,
            blueprint.domain,
            blueprint.form.get("pairs", 0),
            blueprint.dates + blueprint.events + blueprint.form.get("marks", 0),
        )


class Sample(NamedTuple):
    """What a family fits itself to: the pilot's points, and the encoder's normalisation."""

    equation: Equation
    traits: Traits
    t: Tensor  # (n, 1)
    x: Tensor  # (n, d)
    center: Tensor
    inverse_scale: Tensor


class Family(nn.Module, abc.ABC):
    def __init__(self, sizes: Sizes) -> None:
        super().__init__()
        self.sizes = sizes

    @staticmethod
    def suits(equation: Equation, traits: Traits) -> bool:
        """Whether the `fast` preset takes it. The others are there for the stored runs that have
        them."""
        return False

    @staticmethod
    def obstacle(equation: Equation, traits: Traits) -> str:
        """What it needs and the problem lacks, or ""."""
        return "" if equation.finite_horizon else "a horizon"

    def fit(self, sample: Sample) -> None:
        """Set its buffers before training."""


class Input(Family):
    """`forward(t, x)` gives `width` more inputs of the trunk, each of order 1."""

    width: ClassVar[int]


class Term(Family):
    """A part of v̂ that is linear in `table`, and so can be fitted to gradients by least squares."""

    table: Tensor
    solved = False  # by least squares, and not by the optimiser

    def clock(self, t: Tensor) -> Tensor:
        return t * (2 / self.sizes.horizon) - 1

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        return self.evaluate(t, x, self.table)

    @abc.abstractmethod
    def evaluate(self, t: Tensor, x: Tensor, table: Tensor) -> Tensor: ...

    def with_gradient(self, t: Tensor, x: Tensor, table: Tensor) -> tuple[Tensor, Tensor]:
        """`evaluate` and its gradient in x, where gradients are off."""
        return with_gradient(lambda t, x: self.evaluate(t, x, table), t, x)

    @abc.abstractmethod
    def direction(
        self, t: Tensor, x: Tensor, gradients: Tensor, weights: Tensor, total: Total
    ) -> Tensor:
        """A table whose gradient in x is near `gradients`, up to a factor that a line search finds.

        x and gradients are (times, paths, d), and t and the weights are (times, 1).
        """


def solve_gram(gram: Tensor, right: Tensor, share: float) -> Tensor:
    """With a ridge of that share of the mean diagonal."""
    return ridge_solve(gram, right, share * gram.double().diag().mean() + 1e-30)


def fits_gradients(traits: Traits) -> bool:
    """Whether paths carry faithful gradients, and v depends on enough coordinates for them to
    pay."""
    return traits.differentiable and (not traits.few_dimensions or traits.feedback is not None)
