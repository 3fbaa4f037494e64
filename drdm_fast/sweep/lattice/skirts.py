"""Nodes that reach far beyond the paths, for an infinite horizon.

Over a long time, the rare paths that go far can carry much of a value that grows with x. So the
lattice gets skirts of ever wider cells, until they no longer change the answer. If they never stop
changing it, there is no finite answer.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ...errors import InputError, NoFiniteAnswer
from ...problems.equation import Equation
from .cloud import is_defined, limits_of
from .grid import Lattice
from .level import Level

_WIDENING = 1.35  # of a cell over the one before
_FURTHER, _MOST_ROUNDS = 16.0, 6  # times as far in each round
_SAME = 1e-4  # of v: a change that needs no wider skirts
_FADING = 0.9  # of one change to the one before, below which their sum is finite


@dataclass
class Skirts:
    """
    Attributes:
        rounds: how many times the lattice has been made `_FURTHER` times as wide.
        rest: what skirts without end would still add to the value.
    """

    equation: Equation
    rounds: int = 0
    rest: float = 0.0

    def _beyond(self, core: Lattice, axis: int, side: int) -> list[float]:
        nodes, sign = core.axes[axis].nodes, 2 * side - 1
        end, inner = (nodes[-2:].flip(0) if side else nodes[:2]).tolist()
        limit = float(limits_of(self.equation)[side][axis])
        reach, found = _FURTHER**self.rounds, []
        x, cell = end, abs(end - inner)
        # Prices, rates and variances keep their sign, so nodes only come ever nearer to 0.
        signed = end * sign < 0 or (end == 0 and inner != 0)
        goal = end / reach if signed else end + sign * (reach - 1) * float(nodes[-1] - nodes[0]) / 2
        goal = sign * min(sign * goal, sign * limit)
        while sign * (goal - x) > 1e-6 * cell:
            cell = (
                min(cell * _WIDENING, abs(x) * (1 - 1 / _WIDENING)) if signed else cell * _WIDENING
            )
            x = limit if sign * (limit - x) < 1.5 * cell else x + sign * cell
            found.append(x)
        if not found:
            return []
        trials = ((core.low + core.high) / 2).repeat(len(found), 1)
        trials[:, axis] = trials.new_tensor(found)
        try:
            defined = is_defined(self.equation, trials.to(self.equation.dtype))
        except InputError:  # A function may refuse points that no path reaches.
            return []
        return found[: int(defined.cumprod(0).sum())]

    def around(self, core: Lattice) -> Lattice:
        if not self.rounds:
            return core
        axes = []
        for number, axis in enumerate(core.axes):
            low, high = (axis.nodes.new_tensor(self._beyond(core, number, k)) for k in (0, 1))
            axes.append(torch.cat([low.flip(0), axis.nodes, high]))
        return Lattice(axes)

    @staticmethod
    def without(level: Level, low: Tensor, high: Tensor) -> Level:
        """The level on its nodes within a box."""
        values, axes = level.values, []
        for number, axis in enumerate(level.lattice.axes):
            (kept,) = ((axis.nodes >= low[number]) & (axis.nodes <= high[number])).nonzero().T
            values, axes = values.index_select(1 + number, kept), [*axes, axis.nodes[kept]]
        return dataclasses.replace(level, lattice=Lattice(axes), values=values)

    def widen(
        self, core: Lattice, solve: Callable[[Lattice, Level | None], Level | None], x: Tensor
    ) -> Level | None:
        """Choose `rounds` from the values at the points x, and return the last level."""
        self.rounds, self.rest, changes = 1, 0.0, [torch.inf]
        level = solve(self.around(core), None)
        while level is not None:
            self.rounds += 1
            lattice = self.around(core)
            wider = None if lattice.shape == level.lattice.shape else solve(lattice, level)
            if wider is not None:
                old, new = (k.lattice.spline(k.values).value(x.double()) for k in (level, wider))
                changes.append(float((new - old).abs().mean()))
            if (
                wider is None
                or changes[-1] <= _SAME * float(new.abs().mean()) + 2 * wider.unsettled
            ):
                self.rounds -= 1
                break
            level, ratio = wider, changes[-1] / changes[-2]
            growing = self.rounds > 3 and changes[-1] > changes[-2] > changes[-3]
            if growing or (self.rounds == _MOST_ROUNDS and ratio > _FADING):
                raise NoFiniteAnswer()
            if self.rounds == _MOST_ROUNDS:
                self.rest = changes[-1] * ratio / (1 - ratio)
                break
        return level
