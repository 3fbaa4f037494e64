"""Samples the drift and the diffusion at a lattice's nodes, to find where steps from them land.

The arithmetic is in float64, so that rounding spoils neither tiny steps nor second derivatives. The
problem's functions are called in the run's own type, and never outside the lattice or the domain.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...control.q_function import turning_control
from ...problems.conditions.mixed import Mixed
from ...problems.equation import Equation
from ..sweep.backward import Steering
from .data import growth_between
from .grid import Lattice
from .march import EdgeLayer, Ghosts, Transition
from .rules import Rule


class Motion(NamedTuple):
    """μ and σ at the nodes, with no more columns in σ than there are coordinates."""

    drift: Tensor | None  # (n, d)
    columns: Tensor  # (q, n, d)


class Outside(NamedTuple):
    """What else is known of the m ends that left the domain."""

    ghosts: Ghosts
    data: Callable[[Tensor], Tensor]  # (m, 1): the edge's part of their values, at as many times
    depth: Tensor  # (m, 1): how far they are beyond faces with given values
    cells: Tensor  # (m, 1): the same in the lattice's spacing


@dataclass(frozen=True)
class Ends(Transition):
    """A transition, with what is needed to sample the problem's functions along it."""

    posed: Tensor  # x in the run's type
    outside: Outside | None
    excess: Tensor | None  # with a control: from x to the ends, where the lattice cuts them

    def ghost_data(self, equation: Equation, t: float) -> Tensor | None:
        if equation.edge is None or self.outside is None or equation.edge.is_free:
            return None
        return self.outside.data(equation.full(len(self.outside.depth), t))


