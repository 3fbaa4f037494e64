"""What the weak and strong forms share: batches from a pool of paths."""

import torch
from torch import Tensor

from .. import ops
from ..distributed import World
from ..networks.model import Model
from ..problems.equation import Equation
from ..sampling.batch import Batch
from ..sampling.pool import Pool
from ..settings.config import Config
from .base import Method


class PooledMethod(Method):
    def __init__(self, equation: Equation, model: Model, config: Config, world: World) -> None:
        super().__init__(equation, model, config, world)
        self.pool = self.parts["pool"] = Pool(self.stepper, self.shard)

    def replay(self, iteration: int) -> None:
        self.pool.forget()
        super().replay(iteration)

    @torch.no_grad()
    def draw(self, iteration: int) -> tuple[Tensor, Batch, Tensor | None]:
        """The iteration's paths, the points chosen from them, and the forcing at those points."""
        paths = self.pool.draw(iteration)
        key = self.shard.key(ops.Purpose.BATCH, iteration, 1)
        batch = self.shard.batch(paths, self.config.time_subset, key)
        return paths, batch, self.equation.forcing(batch.t, batch.x)
