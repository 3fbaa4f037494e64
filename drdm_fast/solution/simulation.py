"""Paths of the problem under a solution, as they really happen: a path that ends stays ended."""

import dataclasses
import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..memory import available_bytes, require_memory
from ..paths.grid import Grid
from ..paths.guide import StandIn
from ..paths.residuals import evaluate_segments
from ..paths.stepper import Stepper
from ..paths.walk import Segment, walk
from ..problems.discount import mean_weight
from ..problems.equation import Equation
from ..trust.simulator import Simulator
from .function import ValueFunction

_LEAST_STEPS = 64  # to a finite horizon
_LIFETIMES = 6  # mean ones, for which paths are followed if there is no finite horizon
_MOST_STEPS = 4096  # of such paths
_NEVER = 1e-6  # A smaller chance of ending is rounding.


class Simulation(NamedTuple):
    """n paths under a solution's control and rule of exercise.

    Attributes:
        times: (k,). An initial-value problem's run backward, from its horizon to 0.
        states: (k, n, d), after any events. A path that has ended stays where it was.
        controls: (k − 1, n, m), each held for one step, and 0 once a path has ended. None without a
            control.
        payoff: (n,), all that each path collects or costs, discounted to its start. Its mean
            estimates the value there. Without a finite horizon, a path that outlasts the times gets
            v̂ for the rest.
        ends: (n,), the time at which each path reached an edge, was ended by an event, took a
            payoff or reached the last time.
    """

    times: Tensor
    states: Tensor
    controls: Tensor | None
    payoff: Tensor
    ends: Tensor


@dataclass
class _Shown(StandIn):
    """v̂ as the user gets it, where the model holds its logarithm."""

    function: ValueFunction | None = None

    def value(self, t: Tensor, x: Tensor) -> Tensor:
        assert self.function is not None
        return self.function.held(t, x)


def _grid(simulator: Simulator) -> Grid:
    equation = simulator.equation
    if equation.finite_horizon:
        return simulator.grid(0.0, math.ceil(_LEAST_STEPS / simulator.scheme.time_steps))
    h = simulator.grid(0.0, simulator.fine).lengths[0]
    steps = min(_MOST_STEPS, math.ceil(_LIFETIMES * simulator.traits.exit_time / h))
    return Grid(equation.full(steps + 1, 0.0)[..., None], [h] * steps, False)


class _Account:
    """What n paths have collected so far. All tensors are (n, 1)."""

    def __init__(self, equation: Equation, x: Tensor, key: ops.Key) -> None:
        self.equation = equation
        self.key = key._replace(purpose=ops.Purpose.BATCH, paths=len(x))
        self.total = 0 * x[:, :1]
        self.weight = self.total + 1  # the discount factor so far, or 0 once a path has ended

    def pass_through(self, keep: Tensor, paid: Tensor, on_ending: bool) -> None:
        """Paths go on with the chance `keep`, and are `paid` on average. That may be due only to
        those that end."""
        self.key = self.key._replace(first_step=self.key.first_step + 1)
        ended = torch.special.ndtr(ops.noise(self.total, 1, self.key)) > keep
        if on_ending:
            paid = torch.where(keep < 1 - _NEVER, paid * ended / (1 - keep), paid)
        self.total += torch.where(self.weight > 0, self.weight * paid, 0)
        self.weight = self.weight * ~ended * keep.clamp(min=1)

    def offer(self, t: Tensor, x: Tensor, held: Tensor) -> None:
        if (exercise := self.equation.exercise) is not None:
            payoff = exercise.offer(t, x)
            taken = exercise.taken(payoff, held)
            self.pass_through((~taken).to(t.dtype), torch.where(taken, payoff, 0), False)

    def step(self, segment: Segment, j: int, f: Tensor) -> None:
        """Step j of the segment, along which the source has the mean f."""
        rows = slice(j * len(f), (j + 1) * len(f))
        h = segment.lengths[j]
        decay = 0 * f
        if self.equation.discount is not None:
            decay = self.equation.discount.over(
                segment.t[j], segment.x[j], h, segment.x[j + 1, None]
            )[0]
        keep, paid, cut_short = (part[:, rows].mean(0) for part in segment.landing.weights())
        self.pass_through(0 * f + 1, -h * f * mean_weight(decay) * (keep + cut_short), False)
        self.weight = self.weight * (-decay / 2).exp()
        if (onward := segment.landing.onward) is not None:
            self.pass_through(onward[rows], paid, True)
        self.weight = self.weight * (-decay / 2).exp()


def simulate(function: ValueFunction, simulator: Simulator, x: Tensor, key: ops.Key) -> Simulation:
    """A path from each of the (n, d) points."""
    equation = simulator.equation
    stepper = simulator.stepper
    if function.model.blueprint.logarithmic:
        equation = function.problem_for("simulate")
        stepper = Stepper.of(equation, _Shown(equation, function=function), simulator.scheme)
    # The account discounts, so that a step's weight is only the chance of going on.
    stepper = dataclasses.replace(
        stepper,
        equation=equation.replace(discount=None),
        antithetic=False,
        feedback=False,
        extra_jumps=0.0,
    )
    grid = _grid(simulator)
    needed = 3 * len(grid) * len(x) * (equation.dim + equation.control_dim) * x.dtype.itemsize
    require_memory(needed, available_bytes(x.device), x.device, "simulate", "Lower paths.")
    account = _Account(equation, x, key)
    t = equation.full(len(x), 0.0)
    if equation.exercise is not None:
        account.offer(t, x, function.continued(t, x))
    if date := equation.date_on(0.0):
        x, *passage = stepper.toward(date).guide.passage(x)  # type: ignore[attr-defined]
        account.pass_through(*passage, on_ending=False)  # type: ignore[call-arg, misc]
    states = [x]
    controls = []
    going = []
    for segment, before, after in evaluate_segments(stepper, walk(stepper, grid, x, key)):
        early, late, held = (c.view(len(segment), -1, 1) for c in (before.f, after.f, after.v))
        for j in range(len(segment)):
            going.append(account.weight > 0)
            if equation.control_dim:
                controls.append(torch.where(going[-1], segment.points[j].a, 0))
            account.step(segment, j, (early[j] + late[j]) / 2)
            x = torch.where(account.weight > 0, segment.x[j + 1], states[-1])
            account.offer(segment.t[j + 1], x, held[j])
            if segment.passage is not None:
                x = torch.where(account.weight > 0, segment.passage.x, x)
                account.pass_through(*segment.passage[1:], on_ending=False)  # type: ignore[misc]
            states.append(x)
    account.pass_through(0 * t, held[-1], False)
    times = grid.times.flatten()
    if equation.finite_horizon:
        times = function.model.blueprint.users_time(times)
    else:
        times = torch.arange(len(times)).to(x) * grid.lengths[0]
    ends = times[torch.stack(going).sum(0)[:, 0]]
    applied = torch.stack(controls) if controls else None
    return Simulation(times, torch.stack(states), applied, account.total[:, 0], ends)
