"""The Galerkin condition with the network's own tangents ∇θ v̂ as test functions: TD(λ)."""

import torch
from torch import Tensor

from .. import ops
from ..distributed import World
from ..networks.model import Model
from ..problems.equation import Equation
from ..settings.config import Config
from .base import Method

_GAIN_EVERY = 4  # steps between measurements of γ, which changes slowly along a path
_MOST_GROWTH = 6.0  # the logarithm of γ's product over a whole path, at most


class Tangent(Method):
    """Walks fresh paths, then fits v̂(tₙ, Xₙ) to v̂ + eₙ, with eₙ = √γₙ·rₙ + λ·γₙ·eₙ₊₁ held fixed.

    With γ = 1 this is a fixed-point iteration, which expands if the equation amplifies errors.
    With γₙ = exp(∂rₙ/∂v) and λ = 1 it is Newton's method: the targets no longer depend on v̂'s
    error to first order.
    """

    def __init__(self, equation: Equation, model: Model, config: Config, world: World) -> None:
        super().__init__(equation, model, config, world)
        times = self.shard.times
        # A step writes its mirror image one slot further on, where the next step overwrites it.
        self.x = times.new_empty(config.time_steps + 2, self.shard.paths, equation.dim)
        weights = torch.exp(config.time_weight * (times / equation.horizon - 1))
        weights[0] += config.start_weight * weights.sum(0)
        self.weights = (weights / weights.sum() * config.minibatches / world.size).flatten(0, 1)

    @torch.no_grad()
    def _targets(self, iteration: int) -> Tensor:
        """Walk the paths into self.x and return the (steps + 1, paths, 1) targets."""
        stepper, shard, x = self.stepper, self.shard, self.x
        x[0] = shard.start(iteration)
        point = stepper.point(shard.times[0], x[0])
        values, residuals, gains, gain = [], [], [], torch.ones_like(point.v)
        for n in range(shard.steps):
            key, final = shard.key(ops.Purpose.PATHS, iteration, n), n == shard.steps - 1
            if self.config.linearise and n % _GAIN_EVERY == 0:
                gain = stepper.sensitivity(point, key).clamp_(max=_MOST_GROWTH / shard.steps).exp_()
            residual, end = stepper.step(point, key, final, x[n + 1 : n + 2 + stepper.antithetic])
            values.append(point.v)
            residuals.append(residual)
            gains.append(gain)
            point = end if final else stepper.resume(end)
        errors = [torch.zeros_like(point.v)]
        for residual, gain in zip(residuals[::-1], gains[::-1], strict=True):
            errors.append(
                torch.addcmul(
                    residual * gain.sqrt(), gain, errors[-1], value=self.config.trace_decay
                )
            )
        return torch.stack([*values, point.v]) + torch.stack(errors[::-1])

    @staticmethod
    def has_diverged(loss: float, first_loss: float) -> bool:
        return loss > 10 * max(first_loss, 1.0)  # in units of the output's scale, squared

    def iterate(self, iteration: int, factor: float) -> Tensor:
        targets = self._targets(iteration).flatten(0, 1)
        t, x = self.shard.times.flatten(0, 1), self.x[:-1].flatten(0, 1)
        losses, parts = [], self.config.minibatches
        for inner in range(self.config.descent_steps):
            rows = slice(inner % parts, None, parts)  # every `parts`-th path
            error = (
                self.model.value(t[rows], x[rows]) - targets[rows]
            ) / self.model.value_network.scale
            loss = (self.weights[rows] * error.square()).sum()
            loss.backward()
            self.optimizers["value"].step(factor)
            losses.append(loss.detach())
            self.improve_control(self.x[:-2], iteration, inner, factor)
        # Only the first loss precedes any update, so only it can show that the updates blew up.
        return self.world.sum(losses[0] + 0 * torch.stack(losses).sum())  # keeps any NaN
