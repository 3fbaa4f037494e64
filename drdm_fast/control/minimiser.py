"""The best control at many points, for any form of problem."""

import torch
from torch import Tensor

from .. import ops
from ..spreading import IRRATIONAL
from .descent import FIRST_ROUNDS, ROUNDS, Descent, descend, scale_of, start_descent
from .newton import MOST_CONTROLS, newton_steps
from .preconditioner import Preconditioner, cost_and_gradient
from .q_function import QFunction

_USUAL = 2.0  # If points need more rounds than this on average, the metric is measured again.
_STUCK = 0.1  # Coupled controls get Newton's steps if this share of the points has not settled.
_FEW = 4  # controls, beyond which other minima are looked for only if Q falls toward a guess
_FLIPPED = 2**14  # points × controls, at which each control is tried on its bounds
_STARTS = 8  # guesses from which such a search descends
_SCOUTS = 128  # points that it tries first; it goes on to all only if one of them gains
_LONGEST_WAIT = 64  # calls between two such searches, once the waits have doubled
_CLEARLY = 30.0  # A gain of so many times a descent's stopping tolerance shows another minimum.
_SHRINKINGS = 10  # powers of ten by which a guess may be made smaller, until Q is defined there
_RANGE = 1e12  # the most by which a point's first steps may differ from the typical ones
_DECADES = 2.5  # An unbounded control's guesses span so many powers of ten above its natural size.


