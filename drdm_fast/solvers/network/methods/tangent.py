"""The Galerkin condition with the network's own tangents ∇θ v̂ as test functions: TD(λ)."""

from typing import Any

import torch
from torch import Tensor

from .... import ops
from ....distributed import World
from ....model.model import Model
from ....paths.labels import Labels, label_paths
from ....paths.walk import room
from ....problems.equation import Equation
from ....problems.traits import Traits
from ...own import OwnParts
from ..architecture.value import ValueNetwork, value_network
from ..settings import Settings
from .base import Method
from .tangent_defaults import tangent_defaults
from .terms import fit_terms

_TERMS_RATE = 0.7  # share of the least-squares step that the terms take at first
_NUDGE = 0.05  # in standard deviations of x: the difference that stands in for a derivative


class Tangent(Method):
    """Walks fresh paths, then fits v̂(tₙ, Xₙ) to v̂ + eₙ, with eₙ = √γₙ·rₙ + λ·γₙ·eₙ₊₁ held fixed.

    With γ = 1 this is a fixed-point iteration, which expands if the equation amplifies errors.
    With γₙ = exp(∂rₙ/∂v) and λ = 1 it is Newton's method: the targets no longer depend on v̂'s
    error to first order. With `gradient_weight`, ∇v̂ is fitted to the targets' derivatives too.
    """

    network: ValueNetwork

    def __init__(
        self, equation: Equation, model: Model, config: Settings, world: World, own: OwnParts
    ) -> None:
        self.solves_terms = bool(config.gradient_weight and value_network(model).terms)
        for term in value_network(model).terms:
            term.requires_grad_(not self.solves_terms).solved = self.solves_terms
        super().__init__(equation, model, config, world, own)
        times = self.shard.times
        size = self.shard.paths, equation.dim
        # Gradients need the mirror images too, so then each segment has a buffer of its own.
        length = room(self.shard.steps, *size, self.stepper.branches, equation.device)
        self.x = None if config.gradient_weight else times.new_empty(length, *size)
        weights = torch.exp(config.time_weight * (times / equation.horizon - 1))
        weights[0] += config.start_weight * weights.sum(0)
        self.weights = weights / weights.sum() * config.minibatches / world.size

    @staticmethod
    def defaults(equation: Equation, traits: Traits) -> dict[str, Any]:
        return tangent_defaults(equation, traits)

    @staticmethod
    def memory(equation: Equation, config: Settings, paths: float, fused: bool) -> dict[str, float]:
        d = equation.dim
        steps = config.time_steps
        each = 3 * config.width * config.depth + 3 * d * (not fused)
        rows = (steps + 1) * paths / config.minibatches
        copies = 14 if config.gradient_weight else 1
        return {"paths or time_steps": (copies * (steps + 2) + 20) * paths * d + rows * each}

    @staticmethod
    def has_diverged(loss: float, first_loss: float) -> bool:
        return loss > 10 * max(first_loss, 1.0)  # in units of the output's scale, squared

    @torch.no_grad()
    def _labels(self, iteration: int) -> Labels:
        shard = self.shard
        config = self.config
        stepper = self.stepper
        start = shard.covering_start(iteration)
        key = shard.key(ops.Purpose.PATHS, iteration)
        grid = shard.grid
        return label_paths(stepper, grid, start, key, config.linearise, config.trace_decay, self.x)

    def iterate(self, iteration: int, factor: float) -> Tensor:
        labels = self._labels(iteration)
        config = self.config
        network = self.network
        t = self.shard.times
        x = labels.x
        targets = labels.values + labels.errors
        weights = 2 * self.weights / self.model.unit(t).square()
        # The loss is taken before any update, so it shows if the earlier updates blew up.
        loss = (weights * labels.errors.square()).sum() / (2 * config.minibatches)
        columns = [t, x, targets, weights]
        if labels.gradients is not None and labels.gradient_errors is not None:
            misses = labels.gradient_errors / network.encoder.inverse_scale
            sizes = self.world.sum(torch.stack([loss, (weights * misses.square()).sum()]))
            # Each loss gets the inverse of its own size, so that the noisier labels count less.
            balance = (2 * config.minibatches * sizes[0] / sizes[1]).nan_to_num(0, 0, 0)
            columns += [
                labels.gradients + labels.gradient_errors,
                weights * config.gradient_weight * balance,
            ]
        if self.solves_terms:
            self._fit_terms(labels, columns, iteration, factor)
        parts = config.minibatches  # Each takes every `parts`-th path.
        batches = [c.view(-1, parts, c.shape[-1]).unbind(1) for c in columns]
        for inner in range(config.descent_steps):
            self._descend(*(batch[inner % parts] for batch in batches))
            self.optimizers["value"].step(factor)
            self.improve_control(x[:-1], iteration, inner, factor * self.readiness(iteration))
        return self.world.sum(loss)

    @torch.no_grad()
    def _fit_terms(
        self, labels: Labels, columns: list[Tensor], iteration: int, factor: float
    ) -> None:
        """Improve the terms, and leave in `columns` the targets that remain for the trunk."""
        network = self.network
        t, x, *_ = columns
        assert labels.gradient_errors is not None
        batch = t, x, labels.errors, labels.gradient_errors
        rate = _TERMS_RATE * factor
        fit_terms(network, batch, self.config.start_weight, rate, iteration, self.world)
        value, gradient = network.terms_with_gradient(t.flatten(0, 1), x.flatten(0, 1))
        columns[2] -= value.view(t.shape)
        columns[4] -= gradient.view(x.shape)

    def _descend(
        self, t: Tensor, x: Tensor, target: Tensor, weight: Tensor, *gradients: Tensor
    ) -> None:
        """Leave the gradient of one minibatch's loss in the optimiser."""
        network = self.network
        optimizer = self.optimizers["value"]
        function = network.trunk_part if self.solves_terms else network
        if not gradients:
            value = function(t, x)
            return optimizer.accumulate(value, weight * (value.detach() - target))
        # The gradient loss has the derivative of ∇v̂·miss with the miss held fixed. That is a
        # derivative in one direction, which a central difference gives in a first-order pass.
        gradient_target, gradient_weight = gradients
        inverse_scale = network.encoder.inverse_scale
        with torch.no_grad():
            both_of = (
                network.trunk_with_gradient if self.solves_terms else network.value_and_gradient
            )
            value, gradient = both_of(t, x)
            miss = (gradient - gradient_target) / inverse_scale
            size = miss.norm(dim=1, keepdim=True)
            nudge = miss.mul_(_NUDGE / size.clamp(min=1e-30)).div_(inverse_scale)
            even = weight * (value - target) / 2
            odd = gradient_weight * size / (2 * _NUDGE)
        both = function(torch.cat([t, t]), torch.cat([x + nudge, x - nudge]))
        return optimizer.accumulate(both, torch.cat([even + odd, even - odd]))
