"""The paper's minimax loop: Algorithm 1, and Algorithm 2 for a control problem."""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from .... import ops
from ....distributed import World
from ....model.model import Model
from ....paths.labels import Labels, label_paths, pull_back
from ....paths.walk import room
from ....problems.equation import Equation
from ....problems.traits import Traits
from ...own import OwnParts
from ..architecture.adversary import Adversary, OwnAdversary
from ..settings import Settings
from .batch import Batch
from .galerkin import GalerkinLoss
from .pooled import PooledMethod
from .tangent import Tangent

_LEAST_WEIGHT = 1e-18  # of a point's residual in the loss: negligible, but far from underflow
_TRACE = 0.5  # share of the horizon over which the weight of later residuals falls by e


class Minimax(PooledMethod):
    """J descent steps on a `GalerkinLoss` for the value, then K ascent steps for the test network.

    The paper takes a batch of points, and a new step from each of them for each update. With
    `along_paths`, each update walks new paths and takes their own steps, at half of the cost.
    """

    def __init__(
        self, equation: Equation, model: Model, config: Settings, world: World, own: OwnParts
    ) -> None:
        super().__init__(equation, model, config, world, own)
        self.adversary: Adversary | OwnAdversary
        if own.test_network is None:
            self.adversary = Adversary(self.network.encoder, model.blueprint, config)
        else:
            self.adversary = OwnAdversary(own.test_network, self.network)
            world.align(self.adversary)
        rate = config.test_learning_rate
        self.optimizers["test"] = self.optimizer_of(self.adversary, rate, clipped=False)
        self.parts |= {"test": self.optimizers["test"], "adversary": self.adversary}
        self.shard.shared_starts = config.shared_starts

    @staticmethod
    def defaults(equation: Equation, traits: Traits) -> dict[str, Any]:
        settings = PooledMethod.defaults(equation, traits)
        if not equation.finite_horizon:
            return settings
        # Where v moves the paths in few dimensions it can form fronts, and a sum along a path that
        # crosses one amplifies errors at a rate that its samples do not catch.
        fronts = (
            traits.few_dimensions and equation.dynamics.reads_argument and not equation.control_dim
        )
        return settings | {
            "iterations": 600,
            "along_paths": True,
            "shared_starts": True,
            "trace_decay": 0.0 if fronts else math.exp(-1 / (_TRACE * settings["time_steps"])),
            "linearise": equation.source.reads_argument or equation.dynamics.reads_argument,
            "control_every": 1 if traits.steering_matters else 4,
            "effort": 1.0,
            "correction": True,
        }

    @staticmethod
    def memory(equation: Equation, config: Settings, paths: float, fused: bool) -> dict[str, float]:
        tests = config.test_functions
        encoded = config.test_encoder and config.rank
        adversary = 8.0 * tests * (config.rank if encoded else equation.dim)
        adversary += bool(config.whitening) * 3 * tests * (tests + paths * config.time_steps)
        if config.along_paths:
            sizes = Tangent.memory(equation, config, paths, fused)
        else:
            sizes = PooledMethod.batch_memory(equation, config, paths, 2 + config.antithetic)
        return sizes | {"test_functions": adversary}

    def loss_at(self, t: Tensor, x: Tensor, features: Tensor | None = None) -> GalerkinLoss:
        """`features` are the encoder's of x, if the caller has them."""
        y = x
        if self.adversary.encoded:
            with torch.no_grad():
                y = self.network.encoder(x) if features is None else features.detach()
        return GalerkinLoss(self.adversary, t, y, self.config.whitening, self.world)

    def iterate(self, iteration: int, factor: float) -> Tensor:
        descents = self.config.descent_steps
        ascents = self.config.ascent_steps
        # The last descent's backward pass can also yield the first ascent's gradient.
        lent = ascents > 0 and not self.config.fresh_ascent
        numbers = self.draw_numbers(iteration, descents + ascents - lent)
        updates = (_AlongPaths if self.config.along_paths else _AtPoints)(self, iteration)
        for inner in range(descents):
            self._track_adversary(lent and inner == descents - 1)
            objective = loss = updates.descend(inner, numbers[inner], factor)
        self._track_adversary(True)
        for inner in range(ascents):
            if inner or not lent:
                objective = updates.fixed_value_loss(numbers[inner - ascents], moved=inner > 0)
                objective.backward()
            self.optimizers["test"].step(factor, ascend=True)
        self.figures = {
            "adversary_objective": objective.detach(),
            "value_gradient_norm": self.optimizers["value"].latest_norm,
            "adversary_gradient_norm": self.optimizers["test"].latest_norm,
        }
        return loss.detach()

    def _track_adversary(self, wanted: bool) -> None:
        """Say whether backward passes are to give the test network its gradient."""
        for parameter in self.optimizers["test"].parameters:
            parameter.requires_grad_(wanted)

    @functools.cached_property
    def buffer(self) -> Tensor:
        """Room for a walk with its mirror images."""
        size = self.shard.paths, self.equation.dim
        length = room(self.shard.steps, *size, self.stepper.branches, self.equation.device)
        return self.shard.times.new_empty(length, *size)


