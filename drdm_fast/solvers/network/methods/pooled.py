"""What the weak and strong forms share: batches from a pool of paths."""

from typing import Any

import torch
from torch import Tensor

from .... import ops
from ....distributed import World
from ....model.model import Model
from ....paths.grid import short_step
from ....problems.equation import Equation
from ....problems.traits import HUGE, SMALL, Traits
from ...own import OwnParts
from ..architecture.value import ValueNetwork
from ..settings import Settings
from .base import Method, time_stepping
from .batch import Batch
from .pool import Pool

_GAUSSIAN_REACH = 4.0  # standard deviations that a Gaussian step is taken never to exceed


class PooledMethod(Method):
    network: ValueNetwork

    def __init__(
        self, equation: Equation, model: Model, config: Settings, world: World, own: OwnParts
    ) -> None:
        super().__init__(equation, model, config, world, own)
        self.pool = self.parts["pool"] = Pool(self.stepper, model, self.shard)

    @staticmethod
    def defaults(equation: Equation, traits: Traits) -> dict[str, Any]:
        d = equation.dim
        if equation.finite_horizon:
            paths = 128 if d <= SMALL else 64 if d <= 2048 else 32
            settings = {"iterations": 1200, "paths": paths, "weight_decay": 0.01}
            return time_stepping(equation, traits, 12, 24) | settings
        if traits.directions is None:
            # Each point tells about one direction, so the points needed grow like d.
            settings = {"iterations": max(1500, d // 12)} | ({"rank": 4} if d > 2**15 else {})
        else:
            # The encoder's kernel takes its features in fours.
            settings = {"iterations": 600, "rank": -(-len(traits.directions) // 4) * 4}
        return settings | {
            "depth": 3 if d <= 128 else 2,
            "sine_share": 0.0,
            "layer_norm": False,
            "time_steps": 1,
            "step_size": short_step(equation, traits.diffusion_size),
            "paths": 32 if d > HUGE and traits.directions is not None else 128,
            "noise": "three-point",
            "probes": 4,
        }

    @staticmethod
    def batch_memory(
        equation: Equation, config: Settings, paths: float, copies: float, formed: bool = True
    ) -> dict[str, float]:
        """For `copies` evaluations at each point, whose x may not have to be `formed`."""
        d = equation.dim
        steps = config.time_steps
        layers = 3 * config.width * config.depth
        rows = (config.time_subset or steps) * paths
        batch = rows * ((3 * copies * formed + 4) * d + copies * layers) + 2 * steps * paths * d
        pool = config.pool_size * paths / config.paths * steps * d
        return {"paths or time_steps": batch, "pool_size": pool}

    @staticmethod
    def draw_numbers(iteration: int, count: int) -> range:
        """The numbers that address the noise of an iteration's `count` residuals.

        Each needs its own. After one step the weights depend on the noise of both halves, so with
        that noise again the product of the halves would no longer be unbiased.
        """
        return range(iteration * count, (iteration + 1) * count)

    def replay(self, iteration: int) -> None:
        self.pool.forget()
        super().replay(iteration)

    def _clear_of_edge(self, x: Tensor) -> Tensor:
        """Points whose steps stay inside, where the boundary function may be called."""
        equation = self.equation
        t = torch.zeros_like(x[:, :1])
        assert equation.region is not None
        a = self.model.value(t, x)
        h = self.config.step_size
        jump = self.config.jump if self.config.noise == "three-point" else _GAUSSIAN_REACH
        reach = jump * (h * equation.dynamics.diffusion.variances(t, x, a)).sqrt()
        drift = equation.dynamics.drift(t, x, a)
        return equation.region.inset(
            x, (reach if drift is None else reach + h * drift.abs()).expand_as(x)
        )

    @torch.no_grad()
    def draw(self, iteration: int) -> tuple[Tensor, Batch, Tensor | None]:
        """The iteration's paths, the points chosen from them, and the forcing at those points."""
        paths = self.pool.draw(iteration)
        key = self.shard.key(ops.Purpose.BATCH, iteration, 1)
        if self.model.blueprint.boundary_function:
            paths = self._clear_of_edge(paths[0])[None]
        batch = self.shard.batch(paths, self.config.time_subset, key)
        return paths, batch, self.equation.source.forcing(batch.t, batch.x)
