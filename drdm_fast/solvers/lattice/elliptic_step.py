"""The residual of one step on a lattice, for an equation without a horizon, and its Jacobian.

Each node has a step of its own, which reaches about one cell. On an even lattice the result is the
compact difference scheme of fourth order for the Laplacian. The unknowns are the spline's
coefficients, and the linear systems are solved on the CPU by SciPy.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ... import ops
from ..sweep.backward import Steering
from .ends import Motion, Sampler
from .grid import Lattice, Spline
from .march import at_ends
from .rules import product_rule, small_rule
from .thin import Means

_DEEP = 8.0  # cells outside the domain, from which on a node's links are left out of the Jacobian
_REDUCTION = 1e-3  # the factor by which one iterative solve lowers the residual
_EXACT = 1e-7  # the same for one that serves as a linear map
_BUMP = 0.01  # of v: the difference that gives the source's derivative

Inverse = Callable[[np.ndarray], np.ndarray]


def _step_lengths(lattice: Lattice, motion: Motion) -> Tensor:
    """(n, 1): each node's h, such that neither the drift nor the noise moves it by more than one
    cell."""
    widths = lattice.spread([axis.widths for axis in lattice.axes])
    rates = (3 if len(lattice.shape) < 3 else 5) * motion.columns.square().sum(0) / widths.square()
    if motion.drift is not None:
        rates = rates + motion.drift.abs() / widths
    rate = rates.amax(1, keepdim=True)
    return 1 / rate.clamp(min=1e-6 * float(rate.median()) or 1e-6 * float(rate.max()) or 1.0)


def _interpolation(lattice: Lattice, x: Tensor, weights: Tensor) -> Any:
    """The sparse matrix from coefficients to Σₖ weights[k]·spline(x[k]), for (k, n, d) points."""
    from scipy import sparse  # It takes a while to import.

    count, n = weights.shape
    x = x.transpose(0, 1).flatten(0, 1)
    weights = weights.T
    # Within a cell or two of its node, a row's entries fit a small block, where they are added up.
    bases = [ops.spline_basis(axis.cells, x[:, a]) for a, axis in enumerate(lattice.axes)]
    blocks = weights[:, :, None]
    columns = torch.zeros(n, 1, dtype=torch.long, device=x.device)
    for number, ((index, values), size) in enumerate(zip(bases, lattice.shape, strict=True), 1):
        index = index.view(n, count, 4)
        first = index[:, :, 0].amin(1, keepdim=True)
        width = int((index[:, :, 3] - first).max()) + 1
        local = values.new_zeros(n, count, width)
        local.scatter_(2, index - first[:, None], values.view(n, count, 4))
        own = (first + torch.arange(width, device=x.device)).clamp(max=size - 1)
        columns = (columns[:, :, None] * size + own[:, None]).flatten(1)
        if number < len(bases):
            blocks = (blocks[..., None] * local[:, :, None]).flatten(2)
    entries = (blocks.mT @ local).flatten(1)
    used = entries.abs() > 1e-14 * entries.abs().amax(1, keepdim=True)
    ends = torch.cat([columns.new_zeros(1), used.sum(1).cumsum(0)])
    parts = tuple(part.detach().cpu().numpy() for part in (entries[used], columns[used], ends))
    return sparse.csr_array(parts, shape=(n, len(lattice.x)))


class Residual:
    """The mean of v − h·f/2 over the ends, less v + h·f/2 at the node."""

    def __init__(self, sampler: Sampler, v: Tensor, means: Means | None) -> None:
        self.means = means
        equation, lattice = self.equation, self.lattice = sampler.equation, sampler.lattice
        t = equation.full(len(v), 0.0)
        steer = Steering(v.to(equation.dtype))
        motion = sampler.motion(t, steer)
        self.h = _step_lengths(lattice, motion)
        rule = (product_rule if equation.dim < 3 else small_rule)(len(motion.columns))
        self.ends = sampler.ends(t, steer, motion, self.h, rule)
        self.paid = self.ends.ghost_data(equation, 0.0)
        self.count = self.ends.weights.shape[1] * len(v)
        # f is taken at the node and at its ends, or as near to them as the domain allows.
        self.points = torch.cat([sampler.posed, self.ends.posed[: self.count]])
        self.points = self.points if means is None else means.x
        self.t = equation.full(len(self.points), 0.0)
        self.forcing = equation.source.forcing(self.t, self.points)
        self.weights = torch.cat([-v.new_ones(1, 1), self.ends.weights.T])

    def _values(self, spline: Spline, paid: Tensor | None) -> Tensor:
        """(1 + k, n): at the nodes, and at their ends."""
        ends = at_ends(spline.value(self.ends.x), self.ends.ghosts, paid)
        return torch.cat([spline.value(self.lattice.x), ends]).view(-1, len(self.h))

    def _source(self, v: Tensor) -> Tensor:
        source = self.equation.source
        if self.means is not None:  # The node's mean stands for the whole step.
            f = source(self.t, self.points, self.means.spread(v[:1].T).to(self.t), self.forcing)
            return torch.cat([(self.h * self.means(f)).T, 0 * v[1:]])
        f = source(self.t, self.points, v.to(self.t).view(-1, 1), self.forcing)
        return f.double().view(v.shape) * self.weights.abs() * (self.h.T / 2)

    def __call__(self, spline: Spline) -> Tensor:
        v = self._values(spline, self.paid)
        return (self.weights * v - self._source(v)).sum(0)

    def slopes(self, spline: Spline, change: float | None = None) -> Tensor:
        """(1 + k, n): the source's terms' derivatives in v, by a difference over this change of v,
        or over a small share of v."""
        v = self._values(spline, self.paid)
        typical = float(v.abs().mean() or self._source(v).abs().mean()) or 1
        bump = change or _BUMP * (v.abs() + typical)
        return (self._source(v + bump) - self._source(v)) / bump

    def _linear_weights(self, spline: Spline, damped: bool = False) -> Tensor:
        """(1 + k, n): the residual's derivatives in v at the nodes and at their ends."""
        weights = self.weights.repeat(1, len(self.h))
        if self.equation.source.reads_argument:
            slopes = self.slopes(spline)
            weights -= slopes.abs() if damped else slopes
        return weights

    def transposed_solver(self, spline: Spline) -> Inverse:
        """Nearly the inverse of the transposed Jacobian in the coefficients, or NaN."""
        from scipy.sparse import linalg  # It takes a while to import.

        matrix = self._jacobian(self._linear_weights(spline)).T
        if len(self.lattice.shape) == 3:
            length = 6 * max(self.lattice.shape)
            return lambda right: linalg.gmres(
                matrix, right, rtol=_EXACT, restart=length, maxiter=8
            )[0]
        try:
            return linalg.splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01).solve
        except RuntimeError:  # It is singular.
            return lambda right: right * np.nan

    def solver(self, spline: Spline, damped: bool = False) -> Callable[[Tensor], Tensor]:
        """From a residual to Newton's step for the coefficients, or NaN if there is none.

        A drift or a diffusion that reads v is held fixed. If it is `damped`, a source that makes v
        grow is taken to make it decay. Such steps act like steps in time, and so leave any
        unstable solution.
        """
        from scipy.sparse import linalg  # It takes a while to import.

        lattice = self.lattice
        weights = self._linear_weights(spline, damped)

        def product(values: np.ndarray) -> np.ndarray:
            change = lattice.spline(torch.tensor(values).to(weights))
            return (weights * self._values(change, None)).sum(0).cpu().numpy()

        def iterate(right: np.ndarray) -> np.ndarray:
            operator = linalg.LinearOperator((len(right),) * 2, product, dtype=float)
            length = 6 * max(lattice.shape)
            solution, _ = linalg.gmres(operator, right, rtol=_REDUCTION, restart=length, maxiter=2)
            return lattice.spline(torch.tensor(solution).to(weights)).coefficients.cpu().numpy()

        solve = iterate  # In three dimensions, the factors would fill in too much.
        if len(lattice.shape) < 3:
            try:
                matrix = self._jacobian(weights).tocsc()
                solve = linalg.splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01).solve
            except RuntimeError:  # It is singular.
                return lambda right: right * torch.nan
        return lambda right: torch.from_numpy(solve(right.cpu().numpy())).to(right)

    def _jacobian(self, weights: Tensor) -> Any:
        from scipy import sparse

        lattice = self.lattice
        outside = self.ends.outside
        n = len(self.h)
        x = torch.cat([lattice.x, self.ends.x[: self.count]]).view(len(weights), n, -1)
        if outside is None:
            return _interpolation(lattice, x, weights)
        shares = weights[1:].flatten()[outside.ghosts.rows]
        weights[1:].view(-1)[outside.ghosts.rows] = 0
        # Deep nodes hardly affect the domain, and their long links would fill the factors in.
        near = outside.cells[:, 0] < _DEEP
        inside = self.ends.x[self.count :].view(len(outside.ghosts.weights), -1, x.shape[2])[
            :, near
        ]
        ghosts = _interpolation(lattice, inside, outside.ghosts.weights[:, near, 0] * shares[near])
        owners = (outside.ghosts.rows[near] % n).cpu().numpy()
        gather = sparse.csr_array(
            (np.ones(len(owners)), (owners, np.arange(len(owners)))), (n, len(owners))
        )
        return _interpolation(lattice, x, weights) + gather @ ghosts
