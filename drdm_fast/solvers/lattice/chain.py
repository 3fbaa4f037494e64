"""A rough and cheap inverse of r − L on a lattice, where L is the generator and r the discount.

L is taken as that of a Markov chain between neighbouring nodes (Kushner and Dupuis, 2001), without
the correlations. It only speeds up an iteration, and has no part in the values that this ends with.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .grid import Lattice

_MOST_NODES = 0, 2**20, 12000, 2500  # by the dimension, beyond which a coarser chain is solved


class Chain(NamedTuple):
    """The rates that define the Markov chain at a lattice's nodes.

    Attributes:
        drift, variances: (nodes, d).
        decay: (nodes,), the rate at which a path's weight falls. It is infinite where paths end.
        wraps: whether each coordinate is periodic.
        jumps: in one dimension, their (k, nodes) ends and the rates toward each.
    """

    drift: Tensor
    variances: Tensor
    decay: Tensor
    wraps: list[bool]
    jumps: tuple[Tensor, Tensor] | None = None


def _linear(nodes: np.ndarray, x: np.ndarray) -> Any:
    """The sparse matrix that interpolates from the nodes to x."""
    from scipy import sparse  # It takes a while to import.

    left = np.searchsorted(nodes[1:-1], x)
    share = ((x - nodes[left]) / np.diff(nodes)[left]).clip(0, 1)
    places = np.tile(np.arange(len(x)), 2), np.concatenate([left, left + 1])
    return sparse.csr_array((np.concatenate([1 - share, share]), places), (len(x), len(nodes)))


def _matrix(lattice: Lattice, chain: Chain) -> Any:
    from scipy import sparse

    n = len(lattice.x)
    numbers = torch.arange(len(lattice.x)).view(lattice.shape)
    drift, variances, decay = (part.double().cpu().nan_to_num(0, 0, 0) for part in chain[:3])
    rates = []
    targets = []
    for a, axis in enumerate(lattice.axes):
        gaps = axis.nodes.diff().cpu()
        place = numbers.flatten() // numbers.stride(a) % len(axis)
        below = torch.cat([gaps[:1], gaps])[place]
        above = torch.cat([gaps, gaps[-1:]])[place]
        for sign, gap, end in (-1, below, 0), (1, above, len(axis) - 1):
            rate = (variances[:, a] / (below + above) + (sign * drift[:, a]).relu()) / gap
            rates.append(rate * ((place != end) | chain.wraps[a]))
            targets.append(numbers.roll(-sign, a).flatten())
    places = np.tile(np.arange(n), len(rates)), torch.cat(targets).numpy()
    moves = sparse.csr_array((torch.cat(rates).numpy(), places), (n, n))
    if chain.jumps is not None:
        ends, toward = (part.cpu().numpy().ravel() for part in chain.jumps)
        gather = sparse.csr_array((toward, (np.arange(len(ends)) % n, np.arange(len(ends)))))
        moves = moves + gather @ _linear(lattice.axes[0].nodes.cpu().numpy(), ends)
    return sparse.diags_array(decay.numpy() + moves.sum(1)) - moves


def inverse(lattice: Lattice, chain: Chain, transposed: bool = False) -> Callable[[Tensor], Tensor]:
    """A function that applies (r − L)⁻¹ to (k, nodes) right-hand sides. It gives 0 at the nodes
    where paths end."""
    from scipy import sparse
    from scipy.sparse import linalg

    free = chain.decay.isfinite().cpu().numpy()
    spread = sparse.diags_array(free.astype(float)).tocsr()
    thinning = (len(lattice.x) / _MOST_NODES[len(lattice.axes)]) ** (1 / len(lattice.axes))
    if thinning > 1:
        parts = []
        for nodes in (axis.nodes.cpu().numpy() for axis in lattice.axes):
            kept = np.linspace(0, len(nodes) - 1, max(3, math.ceil(len(nodes) / thinning)))
            parts.append(_linear(nodes[kept.round().astype(int)], nodes))
        spread = spread @ functools.reduce(sparse.kron, parts).tocsr()
    matrix = spread.T @ _matrix(lattice, chain) @ spread
    matrix = matrix + sparse.diags_array(1.0 * (matrix.diagonal() == 0))
    try:
        factors = linalg.splu((matrix.T if transposed else matrix).tocsc())
    except RuntimeError:  # It is singular.
        return torch.zeros_like

    def solve(right: Tensor) -> Tensor:
        return (
            torch.from_numpy(spread @ factors.solve(spread.T @ right.T.cpu().numpy())).to(right).T
        )

    return solve
