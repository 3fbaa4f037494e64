"""The strong form, Algorithm 3: the product of two independent estimates of each residual."""

import math

import torch
from torch import Tensor

from .... import ops
from ....problems.domains import BallRegion
from ....problems.equation import Equation
from ..settings import Settings
from .batch import Batch
from .pooled import PooledMethod
from .recompute import lean_residuals

_GROUP_ENTRIES = 2**22


class Strong(PooledMethod):
    @staticmethod
    def memory(equation: Equation, config: Settings, paths: float, fused: bool) -> dict[str, float]:
        shared = config.shared_probes
        copies = (2 + config.antithetic) * (config.probes if shared else min(config.probes, 4))
        return PooledMethod.batch_memory(equation, config, paths, copies, not shared)

    def iterate(self, iteration: int, factor: float) -> Tensor:
        paths, batch, forcing = self.draw(iteration)
        residuals = self._shared if self.config.shared_probes else self._independent
        for inner, number in enumerate(self.draw_numbers(iteration, self.config.descent_steps)):
            key = self.shard.key(ops.Purpose.RESIDUAL, number)
            first, second = residuals(batch, forcing, key) / self.residual_unit()
            loss = (first * second).mean() / self.world.size
            loss.backward()
            self.optimizers["value"].step(factor)
            self.improve_control(paths, iteration, inner, factor)
        return self.world.sum(loss.detach())

    def _independent(self, batch: Batch, forcing: Tensor | None, key: ops.Key) -> Tensor:
        """The (2, n, 1) means of r over each half of the probes, with fresh ξ at every point."""
        point = self.stepper.point(batch.t, batch.x, forcing=forcing)
        probes = self.config.probes
        steps = len(batch.x) // self.shard.paths
        # Probes go through in groups, as copies of the batch, unless some rows end the paths.
        most = _GROUP_ENTRIES // batch.x.numel() if batch.final is False else 1
        group = max(k for k in range(1, max(1, min(most, probes)) + 1) if probes % k == 0)
        if group > 1:
            point = point.map(lambda column: column.repeat(group, 1))

        keys = [key._replace(first_step=index * steps) for index in range(0, probes, group)]
        if probes <= max(4, group):
            residuals = [self.stepper.step(point, key, batch.final) for key in keys]
        else:
            residuals = lean_residuals(self.stepper, point, keys, batch.final)
        return torch.cat(residuals).view(2, probes // 2, -1, 1).mean(1)

    def _shared(self, batch: Batch, forcing: Tensor | None, key: ops.Key) -> Tensor:
        """The same on a ball, with the ℓ steps δ shared by all points.

        The features of x + δ are those of x plus those of δ, and |x + δ|² needs only x·δ, so the
        perturbed points are never formed.
        """
        model = self.model
        network = self.network
        h = self.config.step_size
        t = batch.t
        x = batch.x
        probes = self.config.probes
        xi = ops.noise(x.new_empty(probes, 1), x.shape[1], key._replace(first_path=0, paths=probes))
        delta = xi.mul_(self.equation.dynamics.diffusion(t, x, t) * math.sqrt(h))

        def around(center: Tensor, odd: Tensor, even: Tensor | float) -> Tensor:
            signs = (1, -1) if self.config.antithetic else (1,)
            return torch.cat([center[None], *(center + even + sign * odd for sign in signs)])

        def mix(rows: Tensor) -> Tensor:
            centers, steps = rows.split([len(x), probes])
            return around(centers, steps[:, None], 0.0).flatten(0, 1)

        features = torch.cat([network.encoder(x), network.encoder.increment(delta)])
        origin = torch.zeros_like(x[:1])
        products = ops.project(x, origin, origin + 1, delta, probes).T[..., None]
        squares = around(ops.square_sum(x), 2 * products, ops.square_sum(delta)[:, None])
        assert isinstance(model.region, BallRegion)
        factor = model.region.factor_of_square(squares.flatten(0, 1))
        v = (factor * network.head(factor, features, mix)).view(-1, len(x), 1)
        f = self.equation.source(t, x, v[0] + model.boundary_value, forcing)
        return (v[1:] - v[0]).view(-1, 2, probes // 2, len(x), 1).mean((0, 2)) - h * f
