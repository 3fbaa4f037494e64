"""The response of a fitted model: the other equation's residuals along paths with common noise.

To first order this is the linearised equation, with the control and the exercise rule held fixed.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .. import ops
from ..paths.grid import Grid
from ..paths.guide import StandIn
from ..paths.labels import path_errors
from ..problems.equation import Equation
from ..problems.traits import Traits
from ..survey.pilot import stepper_of
from ..survey.structure import read_gradients
from ..trust.fresh import fresh_paths
from ..trust.layout import Estimate
from ..trust.report import Report
from ..trust.simulator import FINER, Simulator
from .borrowed import borrow
from .response import Adjoint, Terms, is_within
from .tracked_walk import LEFT_OUT, tracked_sums
from .variants import Variant

_FIRST_PAIRS = 256  # of mirrored paths, over all points
_LEAST_PAIRS = 16  # at each point
_LEAST_BATCHES = 4  # of tracked paths, whose gradients' spread gives their error
_TRACKED = 2**23  # coordinates of all steps of one such batch
_LAPS = 8  # of its grid, for which a path without a horizon is usually followed
_LONG_END = 1 / 16  # of the horizon: the last step toward a terminal function that jumps
_WORK = 10.0  # that effort = 1 allows for one sum
_STEP_WORK = 2e-6, 7e-8  # of one step of one path, and of each of its coordinates
_BARE_PATHS = 16  # times as many are allowed of paths that need no v̂
_MOST_GROWTH = 8  # the factor on the paths from round to round


def _extrapolated(rough: Tensor, fine: Tensor) -> Estimate:
    """From (samples, ...) on both grids. Half of what is added to the finer one's mean counts as
    error, as far as it stands out of the noise."""
    added = (fine - rough) / (FINER - 1)
    samples = fine + added
    root = len(samples) ** 0.5
    bias = (added.mean(0).abs() - added.std(0) / root).relu() / 2
    return Estimate(samples.mean(0), (samples.std(0) / root).hypot(bias))


def _with_long_end(grid: Grid, length: float) -> Grid:
    """Its last steps as one of about this length. The mean over that step smooths a jump."""
    count = max(1, round(length / grid.lengths[-1]))
    count = min(count, len(grid) - 1 - max(grid.dates, default=-1))
    times = torch.cat([grid.times[:-count], grid.times[-1:]])
    lengths = [*grid.lengths[:-count], sum(grid.lengths[-count:])]
    return dataclasses.replace(grid, times=times, lengths=lengths)


class OnPaths(Adjoint):
    first_step = 0.05
    aim = 0.01
    limit = 0.03
    value_aim = 0.002

    def __init__(
        self, simulator: Simulator, report: Report, x: Tensor, seed: int, effort: float
    ) -> None:
        super().__init__()
        self._simulator = simulator
        self._x = x
        self._key = ops.Key(seed, ops.Purpose.REFINE, mirror=True)
        self._first = max(_LEAST_PAIRS, min(_FIRST_PAIRS, 2**18 // x.shape[1]) // len(x))
        equation = simulator.equation
        steps = sum(len(simulator.grid(0.0, k)) for k in (1, simulator.fine))
        steps *= 1 if equation.finite_horizon else 2
        pair = 2 * steps * len(x) * (_STEP_WORK[0] + _STEP_WORK[1] * equation.dim)
        self._affordable = int(effort * _WORK / pair)
        errors = {row.quantity: row.error for row in [report.value, *report.rest]}
        # Where v̂ or its gradient enters the equation, their error passes into a derivative.
        if equation.steered:
            self.systematic = errors.get("gradient", errors["value"] ** 0.5 / 4)
        elif equation.exercise is not None or equation.source.reads_argument:
            self.systematic = errors.get("later", 2 * errors["value"])

    def _samples(self, variant: Variant, first: int, last: int, rough: bool) -> Tensor:
        """(pairs, n): the model's errors for that equation, from the pairs with these numbers."""
        simulator = self._simulator
        equation = variant.equation or simulator.equation
        stepper, grid = borrow(simulator, equation, 1 if rough else simulator.fine)
        x = equation.after_events(0.0, equation.confine(self._x))
        rows = torch.arange(2 * first * len(x), 2 * last * len(x), device=x.device)
        key = self._key._replace(first_step=2**23 * rough)
        errors = [
            path_errors(
                stepper,
                grid,
                x[some // 2 % len(x)],
                key._replace(first_path=int(some[0])),
                in_step=True,
                left_out=LEFT_OUT,
            )
            for some in rows.split(simulator.chunk())
        ]
        return torch.cat(errors).view(-1, len(x), 2).mean(2)

    def _values(self, variant: Variant, pairs: int, rough: bool) -> Tensor:
        """(pairs, n): samples of its values in the user's terms."""
        known = variant.results.get(rough, self._x[:0, :1].expand(0, len(self._x)))
        if len(known) < pairs:
            more = self._samples(variant, len(known), pairs, rough)
            known = variant.results[rough] = torch.cat([known, more])
        samples = known[:pairs]
        mean = samples.mean(0)
        value, unit = self._outward(variant.equation or self._simulator.equation, mean)
        return value + unit * (samples - mean).double()

    def _outward(self, equation: Equation, error: Tensor) -> tuple[Tensor, Tensor]:
        """v given the model's error, and the factor from a change of that error to v's."""
        simulator = dataclasses.replace(self._simulator, equation=equation)
        tiny = torch.full_like(error, 1e-12)
        value, change = simulator.outward(0.0, self._x, error, tiny)
        return value.double() + change.error.double(), (change.stderr / tiny).double()

    def trial(self, variant: Variant) -> Tensor:
        return self._values(variant, self._first, True)

    def _more(self, count: int, estimates: Sequence[Estimate], aim: float, floor: float) -> int:
        """How many samples should meet the aim, if `count` gave these estimates."""
        excess = max(
            float(e.error.square().mean().sqrt())
            / (aim * max(float(e.value.square().mean().sqrt()), floor, 1e-300))
            for e in estimates
        )
        return math.ceil(count * min(max(1.2 * excess**2, 1.5), _MOST_GROWTH))

    def combine(self, terms: Terms, aim: float, floor: float = 0.0) -> Estimate:
        pairs = self._first
        most = self._affordable // len(terms)
        while True:
            rough, fine = (
                torch.stack([w * self._values(each, pairs, rough) for w, each in terms]).sum(0)
                for rough in (True, False)
            )
            estimate = _extrapolated(rough, fine)
            if pairs >= most or is_within(
                estimate, max(aim, self.systematic / 2 * (len(terms) > 1)), floor
            ):
                return estimate
            pairs = min(most, self._more(pairs, [estimate], aim, floor))

    @functools.cached_property
    def _ends(self) -> Tensor:
        """Of some paths from the points."""
        return fresh_paths(self._simulator, self._x, _FIRST_PAIRS)[1][-1]

    @functools.cached_property
    def _smoothness(self) -> Traits:
        equation = self._simulator.equation
        traits = Traits()
        t = equation.full(len(self._ends), equation.horizon / 2 * equation.finite_horizon)
        read_gradients(
            traits, equation, self._ends, stepper_of(StandIn(equation)).point(t, self._ends)
        )
        return traits

    @property
    def _is_bare(self) -> bool:
        """Whether tracked paths go without v̂. Toward a jump, its curvature adds as much noise to a
        derivative as it removes."""
        equation = self._simulator.equation
        needed = equation.steered or equation.exercise or equation.source.reads_argument
        return self._smoothness.terminal_jumps and not needed

    def adjoint_pays(self, entries: int) -> bool:
        equation = self._simulator.equation
        # Tracked paths without a horizon go on until the last of them have ended.
        least = (2 + len(self._x)) * (1 if equation.finite_horizon else _LAPS // 2)
        if entries <= least or equation.date_on(0.0):
            return False
        return self._smoothness.differentiable or self._smoothness.terminal_jumps

    def _tracked_mean(
        self, equation: Equation, x: Tensor, key: ops.Key, rough: bool, closing: bool
    ) -> Tensor:
        refinement = 1 if rough else self._simulator.fine
        stepper, grid = borrow(self._simulator, equation, refinement, closing and self._is_bare)
        spread = None
        if self._smoothness.terminal_jumps:
            spread = self._ends.std(0, keepdim=True)
            grid = _with_long_end(grid, _LONG_END * equation.horizon)
        return tracked_sums(stepper, grid, x, key, closing, spread).mean()

    def probes(self, equation: Equation) -> Tensor:
        """The terminal function's kinks and jumps would make differences noisy, so it is probed
        apart, at fixed points."""
        x = equation.confine(self._x.repeat_interleave(2 * self._first, 0))
        before = self._tracked_mean(equation, x, self._key, rough=True, closing=False)
        closing = [equation.terminal(self._ends).mean()] if equation.finite_horizon else []
        return torch.stack([before, *closing]).double()

    def probe_gradients(self, equation: Equation, leaves: Sequence[Tensor]) -> list[Tensor]:
        with torch.enable_grad():
            rows = [_gradients(probe, leaves) for probe in self.probes(equation)]
        return [torch.stack(each) for each in zip(*rows, strict=True)]

    def gradients(self, equation: Equation, leaves: Sequence[Tensor], aim: float) -> list[Estimate]:
        steps = len(self._simulator.grid(0.0, self._simulator.fine))
        steps *= 1 if equation.finite_horizon else _LAPS
        more = _BARE_PATHS if self._is_bare else 1
        pairs = max(2, min(2 * more * _FIRST_PAIRS, _TRACKED // (2 * steps * equation.dim)))
        most = max(_LEAST_BATCHES, more * self._affordable // pairs)
        self.trial(self.own)
        unit = self._outward(self._simulator.equation, self.own.results[True].mean(0))[1]

        def batch(number: int, rough: bool) -> list[Tensor]:
            key = self._key._replace(iteration=1 + number, first_step=2**23 * rough)
            rows = []
            with torch.enable_grad():
                for x, factor in zip(self._x, unit, strict=True):
                    mean = self._tracked_mean(equation, x.repeat(2 * pairs, 1), key, rough, True)
                    given = self._outward_data(equation, x[None], factor)
                    rows.append(_gradients(factor * mean + given, leaves))
            return [torch.stack(each) for each in zip(*rows, strict=True)]

        batches: dict[bool, list[list[Tensor]]] = {True: [], False: []}
        count = _LEAST_BATCHES
        while True:
            for rough, known in batches.items():
                known += [batch(number, rough) for number in range(len(known), count)]
            by_leaf = (map(torch.stack, zip(*known, strict=True)) for known in batches.values())
            estimates = list(map(_extrapolated, *by_leaf))
            if count >= most or all(is_within(each, aim, 0.0) for each in estimates):
                return estimates
            count = min(most, self._more(count, estimates, aim, 0.0))

    def _outward_data(self, equation: Equation, x: Tensor, factor: Tensor) -> Tensor | float:
        """v at one point, if the payoff or the edge gives it there and the paths do not."""
        t = equation.full(1, 0.0)
        if factor:
            return 0.0
        if equation.edge is not None and equation.edge.region.distance(x) <= 0:
            return equation.edge.data_at(t, x)[0, 0]
        return 0.0 if equation.exercise is None else equation.exercise.payoff(t, x)[0, 0]


def _gradients(result: Tensor, leaves: Sequence[Tensor]) -> list[Tensor]:
    if not result.requires_grad:
        return [torch.zeros_like(leaf, dtype=torch.float64) for leaf in leaves]
    grads = torch.autograd.grad(result, leaves, retain_graph=True, materialize_grads=True)
    return [grad.double() for grad in grads]
