"""An infinite horizon on a lattice: the values that one step leaves as they are.

The step is the one that marches toward a finite horizon, so it serves controls, exercise and jumps.
What it changes is carried over all later time at once by a rough inverse of the equation, as in
Newton's method or policy iteration. Anderson's acceleration makes up for the
roughness. So a slow discount costs no more than a fast one.
"""

import math

import torch
from torch import Tensor

from ... import clock
from ...problems.conditions import Mixed
from ...problems.equation import Equation
from ..sweep.backward import Steering, steering
from ..sweep.schedule import TimeStep
from .anderson import anderson_step
from .chain import Chain, inverse
from .controlled import ControlledStepper
from .grid import Lattice
from .level import Level, stepper_for, work_of
from .step import TimeStepper
from .thin import Thin

_MOST_ROUNDS = 100  # of policy iteration
_STALLED = 6  # rounds in a row without a lower error, after which it ends
_MOST_STEPS = 24  # of the lattice's step within one round
_FEW_STEPS = 4  # the same, where the step itself changes with the values
_FALL = 0.01  # the share of its residual that one round aims to leave
_SETTLED = 2e-5  # The iteration ends once its error is below this share of v.
_FURTHER = 3.0  # times as long as in the round before, for which a first control is followed
_MARCHED = 3  # mean lifetimes of plain steps that give a first guess, where there is ruin
_FAINT = 1e-3  # of the mean weight, which every node has at least
_LEAST_DECAY = 1e-9  # over the mean lifetime, which keeps the inverse finite
_INVERSE_WORK = 0.0, 2e-6, 1e-5, 2e-5  # for a node, in the units of `Ledger.work`


def _edge_decay(equation: Equation, lattice: Lattice, x: Tensor, variances: Tensor) -> Tensor:
    """(nodes, 1): the rate at which the edge ends paths. It is infinite where the edge gives v, and
    finite beside a Robin face."""
    edge = equation.edge
    t = torch.zeros_like(x[:, :1])
    if edge is None or not edge.absorbs:
        return t
    widths = lattice.spread([axis.widths for axis in lattice.axes]).to(x)
    normal = edge.region.normal(x).square()
    width, across = ((normal * part).sum(1, keepdim=True) for part in (widths, variances))
    near = edge.region.gaps(lattice.x.to(x)) < width / 2
    rates = edge.on_faces(t, x, near)[0] if isinstance(edge, Mixed) else 1e18
    decay = (near * rates).sum(1, keepdim=True) * across / width
    return decay.masked_fill(decay * width.square() > 1e6 * across, torch.inf)


def chain_of(equation: Equation, stepper: TimeStepper, values: Tensor, span: TimeStep) -> Chain:
    """The Markov chain that approximates the equation, under the present control and rule of
    exercise."""
    x = stepper.posed
    source = equation.source
    t = equation.full(len(x), 0.0)
    v = values[:, None].to(x)
    if isinstance(stepper, ControlledStepper):
        steer = Steering(stepper.controls)
    else:
        steer = (
            steering(equation, stepper.lattice.spline(values), t, x, span.h)
            if equation.steered
            else Steering(v)
        )
    drift, columns = stepper.motion(t, steer)
    variances = columns.square().sum(0)
    decay = _edge_decay(equation, stepper.lattice, x, variances.to(x))
    decay = decay + (0 if equation.discount is None else equation.discount.rate(t, x))
    if source.reaction_reads_argument and not equation.control_dim:
        bump = 1e-2 * (v.abs() + (float(v.abs().median()) or 1.0))
        decay = decay + (source(t, x, v + bump, None) - source(t, x, v, None)) / bump
    if equation.exercise is not None:
        decay = decay.masked_fill(
            equation.exercise.taken(equation.exercise.payoff(t, x), v), torch.inf
        )
    wraps = getattr(equation.region, "wraps", torch.zeros(equation.dim, dtype=torch.bool)).tolist()
    decay = decay[:, 0].clamp(min=_LEAST_DECAY / equation.horizon)
    jumps = None
    if stepper.jumps is not None:
        ends, weights, _ = stepper.jumps.ends(span.h / 2, span.number)
        rate = stepper.jumps.jumps.rate(t, x)[:, 0]
        decay = decay + rate * (1 - weights.sum(0)).relu()
        jumps = (ends.view_as(weights), rate * weights) if equation.dim == 1 else None
    return Chain(0 * variances if drift is None else drift, variances, decay, wraps, jumps)


def perpetual_step(equation: Equation, steps: int) -> TimeStep:
    """One of so many in a mean lifetime."""
    return TimeStep(steps, 0.0, equation.horizon / steps, 2, equation.exercise is not None)


