"""The tangent method for the general network, which fits values and gradients at all times."""

import torch
from torch import Tensor

from .... import ops
from ....paths.grid import Grid, time_grid
from ....paths.labels import Labels, label_paths
from ....paths.walk import room
from ....spreading import GOLDEN
from ..architecture.wide import Targets, WideNetwork
from .base import Method
from .tangent import Tangent

_LEAST_SIZE = 0.02  # of the mean square of v's slopes over all times, for that at one time
_SMALL = 0.03  # of v's spread: the size below which an error counts as absolute
_GRADING = 1.3  # Steps shorten toward the horizon, where v is sharpest, with this power.
_TERMINAL_WEIGHT = 0.1  # beside another time's, since a smooth network cannot match a kink
_EXPLORED = 1.5  # horizons, whose noise moves the starts of a quarter of the paths that explore
_LAST_PROBES = 8  # and twice as many for a terminal function that jumps
_HELD = 1.5  # The rate stays whole until the schedule falls by this, and then falls as its square.


class Sobolev(Method):
    """Walks fresh paths, and fits v̂ and ∇v̂ to themselves plus the later residuals and their
    derivatives. Each walk steps on other times, so that v̂ is fitted between them too."""

    network: WideNetwork
    defaults = staticmethod(Tangent.defaults)
    memory = staticmethod(Tangent.memory)
    has_diverged = staticmethod(Tangent.has_diverged)

    def _grid(self, iteration: int) -> Grid:
        if not self.equation.finite_horizon:
            return self.shard.grid
        steps = self.config.time_steps
        shift = iteration * GOLDEN % 1 - 0.5
        left = (1 - (step + shift) / steps for step in range(1, steps))
        marks = [self.equation.horizon * (1 - share**_GRADING) for share in left]
        return time_grid(self.equation, 1, marks=marks)

    def _labels(self, grid: Grid, iteration: int) -> Labels:
        config = self.config
        stepper = self.stepper
        calms = grid.terminal and config.gradient_weight and not self.equation.interrupted
        stepper.last_probes = _LAST_PROBES * (1 + config.terminal_jumps) if calms else 0
        if config.terminal_jumps:
            stepper.jump_spread = 1 / self.network.encoder.inverse_scale
        start = self.shard.covering_start(iteration)
        key = self.shard.key(ops.Purpose.PATHS, iteration)
        if iteration < config.exploring:
            own = self.shard.key(ops.Purpose.START, iteration, 2)
            far = start
            steps = config.time_steps  # One long step could turn a price negative.
            for step in range(steps):
                h = _EXPLORED * self.equation.horizon / steps
                far = stepper.diffuse(far, h, own._replace(first_step=own.first_step + step))
            numbers = self.shard.first + torch.arange(len(start), device=start.device)
            start = torch.where((numbers // config.minibatches % 4 == 0)[:, None], far, start)
        length = room(len(grid), len(start), start.shape[1], stepper.branches, start.device)
        out = None if config.gradient_weight else start.new_empty(length, *start.shape)
        return label_paths(stepper, grid, start, key, config.linearise, config.trace_decay, out)

    @torch.no_grad()
    def _targets(self, iteration: int) -> tuple[Tensor, Targets]:
        """The loss of the values before any update, and targets of shape (times, paths, ·)."""
        config = self.config
        grid = self._grid(iteration)
        labels = self._labels(grid, iteration)
        t = grid.times.repeat(1, labels.x.shape[1], 1)
        weights = torch.ones_like(t)
        weights[0] += config.start_weight * len(grid)
        weights[-1] = _TERMINAL_WEIGHT * grid.terminal
        if self.network.vanishes and not grid.terminal:
            # Most of a domain in many dimensions is near its edge, where v is then small.
            weights /= ((labels.values - self.network.offset) / self.network.scale).abs() + _SMALL
        gradients = 0 * labels.x
        if labels.gradients is not None and labels.gradient_errors is not None:
            gradients = labels.gradients + labels.gradient_errors
        squares = (gradients / self.network.encoder.inverse_scale).square()
        sizes = self.world.sum(squares.sum((1, 2), keepdim=True))
        usual = sizes.mean()
        # Errors count relative to the size of v's slopes at their own time.
        weights *= (usual / (sizes + _LEAST_SIZE * usual)).nan_to_num(1)
        weights /= self.world.sum(weights.sum())
        value_weights = weights / self.network.scale.square()
        if config.terminal_jumps or self.equation.interrupted:
            weights[-1] = 0
        sums = torch.stack(
            [(value_weights * labels.errors.square()).sum(), (weights * squares).sum()]
        )
        loss, size = self.world.sum(sums)
        weights = (weights * config.gradient_weight / size).nan_to_num(0, 0, 0)
        values = labels.values + labels.errors
        return loss, Targets(t, labels.x, values, value_weights, gradients, weights)

    def iterate(self, iteration: int, factor: float) -> Tensor:
        loss, targets = self._targets(iteration)
        parts = self.config.minibatches  # Each takes every `parts`-th path.
        batches = [column.view(-1, parts, column.shape[-1]).unbind(1) for column in targets]
        factor = min(1.0, _HELD * factor) ** 2
        for inner in range(self.config.descent_steps):
            self._update(Targets._make(batch[inner % parts] for batch in batches), factor)
            self.improve_control(
                targets.x[:-1], iteration, inner, factor * self.readiness(iteration)
            )
        return loss

    def _update(self, targets: Targets, factor: float) -> None:
        """One step on a minibatch's loss."""
        optimizer = self.optimizers["value"]
        optimizer.hold(self.network.fit_gradients(targets, rough=True))
        optimizer.step(factor)
