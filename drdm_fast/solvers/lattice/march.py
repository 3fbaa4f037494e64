"""One step back in time on a lattice, as a pure function of sampled coefficients.

Nothing here calls a problem's functions, keeps a state, or changes its arguments. The values at n
nodes are (n, components), in float64. A step is `complete(lattice, expectation(v, step), step)`,
for v the later values at `step.transition.x`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .grid import Lattice


class Ghosts(NamedTuple):
    """The m ends that left the domain. v there is Σ weights·v(points inside) + the edge's data."""

    rows: Tensor  # (m,)
    weights: Tensor  # (points for each, m, 1)


@dataclass(frozen=True)
class Transition:
    """Where the steps from n nodes land, for the k points of a quadrature rule.

    Attributes:
        x: the (k·n, d) ends, followed by the points inside that give the ghosts their values.
        weights: (1, k).
        growth: for each x, the factor from v there to v at the true end, beyond the lattice.
    """

    x: Tensor
    weights: Tensor
    ghosts: Ghosts | None
    growth: Tensor | None


class SourceTerm(NamedTuple):
    """The source with the discount, linearised: f(v) = value + decay·(v − about)/h.

    A step takes h·weight·f(v) off. With the weight (1 − e^−decay)/decay, that solves dv/ds = −f
    exactly, and is stable however fast v decays. Without a `decay`, f does not depend on v.
    """

    value: Tensor
    about: Tensor | None = None
    decay: Tensor | None = None
    weight: Tensor | None = None


class JumpTerm(NamedTuple):
    """The jumps within a step, as a Poisson mixture of repeated jumps at the largest rate.

    Attributes:
        x: the nodes, followed by the (k·n, d) ends of one jump from each.
        weights: (k, n, 1), of those ends.
        paid: (n, 1), by the edge to jumps that leave the domain.
        shares: (n, 1), each node's rate over the largest.
        chances: of at least 1, 2, … jumps at the largest rate.
    """

    x: Tensor
    weights: Tensor
    paid: Tensor
    shares: Tensor
    chances: list[float]


class EdgeLayer(NamedTuple):
    """The m nodes whose steps cross an edge with given values.

    Beyond such an edge, v is taken as its odd mirror image, which misses depth²·∂²v/∂n². On the
    edge itself, the given values show how large that miss is. Each node is corrected by a share of
    it: the mean of depth² over its own step, divided by that mean on the edge.
    """

    nodes: Tensor  # (m,)
    feet: Tensor  # (m, d): the nearest points of the edge
    shares: Tensor  # (m, 1)
    data: Tensor | float = 0.0  # v at the feet


class Step(NamedTuple):
    """The coefficients of one step of length h. A part that the problem lacks is None.

    Attributes:
        ghost_data: what the edge adds to the ghosts' values.
        payoff: at `transition.x`, if it may be taken at the step's end.
    """

    h: float
    transition: Transition
    ghost_data: Tensor | None = None
    payoff: Tensor | None = None
    source: SourceTerm | None = None
    jumps: JumpTerm | None = None
    layer: EdgeLayer | None = None


def at_ends(values: Tensor, ghosts: Ghosts | None, data: Tensor | None) -> Tensor:
    """(k·n, components): v at the ends, from its values at a transition's points."""
    if ghosts is None:
        return values
    values, inside = values.split([len(values) - ghosts.weights.numel(), ghosts.weights.numel()])
    outside = (inside.view(*ghosts.weights.shape[:2], -1) * ghosts.weights).sum(0)
    return values.index_put((ghosts.rows,), outside if data is None else outside + data)


def expectation(values: Tensor, step: Step) -> Tensor:
    """The mean over each node's step, from the later values at `step.transition.x`."""
    if step.transition.growth is not None:
        values = values * step.transition.growth
    if step.payoff is not None:
        values = values.maximum(step.payoff)
    values = at_ends(values, step.transition.ghosts, step.ghost_data)
    weights = step.transition.weights
    return (weights @ values.view(weights.shape[1], -1)).view(-1, values.shape[1])


def apply_source(values: Tensor, source: SourceTerm | None, h: float) -> Tensor:
    if source is None:
        return values
    f, about, decay, weight = source
    if about is None or decay is None or weight is None:
        return values.sub(f, alpha=h)
    if about is not values:
        f = f + decay.nan_to_num(0) * (values - about) / h
    return values.addcmul(f, weight, value=-h)


def apply_jumps(lattice: Lattice, values: Tensor, jumps: JumpTerm | None) -> Tensor:
    if jumps is None:
        return values
    total = values
    for chance in jumps.chances:
        visited = lattice.interpolate(values, jumps.x).view(-1, *values.shape)
        change = jumps.shares * ((jumps.weights * visited[1:]).sum(0) + jumps.paid - visited[0])
        change = torch.where(jumps.shares == 0, 0, change)
        values = values + change
        total = total.add(change, alpha=chance)
    return total


def apply_edge(lattice: Lattice, values: Tensor, layer: EdgeLayer | None) -> Tensor:
    if layer is None:
        return values
    missing = layer.data - lattice.interpolate(values, layer.feet)
    return values.index_put((layer.nodes,), layer.shares * missing, accumulate=True)


def complete(lattice: Lattice, mean: Tensor, step: Step) -> Tensor:
    """The values at the step's beginning, from their `expectation`."""
    values = apply_source(mean, step.source, step.h)
    values = apply_jumps(lattice, values, step.jumps)
    return apply_edge(lattice, values, step.layer)
