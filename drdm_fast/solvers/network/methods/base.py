"""What the methods share: the optimisers, the control's update and the checkpoint state."""

import abc
import dataclasses
import math
from typing import Any

import torch
from torch import Tensor, nn

from .... import ops
from ....distributed import World
from ....model.model import Model
from ....paths.cubature import mean_residual
from ....paths.stepper import Stepper
from ....problems.equation import Equation
from ....problems.kinks import off_kinks
from ....problems.traits import SMALL, Traits
from ...own import OwnParts
from ..architecture.value import value_network
from ..optimizers.built_in import Optimizer, Updater
from ..optimizers.own import OwnOptimizer
from ..settings import Settings
from .batch import Batch, Shard

_CONTROL_WAITS = 16  # iterations before the control has its full learning rate


def time_stepping(equation: Equation, traits: Traits, least: int, fine: int) -> dict[str, Any]:
    platen = traits.diffusion_separable
    steps = max(
        # Only a diffusion that depends on x leaves a sizeable error of first order in h.
        fine if traits.diffusion_varies and not platen and equation.dim <= SMALL else least,
        min(2 * traits.stiffness, 2 * least),  # for accuracy
        min(traits.stiffness / 1.5, 1024),  # for stability
    )
    return {
        "time_steps": math.ceil(steps - 0.01),
        "trapezoid": True,
        "midpoint": True,
        "second_order": platen,
        "corrector": traits.drift_varies or traits.steering_matters,
        "control_corrector": traits.steering_matters,
    }


class Method(abc.ABC):
    def __init__(
        self, equation: Equation, model: Model, config: Settings, world: World, own: OwnParts
    ) -> None:
        self.equation = equation
        self.model = model
        self.config = config
        self.world = world
        self.stepper = Stepper.of(equation, model, config.scheme)
        self.shard = Shard(equation, config, world)
        self.own = own
        self.network = value_network(model)
        self.optimizers = {"value": self.optimizer_of(self.network, config.learning_rate)}
        if equation.control_dim and not model.follows_gradient:
            control = model.policy
            self.optimizers["control"] = self.optimizer_of(control, config.learning_rate)
        # What the latest iteration shows beside its loss, as numbers on the device.
        self.figures: dict[str, Tensor] = {}
        # Everything with a state_dict() that a checkpoint must hold.
        self.parts: dict[str, Any] = dict(self.optimizers)

    def optimizer_of(self, module: nn.Module, rate: float, clipped: bool = True) -> Updater:
        if self.own.optimizer is None:
            return Optimizer(module, rate, self.config, self.world, clipped)
        return OwnOptimizer(module, rate, self.config, self.world, self.own.optimizer, clipped)

    @staticmethod
    @abc.abstractmethod
    def defaults(equation: Equation, traits: Traits) -> dict[str, Any]:
        """Its settings in the `fast` preset."""

    @staticmethod
    @abc.abstractmethod
    def memory(equation: Equation, config: Settings, paths: float, fused: bool) -> dict[str, float]:
        """The numbers that a rank with so many paths holds, by the settings that govern them.

        `fused` says that the encoder is one kernel, which holds no copy of the points.
        """

    @abc.abstractmethod
    def iterate(self, iteration: int, factor: float) -> Tensor:
        """Train on one batch at `factor` times the learning rates, and return the loss.

        It must not make the host wait for the device.
        """

    def replay(self, iteration: int) -> None:
        """Make the calls that an iteration made, without changing the weights."""
        self.iterate(iteration, 0.0)

    @staticmethod
    def has_diverged(loss: float, first_loss: float) -> bool:
        """Whether a finite loss already shows that training is running away."""
        return False

    def residual_unit(self) -> Tensor:
        """The size of a step's residual if the network were off by one unit of its output's
        scale."""
        unit = self.network.scale[0, 0] * self.shard.grid.lengths[0]
        if self.equation.finite_horizon:
            return unit / self.equation.horizon if self.config.scaling else unit
        return unit / (100 * self.config.step_size) if self.config.scaling else unit

    def steers_at(self, iteration: int, inner: int) -> bool:
        """Whether the control is updated along with this descent step of the iteration."""
        descent = iteration * self.config.descent_steps + inner
        return "control" in self.optimizers and descent % self.config.control_every == 0

    def readiness(self, iteration: int) -> float:
        """The share of its rate that the control has. If it moved before v̂ has a slope, it would
        follow the running cost alone."""
        wait = min(_CONTROL_WAITS, self.config.iterations / 4)
        return min(1.0, max(0.0, 2 * iteration / wait - 1))

    def trial_control(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The control network's output, and a copy within its bounds to differentiate in."""
        raw = self.model.policy(batch.t, batch.x)
        u = raw.detach().clamp(*self.equation.bounds) if self.model.bounded else raw.detach()
        if self.equation.kinked:  # A new network gives 0, whose two sides the rows take in turn.
            sides = torch.ones_like(u[:, :1])
            sides[1::2].neg_()
            u = off_kinks(u, self.equation.bounds, sides)
        return raw, u.requires_grad_()

    def step_control(self, raw: Tensor, grad: Tensor, factor: float) -> None:
        """Descend, given the gradient in the copy that `trial_control` made of `raw`."""
        grad = grad if self.equation.sense > 0 else -grad
        if self.model.bounded:  # Beyond a bound, only a push back inside counts.
            low, high = self.equation.bounds
            grad = grad * ~(((raw < low) & (grad > 0)) | ((raw > high) & (grad < 0)))
        self.optimizers["control"].accumulate(raw, grad)
        self.optimizers["control"].step(factor)

    def improve_control(self, x: Tensor, iteration: int, inner: int, factor: float) -> None:
        """Descend on the mean residual at the (steps, paths, d) points x, with the value fixed."""
        if not self.steers_at(iteration, inner):
            return
        key = self.shard.key(ops.Purpose.CONTROL, iteration, inner * self.shard.steps)
        batch = self.shard.batch(x, self.config.control_subset, key)
        raw, u = self.trial_control(batch)
        # v̂(t, x) and the forcing do not depend on u, so zeros stand in for them.
        zero = torch.zeros_like(batch.t)
        stepper = dataclasses.replace(
            self.stepper, trapezoid=False, corrector=False, feedback=False
        )
        # A terminal function in NumPy has no gradient, so v̂ stands in for it.
        final = self.equation.terminal.convert is None and batch.final
        with ops.fixed_weights():
            point = stepper.point(batch.t, batch.x, zero, u, zero)
            residual = (mean_residual if stepper.cubature else Stepper.step)(
                stepper, point, key, final
            )
        loss = residual.mean() / (self.residual_unit() * self.world.size)
        (grad,) = torch.autograd.grad(loss, u, materialize_grads=True)
        self.step_control(raw, grad, factor)