def _best_of_neighbours(q_function: QFunction, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For each point, its own control or one from the rows beside it, with Q and its gradient.

    So a minimum that one point has found spreads to the others for which it is better.
    """
    rows = torch.arange(len(u), device=u.device)
    choices = torch.cat([u, u.roll(1, 0), u.roll(-1, 0)])
    value, grad = cost_and_gradient(q_function[rows.repeat(3)], choices)
    best = value.view(3, -1).argmin(0) * len(u) + rows
    return choices[best], value[best], grad[best]


def _feasible_guess(q_function: QFunction) -> Tensor:
    """(n, m) guesses at which Q is defined, if one is found: the neutral control, or a part of it.

    The smaller a wealth is, the less of it may be consumed in a step.
    """
    equation = q_function.equation
    n = len(q_function.x)
    none = torch.zeros_like(equation.neutral_control).clamp(*equation.bounds)
    if none.equal(equation.neutral_control):
        return none.expand(n, -1)
    trials = none.lerp(equation.neutral_control, 0.1 ** torch.arange(_SHRINKINGS).to(none)[:, None])
    rows = torch.arange(n, device=none.device).repeat(_SHRINKINGS)
    values = q_function[rows](trials.repeat_interleave(n, 0)).nan_to_num(torch.inf, torch.inf)
    return trials[values.view(-1, n).argmin(0)]


def _first_lengths(q_function: QFunction, preconditioner: Preconditioner, value: Tensor) -> Tensor:
    """The step lengths with which each point begins, given its Q.

    A utility of one sign may span orders of magnitude, and its curvature then does too. With the
    typical point's lengths, a point where it is tiny would seem to have settled at once. That
    matters where the next control follows the curvature.
    """
    if not (q_function.equation.steers_noise and ((value > 0).all() or (value < 0).all())):
        return preconditioner.lengths
    ratios = (value.median() / value).where(value.isfinite(), 1).clamp(1 / _RANGE, _RANGE)
    return preconditioner.lengths * ratios.to(preconditioner.lengths)


def _best_ends(q_function: QFunction, state: Descent) -> Tensor:
    """(n, m): each control where Q is least while the others stay: as it is, or on a bound. Random
    starts would seldom find the one best corner among 2^m."""
    n, m = state.u.shape
    rows = torch.arange(n, device=state.u.device)
    own = torch.eye(m, dtype=torch.bool, device=rows.device)[:, None]
    best = state.u.clone()
    least = state.value.repeat(1, m)
    for bound in q_function.equation.bounds:
        ends = torch.where(bound.isfinite(), bound, state.u)
        for some in torch.arange(m, device=rows.device).split(max(1, _FLIPPED // n)):
            trials = torch.where(own[some], ends, state.u).flatten(0, 1)
            values = q_function[rows.repeat(len(some))](trials).view(-1, n).T.to(least)
            best[:, some] = torch.where(values < least[:, some], ends[:, some], best[:, some])
            least[:, some] = values.fmin(least[:, some])
    return best


def _only_rises(q_function: QFunction, state: Descent, starts: Tensor) -> bool:
    """Whether Q rises all the way from each point's minimum toward each of the (k, m) starts, and
    toward the best ends."""
    n = len(state.u)
    far = starts[:, None].expand(-1, n, -1)
    if q_function.equation.bounded:
        far = torch.cat([far, _best_ends(q_function, state)[None]])
    trials = torch.stack([state.u.lerp(far, share) for share in (0.5, 1.0)])
    rows = torch.arange(n, device=far.device).repeat(2 * len(far))
    halfway, whole = q_function[rows](trials.flatten(0, 2)).view(2, -1, n, 1) - state.value
    slack = _CLEARLY * state.enough + 16 * torch.finfo(state.u.dtype).eps * state.value.abs()
    return not ((whole < -slack) | (halfway > whole + slack)).any()


class Minimiser:
    """Minimises Q, a step's cost plus the mean value after it, over the control at each point.

    One instance serves a series of similar problems, such as the time steps of one sweep. From call
    to call it remembers the preconditioner and each point's step lengths. If it is
    `thorough`, every point ends with Newton's steps, which suit curvatures of any size.

    Attributes:
        unsettled: (n, 1), where the last call ran out of rounds.
        several: whether some point has had more than one local minimum.
    """

    def __init__(self, thorough: bool = False) -> None:
        self._thorough = thorough
        self._preconditioner: Preconditioner | None = None
        self._lengths: Tensor | None = None
        self._calls = 0
        self._doubted = False
        self.several = False
        self._measure_at = 0
        self._patience = 1
        self._search_at = 0
        self._wait = 2
        self.unsettled = torch.zeros(0)

    @torch.no_grad()
    def __call__(self, q_function: QFunction, u: Tensor) -> Tensor:
        """The (n, m) best controls, from a guess of them."""
        if self.several:
            u, value, grad = _best_of_neighbours(q_function, u)
        else:
            value, grad = cost_and_gradient(q_function, u)
        if value.isinf().any():
            u = u.index_put((rows := value[:, 0].isinf(),), _feasible_guess(q_function[rows]))
            value, grad = cost_and_gradient(q_function, u)
        if self._preconditioner is None or (self._doubted and self._calls >= self._measure_at):
            scale = float(scale_of(value, q_function.share)[1]) or 1.0
            self._preconditioner = Preconditioner.of(q_function, u, scale)
            self._lengths = None
            self._measure_at = self._calls + self._patience
            self._patience = 2 * self._patience
        preconditioner = self._preconditioner
        lengths = self._lengths
        rounds = ROUNDS
        if lengths is None or len(lengths) != len(u):
            lengths = _first_lengths(q_function, preconditioner, value)
            rounds = FIRST_ROUNDS
        state = descend(
            q_function, preconditioner, start_descent(q_function, u, lengths, value, grad), rounds
        )
        stuck = preconditioner.inverse is not None and float(state.going.float().mean()) > _STUCK
        state = state._replace(going=state.value.isfinite()) if self._thorough else state
        if (stuck or self._thorough) and u.shape[1] <= MOST_CONTROLS:
            state = newton_steps(q_function, preconditioner, state)
        if self._calls >= self._search_at:
            state, gained = self._search_other_minima(q_function, preconditioner, state)
            self.several = self.several or gained
            self._wait = min(2 * self._wait, _LONGEST_WAIT)
            self._search_at = self._calls + self._wait
        self._doubted = preconditioner.blind or float(state.spent.mean()) > _USUAL
        self._patience = self._patience if self._doubted else 1
        self.unsettled = state.going
        self._lengths = state.lengths
        self._calls = self._calls + 1
        return state.u

    def _starts(self, q_function: QFunction, preconditioner: Preconditioner) -> Tensor:
        """(starts, m) guesses for a search for other minima. They differ at every call. Between
        finite bounds they are spread evenly, and some lie on the bounds."""
        low, high = q_function.equation.bounds
        neutral_control = q_function.equation.neutral_control
        numbers = torch.arange(_STARTS, dtype=torch.float64) + _STARTS * self._calls + 1
        if len(low) <= _FEW:
            shares = (numbers[:, None] * numbers.new_tensor(IRRATIONAL[: len(low)]) % 1).to(low)
        else:
            key = ops.Key(purpose=ops.Purpose.CONTROL, iteration=self._calls)
            shares = torch.special.ndtr(ops.noise(low.expand(_STARTS, -1), len(low), key))
            shares[0] = 0
            shares[1] = 1
        signed = 2 * shares - 1
        far = neutral_control + preconditioner.sizes * signed.sign() * 10 ** (
            _DECADES * signed.abs()
        )
        within = low + (high - low) * (0.5 + 0.7 * signed)
        return torch.where(within.isfinite(), within, far).clamp(low, high)

    def _search_other_minima(
        self, q_function: QFunction, preconditioner: Preconditioner, state: Descent
    ) -> tuple[Descent, bool]:
        """The best of descents from several starts, and whether any point gained by it."""
        starts = self._starts(q_function, preconditioner)
        n = len(state.u)
        everyone = torch.arange(n, device=starts.device)
        scouts = everyone[self._calls % -(-n // _SCOUTS) :: -(-n // _SCOUTS)]
        m = starts.shape[1]
        few = scouts[:: -(-len(scouts) * m // _FLIPPED)]
        if m > _FEW and not self.several and _only_rises(q_function[few], state.at(few), starts):
            return state, False
        for rows in [scouts, everyone] if n > _SCOUTS else [everyone]:
            many = q_function[rows.repeat(_STARTS)]
            u = starts.repeat_interleave(len(rows), 0)
            if m > _FEW and q_function.equation.bounded:
                u[-len(rows) :] = _best_ends(q_function[rows], state.at(rows))
            tried = start_descent(many, u, preconditioner.lengths, *cost_and_gradient(many, u))
            tried = descend(many, preconditioner, tried, ROUNDS)
            own = state.at(rows)
            best = tried.value.view(_STARTS, -1).argmin(0) * len(rows) + everyone[: len(rows)]
            rounding = 16 * torch.finfo(own.value.dtype).eps * tried.value[best].abs()
            gains = (own.value - tried.value[best] > _CLEARLY * own.enough + rounding)[:, 0]
            if not gains.any():
                return state, False
            state = state.with_rows(rows[gains], tried.at(best[gains]))
        return state, True
