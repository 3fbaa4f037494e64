"""Least squares for a system's members at once: one sweep, on shared paths, fits them all."""

import contextlib
import functools
import math
import time
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ... import clock, ops
from ...paths.grid import knots
from ...paths.joint import Joint, takes_joint_steps, times_columns
from ...paths.scheme import Scheme
from ...survey.coupling import Coupling
from ...survey.study import with_gradients
from ..base import Prepared, Task
from ..sweep.backward import Slice, Terminal, tangent
from ..sweep.outcome import Parts
from ..sweep.schedule import Schedule, TimeStep
from .control_variate import ControlVariate
from .fits import Slices
from .fitting import Fitting, NotFinite, rows_at_a_time
from .labels import Labels
from .passes import WORK, Passes, noise_over_goal, outcome_of
from .paths import Paths

_STEPS = 8  # of the first pass, at least
_FAST_STEPS = 16  # the same where members of several kinds exchange fast, which is of first order
_GRADING = 3.0  # the ratio of the last steps, in which a fast exchange brings the data to balance
_SHORTEST = 1e-4  # of the horizon: the last of them
_GROWTH = 4  # the factor on the paths from pass to pass
_HOPELESS = 8.0  # times the goal: the noise at which members that can be solved in turn are


def _layer_marks(horizon: float, steps: int, exchanges: float) -> list[float]:
    marks = []
    left = 1 / steps
    while left * exchanges > 1 and left > _GRADING * _SHORTEST:
        left /= _GRADING
        marks.append(horizon * (1 - left))
    return marks


def _mixed(parts: list[Tensor]) -> Tensor:
    """Their rows in turn, since a fit holds its first rows out."""
    return torch.stack(parts, 1).flatten(0, 1)


class _Pass:
    """Each kind has its share of the paths, and every member is fitted on all of them."""

    def __init__(self, joint: Joint, tasks: list[Task], schedule: Schedule, count: int) -> None:
        self.joint = joint
        self.schedule = schedule
        key = ops.Key(tasks[0].config.seed, ops.Purpose.SWEEP, count)
        self.paths = [
            Paths(
                replace(stepper, equation=tasks[kind[0]].equation, antithetic=False),
                schedule.spans,
                count // len(joint.kinds),
                key._replace(iteration=count + number),
                None,
            )
            for number, (kind, stepper) in enumerate(zip(joint.kinds, joint.steppers, strict=True))
        ]
        self.kind_of = {k: number for number, kind in enumerate(joint.kinds) for k in kind}
        self.fittings = [
            Fitting(task, schedule, self.paths[self.kind_of[k]], False)
            for k, task in enumerate(tasks)
        ]
        self.fits = [[each.closing()] for each in self.fittings]
        self.later: list[Slice] = [Terminal(task.equation) for task in tasks]

    def _later_values(self, y: Tensor) -> Tensor:
        return torch.cat(
            [tangent(*each.value_and_gradient(y.detach()), y) for each in self.later], 1
        )

    @torch.enable_grad()
    def _label(
        self, kind: int, span: TimeStep, rows: slice, variates: list[ControlVariate | None]
    ) -> list[Labels]:
        """For each member, at these of a kind's paths. What the later fits missed where the paths
        go is added, as for a single equation."""
        x = self.paths[kind].at(span.number)[rows].detach().requires_grad_()
        key = self.paths[kind].noise(span)._replace(first_path=rows.start)
        step = self.joint.step(self._later_values, span.t, span.h, x, self.joint.noise(x, key))
        (values, gains), arrivals = step
        following, _, onward = arrivals[kind]
        added = torch.zeros_like(values)
        if self.fittings[0].missed is not None:
            own = slice(kind, None, len(self.paths))
            missed = [
                tangent(*(column[own][rows] for column in each.missed or ()), following)  # type: ignore[call-arg, arg-type]
                for each in self.fittings
            ]
            added = torch.cat(missed, 1)
        noise = [0 * x[:, :1] if each is None else each.noise(x, key) for each in variates]
        values = values + times_columns(gains, times_columns(onward, added) - torch.cat(noise, 1))
        gradients = (torch.autograd.grad(v.sum(), x, retain_graph=True)[0] for v in values.T)
        pairs = zip(values.detach().split(1, 1), gradients, strict=True)
        return [Labels(v, gradient.nan_to_num(0, 0, 0)) for v, gradient in pairs]

    def _step(self, span: TimeStep) -> None:
        points = [paths.at(span.number) for paths in self.paths]
        x = _mixed(points)
        steppers = (self.joint.steppers[self.kind_of[k]] for k in range(len(self.fits)))
        variates = [
            ControlVariate.of(fits[0], stepper.with_step(span.h), span.t, x)
            for fits, stepper in zip(self.fits, steppers, strict=True)
        ]
        size = rows_at_a_time(x)
        blocks = [slice(first, first + size) for first in range(0, len(points[0]), size)]
        labels = [
            [self._label(kind, span, rows, variates) for rows in blocks]
            for kind in range(len(points))
        ]
        for k, fitting in enumerate(self.fittings):
            own = (
                _mixed([torch.cat([block[k][part] for block in kind]) for kind in labels])
                for part in range(len(Labels._fields))
            )
            fit = fitting.fit_to(x, Labels(*own), span)
            self.fits[k].insert(0, fit)
            self.later[k] = fit

    def run(self) -> list[Slices]:
        spans = self.schedule.spans
        for span in reversed(spans):
            clock.check()
            self._step(span)
        times = [*(span.t for span in spans), self.schedule.knots[-1]]
        pairs = zip(self.fittings, self.fits, strict=True)
        return [fitting.slices(times, fits) for fitting, fits in pairs]