class _Iteration:
    def __init__(
        self, equation: Equation, lattice: Lattice, steps: int, mass: Tensor, thin: Thin | None
    ) -> None:
        self.equation = equation
        self.lattice = lattice
        self.mass = mass
        self.count = 0
        self.stepper = stepper_for(equation, lattice, 0, thin)
        self.span = perpetual_step(equation, steps)

    def change(self, values: Tensor, improving: bool) -> Tensor:
        """What one step adds to the values. Unless it is `improving`, the control stays."""
        if isinstance(self.stepper, ControlledStepper):
            self.stepper.improves = improving
        clock.check()
        self.stepper.earlier(self.lattice.spline(values), self.span)
        self.count += 1
        return self.stepper.values[:, 0] - values

    def first_guess(self) -> Tensor:
        """A first guess, by plain steps from the cost of the neutral control for a lifetime.

        Where there is ruin, a control that is only a little too greedy has an infinite cost. Policy
        iteration must then begin near the answer.
        """
        equation = self.equation
        x = self.stepper.posed
        cost = -equation.source(0 * x[:, :1], x, equation.neutral_control.expand(len(x), -1), None)
        values = equation.horizon * cost[:, 0].double()
        for _ in range(_MARCHED * self.span.number):
            values = values + self.change(values, True)
        return values

    def round(self, values: Tensor, ahead: float, most: int) -> tuple[Tensor, float]:
        """Improve the control, and follow it for a time `ahead` in at `most` so many steps.

        Returns the new values, and the mean error that the old ones had.
        """
        mass = self.mass
        h = self.span.h
        anchor = values
        past = [(values, self.change(values, True))]
        sizes = []
        chain = chain_of(self.equation, self.stepper, values + past[0][1], self.span)
        solve = inverse(self.lattice, chain._replace(decay=chain.decay + 1 / ahead))
        while True:
            tried, changes = map(torch.stack, zip(*past, strict=True))
            errors = changes + solve(changes) / h
            result = values + errors[-1]
            sizes.append(float(mass @ errors[-1].abs()))
            # Large values far out count as small ones.
            typical = float((mass @ result.abs().sqrt()).square()) or 1.0
            scale = (mass + _FAINT / len(mass)).sqrt() / (result.abs() / typical + 1)
            values = anderson_step(tried, errors, scale)
            if len(sizes) == most or not sizes[-1] > max(_FALL * sizes[0], _SETTLED * typical / 2):
                return values, sizes[0]
            past.append((values, self.change(values, False) - (values - anchor) * (h / ahead)))


def _ran_away(equation: Equation, guess: Tensor, values: Tensor, mass: Tensor) -> bool:
    """Whether a control has improved the value at some node by more than that value's size.

    From a good guess, it can do so only by exploiting an error of the interpolation, which each
    round then deepens. An iteration that starts from 0 is safe from that, since it follows its
    first controls only for a short time.
    """
    return bool((equation.sense * (guess - values) > guess.abs() + mass @ guess.abs()).any())


def solve_infinite_horizon(
    equation: Equation,
    lattice: Lattice,
    steps: int,
    guess: Level | None,
    mass: Tensor,
    thin: Thin | None = None,
) -> Level:
    """Solve a problem with an infinite horizon on one lattice, from a coarser level if there is
    one.

    A path's mean lifetime is cut into so many `steps`. `mass` is the share of the paths at each
    node.
    """
    iteration = _Iteration(equation, lattice, steps, mass, thin)
    stepper = iteration.stepper
    since = 0
    rounds = 0
    values = 0 * mass if guess is None else guess.lattice.resample(guess.values, lattice).flatten()
    if isinstance(stepper, ControlledStepper) and guess is not None and guess.controls is not None:
        stepper.controls = guess.lattice.nearest(guess.controls[0], lattice)
    unknown = torch.full(lattice.shape, torch.nan).to(mass)[None]
    best = Level(lattice, [0.0], [1], unknown, 0.0, None, math.inf)
    # A first control may be far from stable, so at first it is followed only for a short time.
    ahead = iteration.span.h if guess is None and equation.steered else math.inf
    if guess is None and equation.singular.ruin is not None:
        values = iteration.first_guess()
        ahead = math.inf
    shifting = equation.steered and not equation.control_dim
    first = values
    while rounds < _MOST_ROUNDS and since < _STALLED:
        before = values
        rounds = rounds + 1
        values, error = iteration.round(values, ahead, _FEW_STEPS if shifting else _MOST_STEPS)
        if guess is not None and equation.control_dim and _ran_away(equation, first, values, mass):
            afresh = solve_infinite_horizon(equation, lattice, steps, None, mass)
            afresh.work += work_of(equation, iteration.count, stepper.rows)
            return afresh
        if not values.sum().isfinite():
            break
        if ahead < math.inf:
            ahead = ahead * _FURTHER if ahead < equation.horizon else math.inf
            continue
        error = max(error, float(mass @ (values - before).abs()))
        since = (since + 1) * (not error < 0.9 * best.unsettled)
        if error < best.unsettled:
            best.values = values.view_as(unknown)
            best.unsettled = error
            best.controls = (
                stepper.controls[None] if isinstance(stepper, ControlledStepper) else None
            )
            if error <= _SETTLED * float(mass @ values.abs()):
                break
    best.work = work_of(equation, iteration.count, stepper.rows)
    best.work += rounds * _INVERSE_WORK[equation.dim] * len(mass)
    return best
