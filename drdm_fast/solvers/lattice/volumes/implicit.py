"""Solves the balance on one mesh: for its steady state, or step by step from the data.

A step is the two-stage implicit Runge–Kutta method of second order that damps the fastest modes in
full (Alexander, 1977), so neither thin cells nor a high conductivity limit its length.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .... import clock
from ....problems.conditions.exercise import NUDGE
from ...sweep.schedule import Schedule
from .balance import Balance, Coefficients

_STAGE = 1 - 0.5**0.5  # the share of a step that its first stage takes
_MOST_ITERATIONS = 60  # of Newton's method
_SETTLED = 1e-6  # It ends once it changes v by less than this share.
_STALLED = 1e-4  # Up to this share, a change that falls no further is put down to rounding.
_SLOW = 0.3  # If a change is above this share of the one before, the Jacobian is formed anew.
_BUMP = 0.01  # of v: the difference that gives the source's derivative
_KEPT = 48  # times, about, beside those on the knots
_MOST_FACTORED = 0, math.inf, math.inf, 5000  # nodes, by the dimension


def _inverse(matrix: Any, dim: int) -> Callable[[np.ndarray], np.ndarray]:
    """It gives NaN if the matrix is singular."""
    from scipy import sparse
    from scipy.sparse import linalg  # It takes a while to import.

    if matrix.shape[0] <= _MOST_FACTORED[dim]:
        try:
            return linalg.splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01).solve
        except RuntimeError:
            return lambda right: right * np.nan
    diagonal = matrix.diagonal()
    scaled = (sparse.diags_array(1 / diagonal) @ matrix).tocsr()

    def iterate(right: np.ndarray) -> np.ndarray:
        size = abs(right / diagonal).max() or 1.0
        found, failed = linalg.bicgstab(scaled, right / diagonal / size, rtol=1e-7, maxiter=4000)
        return found * (np.nan if failed else size)

    return iterate


class Implicit:
    """
    Attributes:
        solves, factorings: how many it has made, which measures its work.
    """

    def __init__(self, balance: Balance) -> None:
        self._balance = balance
        equation = balance.equation
        conduction = balance.conduction
        velocity = conduction.velocity
        self._radiates = equation.edge is not None and equation.edge.reads_value
        self._shifts = conduction.reads_value or self._radiates
        self._shifts |= velocity is not None and velocity.reads_argument
        data = equation.edge is not None and callable(equation.edge.data)
        self._steady = not (equation.finite_horizon and (equation.dynamics.reads_time or data))
        self._sinks = not equation.source.is_absent or equation.discount is not None
        self._reacts = equation.source.reaction_reads_argument or equation.discount is not None
        self._known: tuple[float, Coefficients] | None = None
        self._factored: tuple[float, Any, Callable[[np.ndarray], np.ndarray]] | None = None
        self.solves = 0
        self.factorings = 0

    def _nodes(self, v: np.ndarray) -> Tensor:
        mesh = self._balance.mesh
        return torch.from_numpy(v).to(mesh.x)[mesh.numbers]

    def _coefficients(self, t: float, v: np.ndarray) -> Coefficients:
        if self._known is None or self._shifts or not (self._steady or self._known[0] == t):
            self._known = t, self._balance.coefficients(t, self._nodes(v))
        return self._known[1]

    def _sink(self, t: float, v: np.ndarray, known: Coefficients) -> np.ndarray:
        return self._balance.sink(t, self._nodes(v), known.weights) if self._sinks else 0 * v

    def _factor(self, t: float, v: np.ndarray, rate: float, known: Coefficients) -> None:
        from scipy import sparse

        diagonal = rate * known.mass
        if self._reacts:
            bump = _BUMP * (abs(v) + (abs(v).mean() or 1.0))
            diagonal = diagonal + (self._sink(t, v + bump, known) - self._sink(t, v, known)) / bump
        matrix = sparse.diags_array(1.0 * ~known.fixed) @ (
            sparse.diags_array(diagonal) - known.matrix
        )
        matrix = matrix + sparse.diags_array(1.0 * known.fixed)
        self._factored = rate, known.matrix, _inverse(matrix, self._balance.mesh.dim)
        self.factorings += 1

    def _solve(self, t: float, v: np.ndarray, rate: float, earlier: np.ndarray) -> np.ndarray:
        """From a guess, the v at which dv/ds is rate·(v − earlier). It is NaN if none is found."""
        last = math.inf
        renews = self._factored is None or abs(self._factored[0] - rate) > 1e-9 * rate
        for _ in range(_MOST_ITERATIONS):
            clock.check()
            known = self._coefficients(t, v)
            if renews:
                self._factor(t, v, rate, known)
            assert self._factored is not None
            miss = rate * known.mass * (v - earlier) - known.matrix @ v - known.inflow
            step = self._factored[2](
                np.where(known.fixed, v - known.data, miss + self._sink(t, v, known))
            )
            self.solves += 1
            if self._radiates and not rate:  # From too low a guess, v⁴ would send it far too high.
                step *= min(1.0, abs(v).max() / (abs(step).max() or 1.0))
            v = v - step
            change = abs(step).max() / (abs(v).max() or 1.0)
            exact = self._factored[1] is known.matrix and not (self._shifts or self._reacts)
            if exact or not change > _SETTLED or last < change < _STALLED:
                return v
            renews = change > _SLOW * last or (self._shifts and not rate)
            last = change
        return v * np.nan

    def steady_state(self, guess: Tensor) -> Tensor:
        """(1, *shape)."""
        v = guess.flatten().cpu().numpy()
        return self._nodes(self._solve(0.0, v, 0.0, v))[None]

    def march(self, schedule: Schedule) -> tuple[list[float], Tensor]:
        """Some of the times, with the horizon, and the (times, *shape) values at them."""
        equation = self._balance.equation
        values = [self._balance.first_values()]
        times = [equation.horizon]
        v = values[0].flatten().cpu().numpy()
        stride = 2 ** max(0, (len(schedule) // _KEPT).bit_length() - 1)
        nudge = NUDGE * equation.horizon * bool(equation.marks)  # A function may switch on a knot.
        for span in reversed(schedule.spans):
            rate = 1 / (_STAGE * span.h)
            stage = self._solve(span.t + (1 - _STAGE) * span.h, v, rate, v)
            v = self._solve(span.t + nudge, stage, rate, v + (1 / _STAGE - 1) * (stage - v))
            failed = not np.isfinite(v).all()
            if span.number % stride == 0 or span.t in schedule.knots or failed:
                times.append(span.t)
                values.append(self._nodes(v))
            if failed:
                break
        return times[::-1], torch.stack(values[::-1])
