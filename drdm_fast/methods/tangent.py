"""The Galerkin condition with the network's own tangents ∇θ v̂ as test functions: TD(λ)."""

from typing import Any

import torch
from torch import Tensor

from .. import ops
from ..config import Config
from ..distributed import World
from ..networks.model import Model
from ..paths.walk import residuals, room
from ..problems.equation import Equation
from ..problems.traits import Traits
from .base import SMALL, Method, time_stepping

_MOST_GROWTH = 6.0  # the logarithm of γ's product over a whole path, at most


class Tangent(Method):
    """Walks fresh paths, then fits v̂(tₙ, Xₙ) to v̂ + eₙ, with eₙ = √γₙ·rₙ + λ·γₙ·eₙ₊₁ held fixed.

    With γ = 1 this is a fixed-point iteration, which expands if the equation amplifies errors.
    With γₙ = exp(∂rₙ/∂v) and λ = 1 it is Newton's method: the targets no longer depend on v̂'s
    error to first order.
    """

    def __init__(self, equation: Equation, model: Model, config: Config, world: World) -> None:
        super().__init__(equation, model, config, world)
        shard, times = self.shard, self.shard.times
        size = shard.paths, equation.dim
        self.x = times.new_empty(room(shard.steps, *size), *size)
        weights = torch.exp(config.time_weight * (times / equation.horizon - 1))
        weights[0] += config.start_weight * weights.sum(0)
        self.weights = weights / weights.sum() * config.minibatches / world.size

    @staticmethod
    def defaults(equation: Equation, traits: Traits) -> dict[str, Any]:
        d, steps = equation.dim, 8
        harder = traits.control_matters or traits.stiffness > 8  # A stiff drift makes v steep.
        return time_stepping(equation, traits, 20, 80) | {
            "iterations": 360 if harder else 200,
            "paths": 256 if d <= SMALL else 128 if d <= 2048 else 32 if d <= 2**15 else 16,
            "minibatches": 8 if d <= 2048 else 4 if d <= 2**15 else 2,
            "descent_steps": steps,
            "control_every": 1 if traits.control_matters else steps,
            "linearise": equation.source.reads_argument and not equation.control_dim,
            "start_weight": 0.3,
            "learning_rate": 1e-2,
            "weight_decay": 0.3,
        }

    @staticmethod
    def memory(equation: Equation, config: Config, paths: float) -> dict[str, float]:
        d, steps = equation.dim, config.time_steps
        each = 3 * config.width * config.depth + 3 * d * (config.rank not in range(1, 45))
        rows = (steps + 1) * paths / config.minibatches
        return {"paths or time_steps": (steps + 20) * paths * d + rows * each}

    @torch.no_grad()
    def _targets(self, iteration: int) -> Tensor:
        """Walk the paths into self.x and return the (steps + 1, paths, 1) targets."""
        shard, config = self.shard, self.config
        start, key = shard.start(iteration), shard.key(ops.Purpose.PATHS, iteration)
        legs = [
            (leg.before.v.view(leg.r.shape), leg.after.v, *leg[3:])
            for leg in residuals(self.stepper, shard.grid, start, key, config.linearise, self.x)
        ]
        last = legs[-1][1][-shard.paths :]
        values, r, log_gain, carry = (
            None if legs[0][k] is None else torch.cat([leg[k] for leg in legs])
            for k in (0, 2, 3, 4)
        )
        assert values is not None and r is not None
        decay = (
            torch.full_like(r, config.trace_decay) if carry is None else carry * config.trace_decay
        )
        if log_gain is not None:
            root = (log_gain.clamp_(max=_MOST_GROWTH / shard.steps) / 2).exp_()
            r, decay = r * root, decay * root.square()
        return torch.cat([values + _accumulated(r, decay), last[None]])

    @staticmethod
    def has_diverged(loss: float, first_loss: float) -> bool:
        return loss > 10 * max(first_loss, 1.0)  # in units of the output's scale, squared

    def iterate(self, iteration: int, factor: float) -> Tensor:
        targets, steps = self._targets(iteration), self.shard.steps
        t, x = self.shard.times, self.x[: steps + 1]
        weights = 2 * self.weights / self.model.unit(t).square()
        parts = self.config.minibatches  # Each takes every `parts`-th path.
        batches = [c.view(-1, parts, c.shape[-1]).unbind(1) for c in (t, x, targets, weights)]
        loss = 0 * targets.sum()  # keeps any NaN
        for inner in range(self.config.descent_steps):
            times, points, target, weight = (batch[inner % parts] for batch in batches)
            value = self.model.value(times, points)
            error = value.detach() - target
            cotangent = weight * error
            if not inner:  # Only this loss precedes any update, and can show that updates blew up.
                loss = loss + (cotangent * error).sum() / 2
            self.optimizers["value"].accumulate(value, cotangent)
            self.optimizers["value"].step(factor)
            if self.equation.control_dim:
                self.improve_control(x[:-1], iteration, inner, factor)
        return self.world.sum(loss)


def _accumulated(r: Tensor, decay: Tensor) -> Tensor:
    """eₙ = rₙ + decayₙ·eₙ₊₁ along the first axis, in log₂(steps) passes."""
    shift = 1
    while shift < len(r):
        r[:-shift] += decay[:-shift] * r[shift:]
        decay[:-shift] = decay[:-shift] * decay[shift:]
        shift *= 2
    return r
