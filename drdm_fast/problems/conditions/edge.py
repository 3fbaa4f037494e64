"""What every condition on the edge provides."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from ..domains.base import Region, Spread


class Landing(NamedTuple):
    """The ends of a step, moved inside the domain. Arriving is worth keep·v(x) + paid."""

    x: Tensor  # (branches, n, d)
    keep: Tensor | None = None  # (branches, n, 1); all three are None if every path goes on
    paid: Tensor | None = None
    cut_short: Tensor | None = None  # the mean share of the step that is spent by paths that stop
    # (1, n, 1): the weight of a path that goes on from the first branch, if that is not its `keep`
    carry: Tensor | None = None

    @property
    def onward(self) -> Tensor | None:
        """(n, 1): the weight of a path that goes on from the first branch."""
        weight = self.keep if self.carry is None else self.carry
        return None if weight is None else weight[0]

    def weights(self) -> tuple[Tensor, Tensor, Tensor]:
        """`keep`, `paid` and `cut_short`, also if every path goes on."""
        if self.keep is None or self.paid is None or self.cut_short is None:
            none = self.x.new_zeros(*self.x.shape[:2], 1)
            return none + 1, none, none
        return self.keep, self.paid, self.cut_short


class Passage(NamedTuple):
    """Where something that takes no time leaves (n, d) points. It is worth keep·v(x) + paid."""

    x: Tensor
    keep: Tensor
    paid: Tensor


class Ghost(NamedTuple):
    """v continued smoothly beyond the edge: Σ weights·v(points inside) + of_data·data.

    The points lie on the line from the point outside through its foot on the edge.
    """

    distances: Tensor  # (m, n, 1): from the foot, in the unit that was given
    weights: Tensor  # (m, n, 1)
    of_data: Tensor  # (n, 1)


@dataclass
class Edge(abc.ABC):
    stops: ClassVar[bool]  # whether v is given on all of it, so that every path ends there
    region: Region
    data: Callable[[Tensor, Tensor], Tensor] | float  # of t and a point on the edge

    def __post_init__(self) -> None:
        self.has_values = self.stops  # on some of its faces
        self.absorbs = self.stops  # whether paths lose any weight there

    @property
    def is_free(self) -> bool:
        """Whether its data are 0."""
        return not callable(self.data) and not self.data

    @property
    def reads_value(self) -> bool:
        """Whether its flux is a function of v. It then needs to be `following` some values."""
        return False

    def following(self, value: Callable[[Tensor, Tensor], Tensor]) -> "Edge":
        """Itself, linearised about this function of t and x."""
        return self

    def resting(self, t: Tensor, x: Tensor) -> Tensor:
        """(n, 1): a first guess of v near these points, where it gives no values."""
        return torch.zeros_like(t)

    def valued_feet(self, x: Tensor) -> Tensor:
        """The nearest points at which v is given."""
        return self.region.nearest(x)

    def at(self, t: Tensor, x: Tensor) -> Tensor | float:
        """The data at the edge's points nearest to the (branches, n, d) points x."""
        if not callable(self.data):
            return self.data
        points = self.region.nearest(x).flatten(0, 1)
        return self.data(t.expand(len(x), -1, 1).flatten(0, 1), points).view(len(x), -1, 1)

    def data_at(self, t: Tensor, feet: Tensor) -> Tensor:
        """(n, 1), at points of the edge."""
        return self.data(t, feet) if callable(self.data) else torch.full_like(t, self.data)

    def ghost(self, depth: Tensor, unit: Tensor, marching: bool) -> Ghost:
        """How to continue v to points outside, at this `depth` in units of the length `unit`. Both
        are (n, 1).

        If it is for `marching` in time, it must not amplify any error of the values inside.
        """
        raise NotImplementedError

    @abc.abstractmethod
    def overshoot(self, t: Tensor, y: Tensor) -> Passage:
        """What the edge does to (n, d) points that a jump or a move without noise has reached. They
        may lie outside."""

    @abc.abstractmethod
    def land(
        self, t: Tensor, x: Tensor, h: Tensor | float, ends: Tensor, spread: Spread, refuge: Tensor
    ) -> Landing:
        """What the edge does to steps from (t, x) to `ends`. A path that stops begins again at
        `refuge`."""