class _AtPoints:
    """An iteration's updates on one batch of points. `number` addresses the noise of each."""

    def __init__(self, method: Minimax, iteration: int) -> None:
        self.method = method
        self.iteration = iteration
        self.paths, self.batch, self.forcing = method.draw(iteration)
        self.loss = method.loss_at(self.batch.t, self.batch.x)

    def _residual(self, number: int, u: Tensor | None = None) -> Tensor:
        method = self.method
        batch = self.batch
        point = method.stepper.point(batch.t, batch.x, u=u, forcing=self.forcing)
        key = method.shard.key(ops.Purpose.RESIDUAL, number)
        return method.stepper.step(point, key, batch.final) / method.residual_unit()

    def descend(self, inner: int, number: int, factor: float) -> Tensor:
        method = self.method
        config = self.method.config
        # A terminal function in NumPy has no gradient in x, and so none in u.
        if (
            method.steers_at(self.iteration, inner)
            and config.control_subset == config.time_subset
            and method.equation.terminal.convert is None
        ):
            return self._descend_with_control(number, factor)
        loss = self.loss(self._residual(number))
        loss.backward()
        method.optimizers["value"].step(factor)
        method.improve_control(self.paths, self.iteration, inner, factor)
        return loss

    def _descend_with_control(self, number: int, factor: float) -> Tensor:
        """One backward pass for the value's loss and for the control's, the mean residual.

        A point's residual depends on its own control alone. So the value's pass gives each ∂r/∂u
        times that point's weight in the loss, which can be divided out if it is kept off zero.
        """
        method = self.method
        raw, u = method.trial_control(self.batch)
        residual = self._residual(number, u)
        loss, weights = _with_gradient(self.loss, residual)
        weights = weights.masked_fill(weights.abs() < _LEAST_WEIGHT, _LEAST_WEIGHT)
        residual.backward(weights)
        method.optimizers["value"].step(factor)
        grad = torch.zeros_like(u) if u.grad is None else u.grad
        method.step_control(raw, grad.div_(weights * self.loss.points), factor)
        return loss

    def fixed_value_loss(self, number: int, moved: bool) -> Tensor:
        """`moved` says that the test network has changed since the descents."""
        with torch.no_grad():
            residual = self._residual(number)
        return (self.method.loss_at(self.batch.t, self.batch.x) if moved else self.loss)(residual)


class _AlongPaths:
    """The same, with new paths for each update.

    In place of rₙ the loss takes eₙ = rₙ + λ·rₙ₊₁ + λ²·rₙ₊₂ + …, whose mean vanishes just when
    r's does. It is nearer to v̂'s own error, so the loss is better conditioned.
    """

    def __init__(self, method: Minimax, iteration: int) -> None:
        self.method = method
        self.iteration = iteration

    @torch.no_grad()
    def _walk(self, number: int) -> tuple[Labels, Batch, Tensor]:
        """The paths, their points before the horizon, and e there in the output's units."""
        method = self.method
        shard = self.method.shard
        config = self.method.config
        start = shard.start(number)
        key = shard.key(ops.Purpose.PATHS, number)
        options = config.linearise, config.trace_decay, method.buffer
        labels = label_paths(method.stepper, shard.grid, start, key, *options)
        errors = labels.errors[:-1].flatten(0, 1) / method.residual_unit()
        return labels, shard.batch(labels.x[:-1], 0, key), errors

    def descend(self, inner: int, number: int, factor: float) -> Tensor:
        method = self.method
        labels, batch, errors = self._walk(number)
        features = method.network.encoder(batch.x) if method.adversary.encoded else None
        loss, weights = _with_gradient(method.loss_at(batch.t, batch.x, features), errors)
        weights = weights.view(labels.gains.shape) / method.residual_unit()
        weights = pull_back(weights, labels.gains, method.config.trace_decay)
        optimizer = method.optimizers["value"]
        optimizer.accumulate(method.network(batch.t, batch.x, features), weights.flatten(0, 1))
        optimizer.step(factor)
        method.improve_control(labels.x[:-1], self.iteration, inner, factor)
        return loss

    def fixed_value_loss(self, number: int, moved: bool) -> Tensor:
        _, batch, errors = self._walk(number)
        return self.method.loss_at(batch.t, batch.x)(errors)


def _with_gradient(loss: GalerkinLoss, residual: Tensor) -> tuple[Tensor, Tensor]:
    """The loss and its gradient in the residual. The test network gets its own, if it wants it."""
    held = residual.detach().requires_grad_()
    value = loss(held)
    value.backward()
    assert held.grad is not None
    return value, held.grad
