"""This rank's share of a batch of paths."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .... import ops
from ....distributed import World
from ....paths.grid import time_grid, timeless_grid
from ....problems.equation import Equation
from ..settings import Settings


@dataclass(frozen=True)
class Batch:
    """Points in (step, path) order. Even and odd rows are the two half-batches."""

    t: Tensor
    x: Tensor
    final: Tensor | bool  # which rows step to the terminal time; see `Final`


class Shard:
    """Paths are numbered across ranks, so that any number of ranks draws the same batch."""

    def __init__(self, equation: Equation, config: Settings, world: World) -> None:
        self.equation = equation
        self.config = config
        self.paths = config.paths // world.size
        self.shared_starts = False  # by the two halves
        self.first = world.rank * self.paths
        if equation.finite_horizon:
            self.grid = time_grid(equation, config.time_steps)
        else:
            self.grid = timeless_grid(equation, config.time_steps, config.step_size)
        self.steps = len(self.grid)
        self.times = self.grid.times.repeat(1, self.paths, 1)
        self.parity = torch.arange(self.paths, device=equation.device) % 2

    def key(self, purpose: int, iteration: int, step: int = 0) -> ops.Key:
        jump = self.config.jump if self.config.noise == "three-point" else 0.0
        return ops.Key(
            self.config.seed, purpose, iteration, step, self.first, self.paths, jump=jump
        )

    def start(self, iteration: int) -> Tensor:
        """Starting points. Halves that share none are drawn apart, as strata would couple them."""
        key = self.key(ops.Purpose.START, iteration)

        def half(index: int) -> Tensor:
            own = key._replace(first_step=index, first_path=self.first // 2, paths=self.paths // 2)
            return self.equation.start.draw(self.paths // 2, self.config.paths // 2, own)

        if self.shared_starts:
            return half(0).repeat_interleave(2, 0)
        if self.equation.start.by_path:
            return self.equation.start.draw(self.paths, self.config.paths, key)
        return torch.stack([half(0), half(1)], 1).flatten(0, 1)

    def covering_start(self, iteration: int) -> Tensor:
        """Starting points for paths that must cover the whole of any domain."""
        key = self.key(ops.Purpose.START, iteration)
        return self.equation.start.with_boundary_layer(self.start(iteration), key)

    def choose_steps(self, subset: int, key: ops.Key) -> Tensor:
        """(subset, paths): random steps in order, which the paths of each half share."""
        device = self.equation.device
        draws = torch.rand(self.steps, 2, generator=key.generator(device), device=device)
        return draws.argsort(0)[:subset].sort(0).values[:, self.parity]

    def batch(self, x: Tensor, subset: int, key: ops.Key) -> Batch:
        """All points of the (steps, paths, d) array x, or `subset` random steps for each half."""
        if not 0 < subset < self.steps:
            final = self.equation.finite_horizon and torch.ones_like(
                self.parity[:, None], dtype=torch.bool
            )
            return Batch(self.times[: self.steps].flatten(0, 1), x.flatten(0, 1), final)
        steps = self.choose_steps(subset, key)
        columns = torch.arange(self.paths, device=x.device)
        t = self.times[steps, columns]
        x = x[steps, columns]
        return Batch(t.flatten(0, 1), x.flatten(0, 1), steps[-1, :, None] == self.steps - 1)
