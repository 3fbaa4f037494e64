"""Fresh paths under a trained model, from which its error is read.

v − v̂ at (t, x) is the expected sum of the residuals rₙ along paths from there, each weighted by
Πₖ₍ₖ<ₙ₎(1 + ∂rₖ/∂v), where ∂/∂v goes through μ, σ and f only. This is the paper's representation.
"""

import dataclasses
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..distributed import World
from ..errors import InputError
from ..model.model import Model
from ..paths.grid import TIMELESS_STEPS, Grid, time_grid, timeless_grid, timeless_step
from ..paths.guide import through
from ..paths.labels import INFINITE_HORIZON_LAPS, path_errors
from ..paths.scheme import Scheme
from ..paths.stepper import Stepper
from ..problems.equation import Equation
from ..problems.traits import Traits

FINER = 4  # A check's steps divide the error of training's steps by this.
_ELEMENTS, _ROWS = 2**19, 4096  # the most coordinates and paths in one chunk on a CPU
_LEAST_ROWS = 8  # With fewer, reading the encoder's weights costs more than the paths do.


class ErrorEstimate(NamedTuple):
    """What fresh paths show at each of n points.

    Attributes:
        error: (n,), an estimate of v − v̂.
        stderr: (n,), its Monte Carlo standard error.
    """

    error: Tensor
    stderr: Tensor


def mean_and_stderr(samples: Tensor) -> tuple[Tensor, Tensor]:
    return samples.mean(1), samples.std(1) / math.sqrt(samples.shape[1])


