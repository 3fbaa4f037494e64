"""Samples a problem's jumps for one step on a lattice.

Jumps alone give dv/ds = rate·(E v(move) − v). Its solution is a Poisson mixture of repeated jumps
(uniformisation; Jensen, 1953), which is exact and stable however many jumps a step holds.
"""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from ...problems.equation import Equation
from ...spreading import GOLDEN
from ...survey.timing import abrupt_places
from ..sweep.schedule import TimeStep
from .grid import Lattice
from .march import JumpTerm
from .rules import Rule

JUMP_REACH = 6.0  # of z, beyond which its weight is left out
_ROUNDED = 5.0  # the z beyond which float32 may round its chance to 0 or 1
_CELLS = 0, 16, 10, 8  # along one z, by the lattice's dimension
_SCAN = 2048  # values of z at which `move` is searched for discontinuities
_PLACES = 4  # points x at which it is
_POINTS = 0, 512, 128, 64  # with several z, by the lattice's dimension
_UNSHIFTED = 4  # times as many, where one rule serves all steps
_NEGLECTED = 1e-5  # the chance, over the whole horizon, of more jumps in a step than are followed


def _line_rule(cells: int, breaks: list[float], turn: int) -> Rule:
    """A rule for the mean over one normal z, with three Gauss–Legendre points in each cell.

    Cells end on the `breaks`, where the integrand jumps. They shift with `turn`, the number of the
    step, so that the error of a kink averages out over the steps.
    """
    edges = (np.arange(cells + 2) - turn * GOLDEN % 1) * (2 * JUMP_REACH / cells) - JUMP_REACH
    edges = np.unique(np.concatenate([edges.clip(-JUMP_REACH, JUMP_REACH), breaks]))
    nodes, weights = np.polynomial.legendre.leggauss(3)
    half = np.diff(edges)[:, None] / 2
    z = edges[:-1, None] + half * (1 + nodes)
    mass = weights * np.exp(-(z**2) / 2)
    chances = torch.special.ndtr(torch.from_numpy(edges)).diff()[:, None].numpy()
    # Beside a break, each cell gets exactly its own chance.
    mass *= chances / mass.sum(1, keepdims=True) if breaks else half
    return Rule(torch.from_numpy(z).view(-1, 1), torch.from_numpy(mass / mass.sum()).view(-1))


@functools.lru_cache(4)
def _sobol(count: int, noise_dim: int) -> Tensor:
    return torch.quasirandom.SobolEngine(noise_dim, True, seed=0).draw(count, dtype=torch.float64)


def _cloud_rule(count: int, noise_dim: int, turn: int) -> Rule:
    """A rule for the mean over several normal z: Sobol's points and their mirror images, scaled to
    unit covariance. They shift with `turn`, the number of the step."""
    shift = torch.rand(noise_dim, generator=torch.Generator().manual_seed(turn))
    half = torch.special.ndtri(((_sobol(count // 2, noise_dim) + shift) % 1).clamp(1e-9, 1 - 1e-9))
    if 4 * noise_dim <= count:
        half = half @ torch.linalg.inv(torch.linalg.cholesky(half.T @ half / len(half))).T
    return Rule(torch.cat([half, -half]), half.new_full((count,), 1 / count))


def _poisson(mean: float, tail: float) -> list[float]:
    """The chances of at least 1, 2, … events, down to the tail."""
    counts = torch.arange(1, math.ceil(mean + 10 * math.sqrt(mean) + 10), dtype=torch.float64)
    chances = torch.special.gammainc(counts, counts.new_tensor(mean))
    return chances[: max(1, int((chances > tail).sum()))].tolist()


class JumpSampler:
    """Samples the jumps at the nodes of one lattice."""

    def __init__(self, equation: Equation, lattice: Lattice, posed: Tensor) -> None:
        assert equation.jumps is not None
        self.equation = equation
        self.jumps = equation.jumps
        self.lattice = lattice
        self.x = posed
        self._breaks = []
        self._random = True
        if self.jumps.noise_dim == 1:
            z = torch.linspace(-JUMP_REACH, JUMP_REACH, _SCAN, dtype=torch.float64)
            self._breaks = abrupt_places(self._moves, z)
            self._random = bool(self._moves(z[::64]).diff(dim=0).any())
        self._last: tuple[tuple[int, float], Tensor, Tensor, Tensor] | None = None

    def _moves(self, z: Tensor) -> Tensor:
        """(len(z), ·): how far a few points move."""
        x = self.x[((torch.arange(1, 1 + _PLACES) * GOLDEN % 1) * len(self.x)).long()]
        x, z = x.repeat(len(z), 1), z.to(x).repeat_interleave(_PLACES)[:, None]
        t = self.equation.full(len(x), self.equation.horizon / 2 * self.equation.finite_horizon)
        return (self.jumps.move(t, x, z) - x).view(-1, _PLACES * x.shape[1]).nan_to_num(0, 0, 0)

    def _rule(self, turn: int) -> Rule:
        dim = self.equation.dim
        noise_dim = self.jumps.noise_dim
        more = _UNSHIFTED if self.equation.infinite_horizon and dim < 3 else 1
        if noise_dim > 1:
            return _cloud_rule(_POINTS[dim] * more, noise_dim, turn)
        if self._random or self.jumps.reads_time:
            return _line_rule(_CELLS[dim] * more, self._breaks, turn)
        return Rule(torch.zeros(1, 1), torch.ones(1))

    def ends(self, t: float, turn: int) -> tuple[Tensor, Tensor, Tensor]:
        """The (k·n, d) ends, their (k, n) weights, and what the edge pays at the n nodes."""
        if self._last is None or self._last[0] != (turn, t):
            z, weights = self._rule(turn).beside(self.lattice.x)
            n = len(self.x)
            times = self.equation.full(len(z) * n, t)
            noise = z.to(self.x).repeat_interleave(n, 0)
            y, keep, paid = self.jumps.jump(times, self.x.repeat(len(z), 1), noise)
            # A quantile function may overflow in the furthest tail, which has next to no weight.
            y = torch.where(
                y.isinf() & (noise.abs().amax(1, True) > _ROUNDED), self.x.repeat(len(z), 1), y
            )
            kept = weights[:, None] * keep.view(-1, n)
            paid = weights @ paid.view(-1, n).double()
            self._last = (
                (turn, t),
                y.double().clamp(self.lattice.low, self.lattice.high),
                kept,
                paid,
            )
        return self._last[1:]

    def sample(self, span: TimeStep) -> JumpTerm | None:
        """The jumps within the time step, or None if their rate is 0 everywhere."""
        t = span.t + span.h / 2
        rate = self.jumps.rate(self.equation.full(len(self.x), t), self.x).double()
        if (most := float(rate.max())) == 0:
            return None
        ends, weights, paid = self.ends(t, span.number)
        tail = _NEGLECTED * span.h / self.equation.horizon
        chances = _poisson(most * span.h, tail) if most > 0 else [math.nan]
        x = torch.cat([self.x.double(), ends])
        return JumpTerm(x, weights[..., None], paid[:, None], rate / most, chances)