class Sampler:
    """Builds the ends of steps from one lattice's nodes."""

    def __init__(self, equation: Equation, lattice: Lattice) -> None:
        self.equation = equation
        self.lattice = lattice
        self.posed = equation.confine(lattice.x.to(equation.dtype))

    def motion(self, t: Tensor, steer: Steering) -> Motion:
        dynamics = self.equation.dynamics
        x = self.posed
        drift = dynamics.drift(t, x, steer.v)
        if steer.extra_drift is not None:
            drift = steer.extra_drift if drift is None else drift + steer.extra_drift
        n, d = x.shape
        columns = dynamics.diffusion.columns(t, x, steer.v, torch.float64)
        return Motion(None if drift is None else drift.double().expand(n, d), columns)

    def ends(
        self, t: Tensor, steer: Steering, motion: Motion, h: Tensor | float, rule: Rule
    ) -> Ends:
        """The ends of steps from the nodes, by Euler's step with Heun's correction of the drift."""
        equation = self.equation
        lattice = self.lattice
        xi, weights = rule.beside(motion.columns)
        easing = equation.easing
        if easing is not None and motion.drift is not None:
            drift = easing.drift(equation.dynamics, t, self.posed, steer.v, h).double()
            drift = drift if steer.extra_drift is None else drift + steer.extra_drift
            motion = Motion(drift, easing.shock(motion.columns, h))
        centre = lattice.x if motion.drift is None else lattice.x + h * motion.drift
        shocks = (xi @ motion.columns.flatten(1)).view(len(xi), *centre.shape)
        y = shocks.mul_(h**0.5).add_(centre)
        if equation.dynamics.drift_reads_point and motion.drift is not None and easing is None:
            there = equation.wrap(y)
            there = there if equation.grows_outward else there.clamp(lattice.low, lattice.high)
            there = equation.confine(there.flatten(0, 1).to(t.dtype))
            a = turning_control(equation, steer.v)
            after = equation.dynamics.drift(t.repeat(len(y), 1), there, a.repeat(len(y), 1))
            before = equation.dynamics.drift(t, self.posed, a)
            assert after is not None and before is not None
            y += (after.view(len(y), len(t), -1) - before) * (h / 2)
        y, outside = self._add_ghosts(t, equation.wrap(y.flatten(0, 1)))
        x = y.clamp(lattice.low, lattice.high)
        continued = equation.grows_outward or (
            equation.infinite_horizon and not equation.control_dim
        )
        growth = growth_between(equation, x, y) if continued else None
        excess = y - x if equation.control_dim else None
        ghosts = None if outside is None else outside.ghosts
        return Ends(
            x, weights[None], ghosts, growth, equation.confine(x.to(t.dtype)), outside, excess
        )

    def _add_ghosts(self, t: Tensor, y: Tensor) -> tuple[Tensor, Outside | None]:
        """The ends, followed by the points that give v at those outside the domain."""
        edge = self.equation.edge
        if edge is None:
            return y, None
        region = edge.region
        posed = y.to(self.equation.dtype)
        (rows,) = (region.distance(posed)[:, 0] < 0).nonzero().T
        if not len(rows):
            return y, None
        feet = region.confine(posed[rows])
        inward = feet.double() - y[rows]
        # Points less than a cell apart would amplify the spline's own errors.
        cells = (inward / self.lattice.spacing(feet.double())).norm(dim=1, keepdim=True)
        if isinstance(edge, Mixed):
            return self._mirror(edge, t[:1].expand(len(rows), 1), y, rows, cells)
        depth = inward.norm(dim=1, keepdim=True)
        share = cells.clamp(1e-9, 1)
        inward = inward / share
        marching = self.equation.finite_horizon or self.equation.infinite_horizon
        ghost = edge.ghost(share, inward.norm(dim=1, keepdim=True), marching)
        inside = torch.addcmul(feet, ghost.distances, inward).flatten(0, 1)
        rounded = inside.to(feet.dtype)
        inside += region.confine(rounded) - rounded

        def data(t: Tensor) -> Tensor:
            return ghost.of_data * edge.data_at(t, feet)

        return torch.cat([y, inside]), Outside(Ghosts(rows, ghost.weights), data, depth, cells)

    def _mirror(
        self, edge: Mixed, t: Tensor, y: Tensor, rows: Tensor, cells: Tensor
    ) -> tuple[Tensor, Outside]:
        ends = y[rows]
        posed = y[rows].to(t.dtype)
        depths = (-edge.region.gaps(posed)).relu().double()
        weights, paid = edge.continuation(t, posed, depths)
        inside = 2 * edge.region.confine(posed).double() - ends
        inside += edge.region.confine(inside.to(t.dtype)) - inside.to(t.dtype)

        def data(t: Tensor) -> Tensor:
            return edge.continuation(t, posed, depths)[1] if edge.functions else paid

        depth = (depths * edge.fixed).norm(dim=1, keepdim=True)
        return torch.cat([y, inside]), Outside(Ghosts(rows, weights[None]), data, depth, cells)

    def edge_layer(self, ends: Ends) -> EdgeLayer | None:
        """The nodes whose steps cross an edge with given values. Its data are still missing."""
        edge = self.equation.edge
        if edge is None or not edge.has_values or ends.outside is None:
            return None
        x = self.lattice.x
        squares = x.new_zeros(ends.weights.shape[1], len(x))
        squares.view(-1, 1)[ends.outside.ghosts.rows] = ends.outside.depth.square()
        squares = (ends.weights @ squares).T
        (nodes,) = squares[:, 0].nonzero().T
        if not len(nodes):
            return None
        feet = edge.valued_feet(x[nodes].to(self.posed))
        at_feet = self.lattice.interpolate(squares, feet)
        return EdgeLayer(nodes, feet, squares[nodes] / at_feet.maximum(squares[nodes]))

    def with_data(self, layer: EdgeLayer | None, t: float) -> EdgeLayer | None:
        """The layer with the edge's values at the time t."""
        if layer is None or self.equation.edge is None:
            return None
        times = self.equation.full(len(layer.feet), t)
        return layer._replace(data=self.equation.edge.data_at(times, layer.feet))