def _passes(tasks: dict[int, Task], coupling: Coupling, joint: Joint) -> Iterator[Prepared]:
    own = list(tasks.values())
    first = own[0]
    config = first.config
    horizon = first.equation.horizon
    plan = Passes(first)
    plan.paths = max(plan.paths, *(Passes(task).paths for task in own))
    stiffness = max(min(task.traits.stiffness, task.traits.drift_stiffness) for task in own)
    least = _FAST_STEPS if joint.is_fast and len(joint.kinds) > 1 else _STEPS
    plan.steps = max(least, math.ceil(2 * max(stiffness, joint.exchanges * (not joint.is_fast))))
    marks = [mark for task in own for mark in knots(task.equation, 0.0, ())[1:-1]]
    left = len(own) * WORK * (1.0 if config.effort is None else config.effort)
    began = time.perf_counter()
    while True:
        graded = _layer_marks(horizon, plan.steps, joint.exchanges)
        sweep = _Pass(
            joint, own, Schedule.of(first.equation, plan.steps, marks + graded), plan.paths
        )
        found = dict(zip(tasks, sweep.run(), strict=True))
        work = plan.work * len(joint.kinds) ** 0.5
        left -= len(own) * work
        outcomes = [
            outcome_of(
                fitting, slices, task.starts, work, functools.partial(Parts, slices), plan.steps
            )
            for fitting, slices, task in zip(sweep.fittings, found.values(), own, strict=True)
        ]
        noise = first.world.agreed(max(map(noise_over_goal, own, outcomes)))
        if noise > _HOPELESS and not joint.is_fast and config.method == "auto":
            return
        plan.paths *= _GROWTH
        is_last = not (plan.fits and 2 * len(own) * plan.work < left)
        is_last |= first.world.agreed(clock.left() < _GROWTH * (time.perf_counter() - began))
        if noise < 1 or is_last:
            coupling.hold(found)
            coupling.join(joint)
            yield {k: [outcome] for k, outcome in zip(tasks, outcomes, strict=True)}
            plan.steps *= 2
        if is_last:
            return


def fit_together(tasks: dict[int, Task], coupling: Coupling) -> Iterator[Prepared] | None:
    """As `Solver.together`."""
    if not all(takes_joint_steps(task.equation) for task in tasks.values()):
        return None
    tasks = {k: replace(task, pilot=with_gradients(task.pilot)) for k, task in tasks.items()}
    if not all(task.traits.differentiable for task in tasks.values()):
        return None
    schemes = {
        k: Scheme(
            _STEPS, corrector=task.traits.drift_varies, second_order=task.traits.diffusion_separable
        )
        for k, task in tasks.items()
    }
    joint = coupling.joint(schemes)
    if coupling.is_ordered(list(tasks)) and not joint.is_fast:  # Each then needs a single solve.
        return None

    def passes() -> Iterator[Prepared]:
        with contextlib.suppress(clock.OutOfTime, NotFinite):
            yield from _passes(tasks, coupling, joint)

    return passes()
