"""The pilot of an elliptic problem whose v̂ is boundary + factor·φ: φ's level and its directions.

A residual is one number, so learning a direction from residuals takes about d points, at a cost of
d each. The residual's gradient in x is d numbers, and a few points show the directions outright.
"""

import dataclasses
import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from .... import ops
from ....linalg import leading_directions
from ....paths.grid import short_step
from ....paths.guide import StandIn, differentiate, is_differentiable
from ....paths.stepper import Stepper
from ....survey.pilot import Pilot
from .encoder import FULL_RANK

_MOST_DIRECTIONS = 12
_AS_GOOD = 1.3  # times what all directions leave unexplained, which fewer may leave
_UNEXPLAINED = 0.1  # of φ's variation, which may lie across the directions
_LONG_STEP = 25  # in short steps: rounding must stay far below φ's variation, however small


@dataclass
class _Constant(StandIn):
    """The v̂ whose φ is one number."""

    phi: float = 0.0

    def value(self, t: Tensor, x: Tensor) -> Tensor:
        edge = self.equation.edge
        assert edge is not None
        lift = edge.data(t, edge.region.held_inside(x)) if callable(edge.data) else edge.data
        return lift + self.phi * edge.region.factor(x)


def _residual(pilot: Pilot, phi: float, x: Tensor, length: float = 1.0) -> Tensor:
    equation = pilot.equation
    h = length * short_step(equation, pilot.traits.diffusion_size)
    stepper = Stepper(equation, _Constant(equation, True, phi=phi), h, antithetic=True)
    key = ops.Key(pilot.key.seed, ops.Purpose.PILOT, 2, jump=1.0)
    return stepper.step(stepper.point(equation.full(len(x), 0.0), x), key, False)


@torch.no_grad()
def study_ansatz(pilot: Pilot, aim: bool) -> Pilot:
    """Its `values` are the constant φ that makes the residual vanish at each point.

    Starting from their median spares the network a long walk to the right level. With `aim`, the
    traits get φ's directions, if it has few.
    """
    x = pilot.starts
    pilot = dataclasses.replace(pilot, t=0 * x[None, :, :1], x=x[None])
    level = 0.0
    for _ in range(4):  # Newton's method, with a secant
        bump = max(0.05 * abs(level), 0.1)
        here = _residual(pilot, level, x)
        rates = (_residual(pilot, level + bump, x) - here) / bump
        roots = (level - here / rates).nan_to_num(level, level, level)
        level = float(roots.median())
    aim &= x.shape[1] > FULL_RANK
    if aim and is_differentiable(lambda y: _residual(pilot, level, y), x[:2]):
        directions = _directions(pilot, level, rates)
        pilot.traits.directions = _enough(pilot, level, directions)
    return dataclasses.replace(pilot, values=roots[None])


def _directions(pilot: Pilot, level: float, rates: Tensor) -> Tensor:
    """Orthonormal rows along which the residual changes most, in that order."""
    x = pilot.x[0]
    region = pilot.equation.region
    assert region is not None
    gradients = (
        differentiate(lambda y: _residual(pilot, level, y), x)[1].div_(rates).nan_to_num_(0, 0, 0)
    )
    # The network is given the factor, so a change along its gradient needs no direction.
    inward = normalize(differentiate(region.factor, x)[1], dim=1)
    gradients.addcmul_(inward, (gradients * inward).sum(1, True), value=-1)
    gradients /= gradients.norm(dim=1).max().clamp(min=1e-30)
    return leading_directions(gradients, _MOST_DIRECTIONS)


def _enough(pilot: Pilot, level: float, directions: Tensor) -> Tensor | None:
    """As few of them as will do, or None if the residual changes across them all.

    This asks the values, since a gradient is blind to jumps and to data written in NumPy.
    """
    equation = pilot.equation
    region = equation.region
    count = max(16, min(512, 2**22 // equation.dim))
    assert region is not None
    x = equation.start.draw(count, count, pilot.key._replace(iteration=3, paths=count))
    y = x - region.center
    here = _residual(pilot, level, x, _LONG_STEP)

    def change(kept: int) -> float:
        """When each point keeps its radius and its place along so many directions."""
        along = y @ directions[:kept].T @ directions[:kept]
        across = y - along
        other = normalize(across.roll(1, 0), dim=1).mul_(across.norm(dim=1, keepdim=True))
        moved = region.confine(other.add_(along).add_(region.center))
        return float((_residual(pilot, level, moved, _LONG_STEP) - here).abs().mean())

    changes = {kept: change(kept) for kept in range(1, len(directions) + 1)}
    least = min(changes.values(), default=math.inf)
    if not least < _UNEXPLAINED * change(0):
        return None
    return directions[: next(kept for kept in changes if changes[kept] <= _AS_GOOD * least)]
