"""The tangent method for the general network, which fits values and gradients at all times."""

from typing import NamedTuple

import torch
from torch import Tensor

from .... import ops
from ....paths.grid import Grid, time_grid
from ....paths.labels import label_paths
from ....spreading import GOLDEN
from ..architecture.wide import WideNetwork
from .base import Method
from .tangent import Tangent

_GRADING = 1.3  # Steps shorten toward the horizon, where v is sharpest, with this power.
# The horizon's weight beside another time's. A smooth network cannot match a kink there. But where
# gradients start from the network's own there, it must match the terminal function's values.
_TERMINAL_WEIGHT, _SMOOTHED_TERMINAL_WEIGHT = 0.1, 3.0
_HELD = 1.5  # The rate stays whole until the schedule falls by this, and then falls as its square.


class Targets(NamedTuple):
    """Points with what v̂ and ∇v̂ are to be there, and their weights in the loss."""

    t: Tensor
    x: Tensor
    values: Tensor
    value_weights: Tensor
    gradients: Tensor
    gradient_weights: Tensor


class Sobolev(Method):
    """Walks fresh paths, and fits v̂ and ∇v̂ to themselves plus the later residuals and their
    derivatives. Each walk steps on other times, so that v̂ is fitted between them too."""

    network: WideNetwork
    defaults = staticmethod(Tangent.defaults)
    memory = staticmethod(Tangent.memory)
    has_diverged = staticmethod(Tangent.has_diverged)

    def _grid(self, iteration: int) -> Grid:
        steps = self.config.time_steps
        shift = iteration * GOLDEN % 1 - 0.5
        left = (1 - (step + shift) / steps for step in range(1, steps))
        marks = [self.equation.horizon * (1 - share**_GRADING) for share in left]
        return time_grid(self.equation, 1, marks=marks)

    @torch.no_grad()
    def _targets(self, iteration: int) -> tuple[Tensor, Targets]:
        """The loss of the values before any update, and targets of shape (times, paths, ·)."""
        config = self.config
        grid = self._grid(iteration)
        start = self.shard.start(iteration)
        key = self.shard.key(ops.Purpose.PATHS, iteration)
        self.stepper.smoothed_terminal = config.smoothed_terminal
        labels = label_paths(self.stepper, grid, start, key, config.linearise, config.trace_decay)
        assert labels.gradients is not None and labels.gradient_errors is not None
        t = grid.times.repeat(1, len(start), 1)
        weights = torch.ones_like(t)
        weights[0] += config.start_weight * len(grid)
        weights[-1] = _SMOOTHED_TERMINAL_WEIGHT if config.smoothed_terminal else _TERMINAL_WEIGHT
        weights /= weights.sum() * self.world.size
        value_weights = weights / self.network.scale.square()
        if config.smoothed_terminal:
            weights[-1] = 0
        gradients = labels.gradients + labels.gradient_errors
        squares = (gradients / self.network.encoder.inverse_scale).square()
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
            self._descend(Targets._make(batch[inner % parts] for batch in batches))
            self.optimizers["value"].step(factor)
            self.improve_control(
                targets.x[:-1], iteration, inner, factor * self.readiness(iteration)
            )
        return loss

    def _descend(self, targets: Targets) -> None:
        """Leave the gradient of one minibatch's loss in the optimiser."""
        value, gradient = self.network.jet(targets.t, targets.x)
        miss = (gradient - targets.gradients) / self.network.encoder.inverse_scale
        of_values = (targets.value_weights * (value - targets.values).square()).sum()
        of_gradients = (targets.gradient_weights * miss.square()).sum()
        self.optimizers["value"].accumulate(of_values + of_gradients)