def default_pairs(dim: int) -> int:
    """For one point. A path's noise typically falls like 1/√d while its cost grows like d."""
    return max(4, min(256, 2**16 // dim))


@dataclass
class Simulator:
    """Draws samples of a model's error from fresh paths."""

    equation: Equation  # the one that the model solves, which may be that of log v
    model: Model
    scheme: Scheme  # with the steps of the fit
    traits: Traits
    world: World = field(default_factory=World)  # the ranks that share the paths
    detail: int = 1  # Its samples' steps are cut into so many, both the rough and the fine ones.
    in_step: bool = False  # Samples from other points get the same noise, however long paths last.
    steps_taken: int = 0  # by all its samples' paths, which measures their work

    @property
    def stepper(self) -> Stepper:
        stepper = Stepper.of(self.equation, self.model, self.scheme)
        traits = self.traits
        fitted = self.equation.control_dim > 0 and self.model.policy.fitted
        renewed = fitted and not self.equation.steers_noise
        return dataclasses.replace(
            stepper,
            feedback=stepper.feedback and not fitted,
            renewed=renewed,
            antithetic=True,
            trapezoid=True,
            midpoint=True,
            corrector=stepper.corrector
            or (traits.drift_varies and not self.equation.finite_horizon),
            edge=self.equation.edge,
        )

    @property
    def order(self) -> int:
        """The power of the time step with which the paths' own error falls."""
        equation = self.equation
        stepper = self.stepper
        traits = self.traits
        exercise = equation.exercise
        steered = equation.control_dim or equation.source.needs_gradient
        first = (
            equation.edge is not None
            or equation.jumps is not None
            or equation.easing is not None
            or bool(equation.joint and equation.joint.is_fast)
            or (exercise is not None and exercise.dates is None)
            or (traits.diffusion_varies and not stepper.second_order)
            or (traits.drift_varies and not stepper.corrector)
            or (steered and not (stepper.feedback or stepper.renewed))
            or equation.dynamics.diffusion.reads_argument
            or (equation.dynamics.reads_argument and not equation.control_dim)
        )
        return 1 if first else 2

    @property
    def fine(self) -> int:
        """Into how many steps each of the fit's is cut, so that the time-step error falls by
        FINER."""
        return FINER // self.order

    def grid(self, t: float, refinement: int) -> Grid:
        equation = self.equation
        if equation.finite_horizon:
            marks = self.model.approximation.kinks_in_time()
            return time_grid(equation, self.scheme.time_steps, t, refinement, marks)
        if self.traits.indefinite:
            raise InputError(
                "errors in this equation grow faster than paths leave its domain, so paths cannot"
                " estimate them; see summary['relative_residual']"
            )
        h = timeless_step(self.traits) if self.model.hard_boundary else self.scheme.step_size
        steps = TIMELESS_STEPS
        # Rough and fine paths cover the same time, at most a lifetime a lap.
        if equation.infinite_horizon:
            steps = refinement * min(steps, math.ceil(equation.horizon / h))
        return timeless_grid(equation, steps, h / refinement)

    def of_model(self, model: Model) -> "Simulator":
        return dataclasses.replace(self, model=model)

    def briefer(self, steps: int) -> "Simulator":
        """A simulator with at most about so many time steps, for paths that only show where they
        go."""
        stiffness = min(self.traits.stiffness, self.traits.drift_stiffness)
        steps = min(self.scheme.time_steps, steps + int(4 * stiffness))
        return dataclasses.replace(self, scheme=dataclasses.replace(self.scheme, time_steps=steps))

    def size_of(self, size: float, error: float = math.inf) -> float:
        """What the error of a value of this mean size is relative to, both in the user's terms."""
        return size if self.model.blueprint.logarithmic else self.traits.size_of(size, error)

    def chunk(self) -> int:
        """The number of paths that are simulated at a time."""
        elements, rows = (ops.chunk_size(n, self.equation.device) for n in (_ELEMENTS, _ROWS))
        return max(_LEAST_ROWS, min(rows, elements // self.equation.dim) // 2 * 2)

    def _errors(
        self, t: float, x: Tensor, owners: Tensor, key: ops.Key, rough: bool, alike: int
    ) -> Tensor:
        """A sample for each of `owners`, which are rows of x."""
        grid = self.grid(t, self.detail * (1 if rough else self.fine))
        stepper = self.stepper
        key = key._replace(mirror=True, first_step=2**23 * rough)
        size = max(1, self.chunk() // (2 * alike)) * 2 * alike
        x = self.equation.after_events(t, x)
        if not len(grid):
            return x.new_zeros(len(owners))

        self.steps_taken += (
            len(grid)
            * len(owners)
            * (INFINITE_HORIZON_LAPS if self.equation.infinite_horizon else 1)
        )

        def errors(first: int) -> Tensor:
            own = key._replace(first_path=first)
            some = x[owners[first : first + size]]
            if (membership := self.equation.problem._membership) is None:
                return path_errors(stepper, grid, some, own, alike, self.in_step)
            joint, number = membership
            return joint.values(number, grid, some, own, alike) - self.held(t, some)[:, 0]

        samples = self.world.shared("estimating the error", range(0, len(owners), size), errors)
        return samples.to(x.device)

    @torch.no_grad()
    def samples(
        self,
        t: float,
        x: Tensor,
        pairs: int,
        key: ops.Key,
        rough: bool = False,
        rows: Tensor | None = None,
    ) -> Tensor:
        """(points, pairs) independent samples of the model's error, each from mirrored paths.

        Their steps are shorter than the fit's, unless they are `rough`. `rows` may pick the points
        from x, with repeats.
        """
        rows = torch.arange(len(x), device=x.device) if rows is None else rows
        errors = self._errors(t, x, rows.repeat_interleave(2 * pairs), key, rough, 1)
        return errors.view(len(rows), pairs, 2).mean(2)

    @torch.no_grad()
    def contrasts(self, x: Tensor, pairs: int, key: ops.Key, rough: bool = False) -> Tensor:
        """The same at t = 0, less their mean over the points. All points get the same noise, so
        that most of it cancels where they are near each other."""
        owners = torch.arange(len(x), device=x.device).repeat(2 * pairs)
        errors = self._errors(0.0, x, owners, key, rough, len(x)).view(pairs, 2, -1).mean(1).T
        return errors - errors.mean(0)

    def extrapolate_samples(
        self, t: float, x: Tensor, pairs: int, key: ops.Key
    ) -> tuple[Tensor, Tensor]:
        """Samples with the leading error of the time step removed, and samples of that error."""
        rough, fine = (self.samples(t, x, pairs, key, rough) for rough in (True, False))
        bias = (fine - rough) * (FINER / (FINER - 1))
        return rough + bias, bias

    def held(self, t: float, x: Tensor) -> Tensor:
        """What the model gives where paths from x go on, after any events at the time t."""
        return self.model.value(self.equation.full(len(x), t), self.equation.after_events(t, x))

    @torch.no_grad()
    def outward(
        self, t: float, x: Tensor, error: Tensor, stderr: Tensor
    ) -> tuple[Tensor, ErrorEstimate]:
        """v̂ and its error in the user's terms, given the error of what the model holds.

        The model may hold log v, or the value of holding on, or that after the events at the time
        t.
        """
        equation = self.equation
        times = self.equation.full(len(x), t)
        final = equation.finite_horizon and not len(self.grid(t, 1))
        bare = equation.terminal(x) if final else self.held(t, x)
        shift = 0 * bare + self.model.shift(times, bare)
        held = (bare + shift)[:, 0]
        error = error - shift[:, 0]
        if date := equation.date_on(t):
            before, passage = through(equation, date, lambda _: bare + shift, x)
            held = before[:, 0]
            keep = passage.keep[:, 0]
            error = error * keep
            stderr = stderr * keep
        if self.model.blueprint.logarithmic:
            value = held.exp()
            return value, ErrorEstimate(value * error.expm1(), value * error.exp() * stderr)
        if equation.exercise is not None:
            offer = equation.exercise.offer(times, x)[:, 0]
            value = held.maximum(offer)
            change = (held + error).maximum(offer) - value
            return value, ErrorEstimate(change, stderr * (held + error + 2 * stderr > offer))
        if equation.edge is not None and equation.edge.stops:
            # On the edge, a solution gives the data themselves.
            on_edge = equation.edge.region.distance(x)[:, 0] <= 0
            data = (0 * times + equation.edge.at(times, x[None])).flatten()
            held = torch.where(on_edge, data, held)
            error = error * ~on_edge
            stderr = stderr * ~on_edge
        return held, ErrorEstimate(error, stderr)


def size_and_variation(values: Tensor) -> tuple[float, float]:
    """The mean of |v|, and the mean distance of v from its median."""
    return float(values.abs().mean()), float((values - values.median()).abs().mean())
