"""Solves coupled members in turn, each against the latest values of the others, until they settle.

Over a finite horizon the error of this falls faster than geometrically, once the rounds outnumber
the horizon times the rate of exchange.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ... import clock
from ...errors import InputError
from ...paths.joint import FAST
from ...problems.traits import LOW, MOST_DENSE
from ...solution import Solution
from ...solvers.base import Task
from ...survey.coupling import Held, fastest_exchange
from ...trust.candidate import Guess
from ...trust.report import GOAL, Report
from .members import Members

_MOST_ROUNDS = 24
_ROUGH = 0.01  # Rounds take first answers until they would change it by less than this share.
_SLIGHT_EFFORT = 1e-3  # It allows a first stage and no other.
# A partner is read between its own steps too, so those resolve the exchange so many times as finely
# as a drift of that rate.
_RESOLVED = 6.0
_STALLED = 3  # rounds without a smaller change, after which no more are made
_LOW_GOAL = 2e-4  # the change that is aimed at in a low dimension
_COVERED = 2.3  # deviations of a member's paths, within which two of a reader's must lie
_PROBES = 256  # of a pilot's points, on which changes are measured
# Of a partner's error, this share is taken to add up along paths. The rest changes sign on the way.
_COHERENT = 0.5


def _covers(own: Tensor, theirs: Tensor) -> bool:
    """Whether a fit on the first (times, paths, d) points holds on the second."""
    (spread, mean), (other, centre) = (
        torch.std_mean(x[int(len(x) > 1) :], 1) for x in (own, theirs)
    )
    missed = (centre - mean).abs() + 2 * other > _COVERED * spread
    return bool(missed.float().mean(1).max() < 0.25)


@dataclass
class Relaxation:
    """
    Attributes:
        tasks: of the group's members, in the order in which they are solved.
        known: their latest solutions, as the others read them.
        save: is given those after each round.
    """

    members: Members
    tasks: dict[int, Task]
    known: dict[int, Guess]
    save: Callable[[dict[int, Solution]], None]
    _solutions: dict[int, Solution] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._coupling = self.members.coupling
        self._group = list(self.tasks)
        self._dim = self._coupling.system.dim
        self._starts = {member: self._wider_start(member) for member in self._group}
        for member, guess in self.known.items():
            self._hold(member, guess)

    def _readers(self, member: int) -> list[int]:
        return [k for k in self._group if member in self._coupling.reads(k)]

    def _wider_start(self, member: int) -> Tensor | None:
        """One from which its paths go wherever its readers' do, unless its own will do."""
        own = self.tasks[member].pilot.x
        others = [self.tasks[k].pilot.x for k in self._readers(member)]
        missed = [x[int(len(x) > 1) :] for x in others if len(x) != len(own) or not _covers(own, x)]
        if not missed:
            return None
        return torch.cat([own[0], *(x.flatten(0, 1)[:: len(missed)] for x in missed)]).cpu()

    def _hold(self, member: int, guess: Guess) -> None:
        self._coupling.hold({member: Held(guess.model)})

    @torch.no_grad()
    def _probe(self, member: int) -> Tensor:
        """(times, points): its values as they are held now, on its pilot's paths."""
        pilot = self.tasks[member].pilot
        last = len(pilot.x) - pilot.equation.finite_horizon
        t, x = (each[:last, :_PROBES] for each in (pilot.t, pilot.x))
        held = self._coupling.partners.fields[member]
        return held(t.flatten(0, 1), x.flatten(0, 1)).view(last, -1)

    def _rates(self) -> Tensor:
        """The mean sizes of the sources' derivatives in the group's values, times the durations."""
        durations = [
            task.equation.horizon if task.equation.finite_horizon else task.traits.exit_time
            for task in self.tasks.values()
        ]
        rates = self._coupling.mean_rates(self._group)
        return (rates * rates.new_tensor(durations)[:, None]).nan_to_num(0, 0, 0)

    def _require_slow(self) -> None:
        exchange = fastest_exchange(self._rates())
        pace = self.members.pace
        self.members.pace = pace and pace._replace(stiffness=_RESOLVED * exchange)
        if exchange > FAST:
            raise InputError(
                f"the members exchange {exchange:.3g} times while a path lasts, and the limit is"
                f" {FAST:g} unless they are solved at once. Above {LOW} dimensions, that needs"
                " least squares, a finite horizon, data without jumps, and no edge, control,"
                " exercise, events, jumps or gradient source. Solve for their equilibrium in their"
                " place"
            )

    def _first_look(self) -> dict[str, Any]:
        """The settings for a solver's first answer. One that was named keeps its general form."""
        if self.members.config.method == "auto":
            return {"aim": "value", "effort": 0.0, "tolerance": 0.0}
        return {"aim": "solution", "effort": _SLIGHT_EFFORT, "tolerance": 0.0}

    def _round(self, rough: bool, runs: int) -> float:
        """The largest share by which it changed a member."""
        changes = []
        for member in self._group:
            is_read = bool(self._readers(member))
            before = self._probe(member)
            settings: dict[str, Any] = {"aim": "solution"} if is_read else {}
            settings = self._first_look() if rough else settings
            # Unless later times are judged, the closing correction alone would make a guess pass.
            judged = settings.get("aim") == "solution" and self._dim <= MOST_DENSE
            guess = self.known.get(member) if judged else None
            solution = self.members.solve(member, runs, self._starts[member], guess, **settings)
            self._solutions[member] = solution
            (self.known[member],) = solution._as_guesses()
            self._hold(member, self.known[member])
            after = self._probe(member)
            shares = ((after - before)[k].abs().sum() / after[k].abs().sum() for k in (0, ...))
            changes += [float(share.nan_to_num(0)) for share in shares]
        self.save(self._solutions)
        return self.members.world.agreed(max(changes))

    def _noise(self) -> float:
        """The change that solving again would make by chance."""
        reports = [Report.of(each.summary) for each in self._solutions.values()]
        rows = [row for each in reports for row in each.rows if row.quantity in ("value", "later")]
        return max((row.error for row in rows), default=0.0)

    def _settle(self) -> float:
        """The share of the values that further rounds would still change."""
        count = len(self._group)
        if self._coupling.is_ordered(self._group):
            self._round(False, count)
            return 0.0
        self._require_slow()
        goal = self.members.config.tolerance / 2 or (GOAL if self._dim > LOW else _LOW_GOAL)
        rough = LOW < self._dim <= MOST_DENSE and not self.known
        least = last = left = math.inf
        since = 0
        for number in range(1, 1 + _MOST_ROUNDS):
            change = self._round(rough, 4 * count)
            self.members.progress.say(f"round {number} changed the members by {change:.2%}")
            ratio = min(change / last, 0.9) if 0 < last < math.inf else 0.5
            left = change * ratio / (1 - ratio)
            since = (since + 1) * (0.9 * least < change < 0.5)
            least = min(least, change)
            last = change
            if self.members.world.agreed(clock.left() <= 0):
                break
            if rough:
                rough = left > _ROUGH and not since
                least = least if rough else math.inf
            elif left < goal or change < self._noise() or since >= _STALLED:
                return min(left, change) if change < 2 * self._noise() else left
        return left

    def run(self) -> tuple[dict[int, Solution], dict[int, float]]:
        """Each member's solution, and the share of its value that its partners' errors add."""
        unsettled = self._settle()
        sizes = torch.tensor([float(self._probe(k).abs().mean()) for k in self._group]).double()
        errors = []
        for member in self._group:
            estimate = self._solutions[member].summary.get("estimated_error", {})
            errors.append(estimate.get("later") or 2 * (estimate.get("re1") or 0.0))
        rates = self._rates()
        gains = rates.clone().fill_diagonal_(0) / rates.diag().clamp(min=1)[:, None]
        passed = _COHERENT * (gains @ (sizes * torch.tensor(errors).double())) / sizes
        solutions = dict(self._solutions)
        for member in (member for member in self._group if self._starts[member] is not None):
            solutions[member] = self.members.solve(member, len(self._group))
        shares = zip(self._group, passed.nan_to_num(0, 0, 0).tolist(), strict=True)
        return solutions, {k: math.hypot(share, unsettled) for k, share in shares}
