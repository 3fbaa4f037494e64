"""Nodes that reach far beyond the paths, for an infinite horizon or large jumps.

With either, the rare paths that go far can carry much of a value that grows with x. So the
lattice gets a far field of ever wider cells, until they no longer change the answer. If they never
stop changing it, there is no finite answer.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ...errors import NO_MEAN, InputError, NoFiniteAnswer
from ...problems.equation import Equation
from .cloud import is_defined, limits_of
from .data import size_of_data
from .grid import Lattice
from .level import Level

_WIDENING = 1.35  # the ratio of an outer cell's width to that of the one inside it
_FURTHER = 16.0  # Each round of widening reaches so many times as far.
_MOST_ROUNDS = 6  # of widening
_GROWTH = 0.7  # the logarithm of the factor by which the data may grow over one cell
_HUGE = 90.0  # the logarithm of float32's range, about
_SAME = 1e-4  # Widening ends once it changes v by less than this share.
_FADING = 0.98  # If each change is below this share of the one before, their sum is finite.


@dataclass
class FarField:
    """Adds ever wider cells around a core lattice, which covers the paths.

    Attributes:
        rounds: how many times the lattice has been made `_FURTHER` times as wide.
        rest: what an endless far field would still add to the value.
        fineness: of the cells where the data grow, which shrink from level to level.
    """

    equation: Equation
    rounds: int = 0
    rest: float = 0.0
    fineness: float = 1.0

    def _outer_nodes(self, core: Lattice, axis: int, side: int) -> list[float]:
        """The nodes to add along one axis, outward from the core's low (0) or high (1) side."""
        nodes = core.axes[axis].nodes
        sign = 2 * side - 1
        end, inner = (nodes[-2:].flip(0) if side else nodes[:2]).tolist()
        limit = float(limits_of(self.equation)[side][axis])
        reach = _FURTHER**self.rounds
        places = []
        x = end
        cell = abs(end - inner)
        # Prices, rates and variances keep their sign, so nodes only come ever nearer to 0.
        signed = end * sign < 0 or (end == 0 and inner != 0)
        goal = end / reach if signed else end + sign * (reach - 1) * float(nodes[-1] - nodes[0]) / 2
        goal = sign * min(sign * goal, sign * limit)
        while sign * (goal - x) > 1e-6 * cell:
            cell = (
                min(cell * _WIDENING, abs(x) * (1 - 1 / _WIDENING)) if signed else cell * _WIDENING
            )
            x = limit if sign * (limit - x) < 1.5 * cell else x + sign * cell
            places.append(x)
        try:
            return self._resolve_growth(core, axis, [end, *places]) if places else []
        except InputError:  # A function may refuse points that no path reaches.
            return []

    def _resolve_growth(self, core: Lattice, axis: int, places: list[float]) -> list[float]:
        """The `places` after the first, with more between them where the source or the payoff grows
        fast. They end where those get too large, or are not defined."""

        def along(places: Tensor) -> Tensor:
            x = ((core.low + core.high) / 2).repeat(len(places), 1)
            x[:, axis] = places
            return self.equation.confine(x.to(self.equation.dtype))

        nodes = core.low.new_tensor(places)
        usual = size_of_data(self.equation, along(core.axes[axis].nodes)).mean() + 1e-30
        growth = (
            (size_of_data(self.equation, along(nodes)) / usual + 1).log().nan_to_num(_HUGE, _HUGE)
        )
        parts = (
            (growth.diff().abs() / (_GROWTH * self.fineness)).ceil().clamp(1, _HUGE).long().tolist()
        )
        pieces = zip(itertools.pairwise(places), parts, strict=True)
        nodes = torch.cat(
            [torch.linspace(*pair, 1 + n, dtype=nodes.dtype)[1:] for pair, n in pieces]
        ).to(nodes)
        tame = size_of_data(self.equation, along(nodes)) < usual * _FURTHER ** (2 * self.rounds)
        return nodes[
            : int((tame & is_defined(self.equation, along(nodes))).cumprod(0).sum())
        ].tolist()

    def around(self, core: Lattice) -> Lattice:
        if not self.rounds:
            return core
        axes = []
        for number, axis in enumerate(core.axes):
            low, high = (axis.nodes.new_tensor(self._outer_nodes(core, number, k)) for k in (0, 1))
            axes.append(torch.cat([low.flip(0), axis.nodes, high]))
        return Lattice(axes)

    @staticmethod
    def without(level: Level, low: Tensor, high: Tensor) -> Level:
        """The level on its nodes within a box."""
        values = level.values
        axes = list[Tensor]()
        for number, axis in enumerate(level.lattice.axes):
            (kept,) = ((axis.nodes >= low[number]) & (axis.nodes <= high[number])).nonzero().T
            values = values.index_select(1 + number, kept)
            axes = [*axes, axis.nodes[kept]]
        return dataclasses.replace(level, lattice=Lattice(axes), values=values)

    def _endless(self) -> NoFiniteAnswer:
        return NoFiniteAnswer(NO_MEAN if self.equation.finite_horizon else "")

    def widen(
        self, core: Lattice, solve: Callable[[Lattice, Level | None], Level | None], x: Tensor
    ) -> Level | None:
        """Choose `rounds` from the values at the points x, and return the last level."""
        self.rounds = 1
        self.rest = 0.0
        changes = [math.inf]
        level = solve(self.around(core), None)
        while level is not None:
            self.rounds += 1
            if (lattice := self.around(core)).shape == level.lattice.shape:
                self.rounds, self.rest = self.rounds - 1, 0.0  # It covers the whole domain.
                break
            if (wider := solve(lattice, level)) is None:
                self.rounds -= 1
                break
            old, new = (k.lattice.spline(k.values[0]).value(x.double()) for k in (level, wider))
            changes.append(float((new - old).abs().mean()))
            ratio = changes[-1] / changes[-2]
            if changes[-1] <= _SAME * float(new.abs().mean()):
                self.rounds = self.rounds - 1
                self.rest = 0.0
                break
            if changes[-1] <= 2 * wider.unsettled:  # It tells no more than that there may be more.
                self.rounds = self.rounds - 1
                self.rest = max(self.rest, changes[-1])
                break
            if len(changes) > 3 and changes[-1] > changes[-2] > changes[-3]:
                raise self._endless()
            level = wider
            self.rest = changes[-1] * (ratio / (1 - ratio) if 0 < ratio < _FADING else 1)
            if self.rounds == _MOST_ROUNDS:
                if ratio > _FADING:
                    raise self._endless()
                break
        return level
