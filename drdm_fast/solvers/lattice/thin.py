"""Data that are thinner than a cell: a point source, a wire, a spike at the start.

Nodes would miss such a feature, or count it for a whole cell. So the data are sampled far more
finely once, and if they have one, each node gets their mean over the cells around it.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...problems.equation import Equation
from ...spreading import GOLDEN
from .grid import Lattice
from .spacing import interpolate, subdivide

_SCANNED = 0, 2**16, 2**18, 2**18  # points, by the dimension
_PIECES = 0, 4096, 256, 40  # along each axis, in which the data change equally much
_SLIGHT = 2e-3  # of the data's mean size: what a feature must hold to count
_TIMES = 3  # at which a source that reads t is scanned

Data = Callable[[Tensor], Tensor]  # from (n, d) points to (n, 1)


class Thin(NamedTuple):
    """For the source and the terminal function: if it is thin, the ends of the pieces of each axis
    over which it is to be integrated."""

    source: list[Tensor] | None = None
    terminal: list[Tensor] | None = None


def _grid(axes: list[Tensor]) -> Tensor:
    return torch.stack(torch.meshgrid(*axes, indexing="ij"), -1).view(-1, len(axes))


def _middles(edges: Tensor) -> Tensor:
    return (edges[1:] + edges[:-1]) / 2


def _unseen(values: Tensor, parts: int, offset: int) -> Tensor:
    """For each cell, the mean of how far the scanned values lie outside what coarse samples nearby
    suggest. That is 0 at a jump, at a kink and at a smooth peak."""
    d = values.ndim
    coarse = values
    for axis, size in enumerate(values.shape):  # One in each cell, and both ends.
        picked = torch.tensor([0, *range(offset, size, parts), size - 1], device=values.device)
        coarse = coarse.index_select(axis, picked)
    pool = getattr(torch.nn.functional, f"max_pool{d}d")
    high, low = (sign * pool(sign * coarse[None], 3, 1)[0] for sign in (1, -1))
    cells = values.view([n for size in high.shape for n in (size, parts)])
    spread = [n for size in high.shape for n in (size, 1)]
    middle = ((high + low) / 2).view(spread)
    outside = (cells - middle).abs_().sub_(1.5 * (high - low).view(spread)).relu_()
    return outside.mean(tuple(range(1, 2 * d, 2)))


def _pieces(
    equation: Equation, lattice: Lattice, mass: Tensor, data: list[Data], always: bool = False
) -> list[Tensor] | None:
    d = equation.dim
    parts = max(2, int((_SCANNED[d] / len(lattice.x)) ** (1 / d)))
    axes = [_middles(subdivide(axis.nodes, parts)) for axis in lattice.axes]
    x = equation.confine(_grid(axes).to(equation.dtype))
    weights = mass.view(lattice.shape)[(slice(1, None),) * d]
    changes = [0 * axis[1:] for axis in axes]
    for function in data:
        values = function(x).nan_to_num(0, 0, 0).view([len(axis) for axis in axes])
        # Two sets of coarse samples, since one may happen to lie on the feature.
        unseen = torch.maximum(*(_unseen(values, parts, int(parts * k)) for k in (0.2, GOLDEN)))
        usual = values[(slice(0, None, parts),) * d].abs()
        if always or (weights * unseen).sum() > _SLIGHT * (weights * usual).sum():
            for a, change in enumerate(changes):
                own = values.movedim(a, 0).reshape(len(axes[a]), -1).diff(dim=0).abs().sum(1)
                change += own / own.sum().clamp(min=1e-30)
    if not any(change.any() for change in changes):
        return None
    edges = []
    for axis, change in zip(axes, changes, strict=True):
        shares = change / change.sum().clamp(min=1e-30) + 0.25 / len(change)
        total = torch.cat([0 * shares[:1], shares.cumsum(0)])
        edges.append(
            interpolate(torch.linspace(0, 1, _PIECES[d]).to(total) * total[-1], total, axis)
        )
    return edges


def find_thin(equation: Equation, lattice: Lattice, mass: Tensor, average: bool = False) -> Thin:
    """`mass` is the share of the paths at each of the lattice's nodes. With `average`, the terminal
    function counts as thin in any case."""
    source = equation.source
    discount = equation.discount

    def source_at(share: float) -> Data:
        def function(x: Tensor) -> Tensor:
            t = equation.full(len(x), share * equation.horizon * equation.finite_horizon)
            v = torch.ones_like(t) if source.reaction_reads_argument else t
            return source(t, x, v, source.forcing(t, x))

        return function

    times = _TIMES if source.reads_time and equation.finite_horizon else 1
    sources = [source_at((k + 0.5) * GOLDEN % 1) for k in range(times * source.reads_point)]
    if discount is not None and discount.reads_point:
        sources.append(lambda x: discount.rate(torch.zeros_like(x[:, :1]), x))
    if equation.control_dim:  # A control may steer at a feature, so its mean is of no use.
        return Thin()
    return Thin(
        _pieces(equation, lattice, mass, sources) if sources else None,
        _pieces(equation, lattice, mass, [equation.terminal], average)
        if equation.finite_horizon
        else None,
    )


class Means:
    """Averages over the cells around each node, with weights that fall linearly to its neighbours.
    They keep a feature's mass and its centre.

    Attributes:
        x: (k, d), where the data are to be sampled.
    """

    def __init__(self, equation: Equation, lattice: Lattice, edges: list[Tensor]) -> None:
        self._lattice = lattice
        self._axes = []
        self._weights = []
        for axis, own in zip(lattice.axes, edges, strict=True):
            nodes = axis.nodes
            own = torch.cat([own.clamp(nodes[0], nodes[-1]), nodes]).unique()
            self._axes.append(_middles(own))
            hats = interpolate(_middles(own), nodes, torch.eye(len(nodes)).to(nodes)) * own.diff()
            self._weights.append(hats / hats.sum(1, keepdim=True))
        self._exact = _grid(self._axes)
        self.x = equation.confine(self._exact.to(equation.dtype))

    def spread(self, values: Tensor) -> Tensor:
        """The (nodes, 1) values at the points x."""
        return self._lattice.interpolate(values.double(), self._exact)

    def __call__(self, samples: Tensor) -> Tensor:
        """(nodes, 1), from the (k, 1) samples."""
        means = samples.double().view([len(axis) for axis in self._axes])
        for weights in self._weights:
            means = torch.tensordot(means, weights, ([0], [1]))
        return means.reshape(-1, 1)
