"""The best control at many points, for any form of problem."""

import torch
from torch import Tensor

from ..spreading import IRRATIONAL
from .descent import FIRST_ROUNDS, ROUNDS, Descent, begun, descend, scale_of
from .metric import Metric, value_and_rate
from .newton import MOST_CONTROLS, settle
from .q_function import Outlook

_USUAL = 2.0  # If points need more rounds than this on average, the metric is measured again.
_STUCK = 0.1  # Coupled controls get Newton's steps if this share of the points has not settled.
_FEW = 4  # controls, up to which other local minima are looked for
_STARTS = 8  # guesses from which such a search descends
_SCOUTS = 128  # points that it tries first; it goes on to all only if one of them gains
_LONGEST_WAIT = 64  # calls between two such searches, once the waits have doubled
_CLEARLY = 30.0  # A gain of so many times a descent's stopping tolerance shows another minimum.
_SHRINKINGS = 10  # powers of ten by which a guess may be made smaller, until Q is defined there
_RANGE = 1e12  # the most by which a point's first steps may differ from the typical ones
_DECADES = 2.5  # An unbounded control's guesses span so many powers of ten above its natural size.


def _best_of_neighbours(outlook: Outlook, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For each point, its own control or one from the rows beside it, with Q and its gradient.

    So a minimum that one point has found spreads to the others for which it is better.
    """
    rows, choices = (
        torch.arange(len(u), device=u.device),
        torch.cat([u, u.roll(1, 0), u.roll(-1, 0)]),
    )
    value, rate = value_and_rate(outlook[rows.repeat(3)], choices)
    best = value.view(3, -1).argmin(0) * len(u) + rows
    return choices[best], value[best], rate[best]


def _allowed(outlook: Outlook) -> Tensor:
    """(n, m) guesses at which Q is defined, if one is found: the resting control, or a part of it.

    The smaller a wealth is, the less of it may be consumed in a step.
    """
    equation, n = outlook.equation, len(outlook.x)
    none = torch.zeros_like(equation.resting).clamp(*equation.bounds)
    if none.equal(equation.resting):
        return none.expand(n, -1)
    trials = none.lerp(equation.resting, 0.1 ** torch.arange(_SHRINKINGS).to(none)[:, None])
    rows = torch.arange(n, device=none.device).repeat(_SHRINKINGS)
    values = outlook[rows](trials.repeat_interleave(n, 0)).nan_to_num(torch.inf, torch.inf)
    return trials[values.view(-1, n).argmin(0)]


def _first_lengths(outlook: Outlook, metric: Metric, value: Tensor) -> Tensor:
    """The step lengths with which each point begins, given its Q.

    A utility of one sign may span orders of magnitude, and its curvature then does too. With the
    typical point's lengths, a point where it is tiny would seem to have settled at once. That
    matters where the next control follows the curvature.
    """
    if not (outlook.equation.steers_noise and ((value > 0).all() or (value < 0).all())):
        return metric.lengths
    ratios = (value.median() / value).where(value.isfinite(), 1).clamp(1 / _RANGE, _RANGE)
    return metric.lengths * ratios.to(metric.lengths)


class Minimiser:
    """Minimises Q, a step's cost plus the mean value after it, over the control at each point.

    One instance serves a series of similar problems, such as the time steps of one sweep. From call
    to call it remembers the preconditioner and each point's step lengths.

    Attributes:
        unsettled: (n, 1), where the last call ran out of rounds.
        several: whether some point has had more than one local minimum.
    """

    def __init__(self) -> None:
        self._metric: Metric | None = None
        self._lengths: Tensor | None = None
        self._calls, self._doubted, self.several = 0, False, False
        self._measure_at, self._patience, self._search_at, self._wait = 0, 1, 0, 2
        self.unsettled = torch.zeros(0)

    @torch.no_grad()
    def __call__(self, outlook: Outlook, u: Tensor) -> Tensor:
        """The (n, m) best controls, from a guess of them."""
        if self.several:
            u, value, rate = _best_of_neighbours(outlook, u)
        else:
            value, rate = value_and_rate(outlook, u)
        if value.isinf().any():
            u = u.index_put((rows := value[:, 0].isinf(),), _allowed(outlook[rows]))
            value, rate = value_and_rate(outlook, u)
        if self._metric is None or (self._doubted and self._calls >= self._measure_at):
            scale = float(scale_of(value, outlook.share)[1]) or 1.0
            self._metric, self._lengths = Metric.of(outlook, u, scale), None
            self._measure_at, self._patience = self._calls + self._patience, 2 * self._patience
        metric, lengths, rounds = self._metric, self._lengths, ROUNDS
        if lengths is None or len(lengths) != len(u):
            lengths, rounds = _first_lengths(outlook, metric, value), FIRST_ROUNDS
        state = descend(outlook, metric, begun(outlook, u, lengths, value, rate), rounds)
        stuck = metric.inverse is not None and float(state.going.float().mean()) > _STUCK
        if stuck and u.shape[1] <= MOST_CONTROLS:
            state = settle(outlook, metric, state)
        if u.shape[1] <= _FEW and self._calls >= self._search_at:
            state, found = self._searched(outlook, metric, state)
            self.several, self._wait = self.several or found, min(2 * self._wait, _LONGEST_WAIT)
            self._search_at = self._calls + self._wait
        self._doubted = metric.blind or float(state.spent.mean()) > _USUAL
        self._patience, self.unsettled = self._patience if self._doubted else 1, state.going
        self._lengths, self._calls = state.lengths, self._calls + 1
        return state.u

    def _starts(self, outlook: Outlook, metric: Metric) -> Tensor:
        """(starts, m) guesses for a search for other minima. They differ at every call. Between
        finite bounds they are spread evenly, and some lie on the bounds."""
        (low, high), resting = outlook.equation.bounds, outlook.equation.resting
        numbers = torch.arange(_STARTS, dtype=torch.float64) + _STARTS * self._calls + 1
        shares = (numbers[:, None] * numbers.new_tensor(IRRATIONAL[: len(low)]) % 1).to(low)
        signed = 2 * shares - 1
        far = resting + metric.sizes * signed.sign() * 10 ** (_DECADES * signed.abs())
        within = low + (high - low) * (0.5 + 0.7 * signed)
        return torch.where(within.isfinite(), within, far).clamp(low, high)

    def _searched(self, outlook: Outlook, metric: Metric, state: Descent) -> tuple[Descent, bool]:
        """The best of descents from several starts, and whether any point gained by it."""
        starts, n = self._starts(outlook, metric), len(state.u)
        everyone = torch.arange(n, device=starts.device)
        scouts = everyone[self._calls % -(-n // _SCOUTS) :: -(-n // _SCOUTS)]
        for rows in [scouts, everyone] if n > _SCOUTS else [everyone]:
            many, u = outlook[rows.repeat(_STARTS)], starts.repeat_interleave(len(rows), 0)
            tried = begun(many, u, metric.lengths, *value_and_rate(many, u))
            tried, own = descend(many, metric, tried, ROUNDS), state.at(rows)
            best = tried.value.view(_STARTS, -1).argmin(0) * len(rows) + everyone[: len(rows)]
            rounding = 16 * torch.finfo(own.value.dtype).eps * tried.value[best].abs()
            gains = (own.value - tried.value[best] > _CLEARLY * own.enough + rounding)[:, 0]
            if not gains.any():
                return state, False
            state = state.updated(rows[gains], tried.at(best[gains]))
        return state, True
