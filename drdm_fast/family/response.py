"""How the values at some points respond to a change of the equation, by either way of solving."""

import abc
import functools
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ..problems.equation import Equation
from ..trust.layout import Estimate, Layout
from .variants import Variant

Terms = Sequence[tuple[float, Variant]]  # a weighted sum of the values of some equations

_LEAST_LEVELS = 3  # for an estimate
_MOST_LEVELS = 5  # that are extrapolated
_SPOILED = 2.0  # A further level that raises the error by this factor is not used.
_ADJOINT_COST = 12  # in differences, without that of each point
_WORK = 4.0  # that effort = 1 allows one sweep on a further level


def is_within(estimate: Estimate, aim: float, floor: float) -> bool:
    """Whether its error is below the share `aim` of its size, or of the `floor` for each entry."""
    size = max(float(estimate.value.square().mean().sqrt()), floor)
    return not estimate.error.square().mean().sqrt() > aim * size


class Response(abc.ABC):
    """Results are (n,) in float64, for the n points.

    Attributes:
        first_step: the share of a parameter by which a difference first tries to move it.
        aim, limit: the relative error of a derivative that is worked toward, and that is in doubt.
        value_aim: the first of these for a value.
        systematic: the share of a derivative that no further work would confirm.
        grainy: the values are known to be a fine staircase, so steps should be long.
        own: the equation that was solved.
    """

    first_step: float
    aim: float
    limit: float
    value_aim: float
    systematic = 0.0
    grainy = False

    def __init__(self) -> None:
        self.own = Variant()

    @abc.abstractmethod
    def trial(self, variant: Variant) -> Tensor:
        """(k, n): cheap samples of its values, whose noise is the same for all variants."""

    @abc.abstractmethod
    def combine(self, terms: Terms, aim: float, floor: float = 0.0) -> Estimate:
        """The sum, worked on until it `is_within` the aim, or the work is spent."""


class Adjoint(Response):
    """One that can also give derivatives by autograd."""

    @abc.abstractmethod
    def adjoint_pays(self, entries: int) -> bool:
        """Whether `gradients` would cost less than so many differences."""

    @abc.abstractmethod
    def probes(self, equation: Equation) -> Tensor:
        """A few cheap numbers that depend on all that the values do."""

    @abc.abstractmethod
    def probe_gradients(self, equation: Equation, leaves: Sequence[Tensor]) -> list[Tensor]:
        """(probes, *shape) for each leaf, by the autograd of `gradients`."""

    @abc.abstractmethod
    def gradients(self, equation: Equation, leaves: Sequence[Tensor], aim: float) -> list[Estimate]:
        """(n, *shape) for each of the tensors that the equation was made from."""


class OnLayout(Adjoint):
    """By solving again on the same lattices."""

    first_step = 0.02
    aim = 0.0017  # An extrapolation can err by three times its last change.
    limit = 0.005
    value_aim = 5e-4

    def __init__(self, layout: Layout, points: int, effort: float) -> None:
        super().__init__()
        self._layout = layout
        self.grainy = layout.average
        self._points = points
        self._effort = effort
        self._first = layout.depth - _LEAST_LEVELS

    def _values(self, variant: Variant, level: int) -> Tensor:
        if level not in variant.results:
            variant.results[level] = self._layout.values(variant.equation, level)
        return variant.results[level]

    def _ranges(self, widest: bool) -> Iterator[range]:
        """Ever better sets of levels. Coarser ones are added first, since they cost little."""
        layout = self._layout
        depth = self._first + _LEAST_LEVELS
        if self._first and not widest:
            yield range(self._first, depth)
        while True:
            yield range(max(0, depth - _MOST_LEVELS), depth)
            if layout.work(depth) > _WORK * self._effort:
                return
            if depth == layout.depth and not layout.refine():
                return
            depth += 1

    def trial(self, variant: Variant) -> Tensor:
        return self._values(variant, self._first)[None]

    def combine(self, terms: Terms, aim: float, floor: float = 0.0) -> Estimate:
        best = None
        for levels in self._ranges(widest=len(terms) == 1):
            sums = [
                torch.stack([weight * self._values(each, k) for weight, each in terms]).sum(0)
                for k in levels
            ]
            estimate = self._layout.extrapolate(sums)
            if best is not None and not estimate.error.norm() < _SPOILED * best.error.norm():
                # The series has stopped converging, so the last estimate was too hopeful.
                return best._replace(error=_SPOILED * best.error)
            best = estimate
            if is_within(best, aim, floor):
                break
        assert best is not None
        return best

    def adjoint_pays(self, entries: int) -> bool:
        return entries > _ADJOINT_COST + self._points

    def probes(self, equation: Equation) -> Tensor:
        return self._layout.values(equation, self._first)

    def probe_gradients(self, equation: Equation, leaves: Sequence[Tensor]) -> list[Tensor]:
        return self._layout.gradients(equation, self._first, leaves)

    def gradients(self, equation: Equation, leaves: Sequence[Tensor], aim: float) -> list[Estimate]:
        on_level = functools.cache(lambda k: self._layout.gradients(equation, k, leaves))
        for levels in self._ranges(widest=True):
            by_leaf = zip(*map(on_level, levels), strict=True)
            estimates = [self._layout.extrapolate(results) for results in by_leaf]
            if all(is_within(each, aim, 0.0) for each in estimates):
                break
        return estimates
