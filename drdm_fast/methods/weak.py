"""The paper's minimax loop: Algorithm 1, and Algorithm 2 for a control problem."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..config import Config
from ..distributed import World
from ..networks.adversary import Adversary
from ..networks.model import Model
from ..paths.batch import Batch
from ..problems.equation import Equation
from ..problems.traits import Traits
from .optimizer import Optimizer
from .pooled import PooledMethod

_LEAST_WEIGHT = 1e-6  # of a point's residual in the loss, as a share of the largest


class Tests(NamedTuple):
    """The test functions at a batch's points, for as long as their weights stay as they are."""

    t: Tensor
    y: Tensor  # the test network's inputs
    phases: Tensor
    root: Tensor | None  # the Cholesky factor of their Gram matrix, if they are whitened


class Weak(PooledMethod):
    """J descent steps on L(A₁)·L(A₂) for the value, then K ascent steps for the test network.

    L(A) is the mean of ρ·R over the half-batch A. Whitening makes the loss L(A₁)ᵀG⁻¹L(A₂), for the
    Gram matrix G of ρ: the squared size of the part of R that the test functions can express.
    """

    def __init__(self, equation: Equation, model: Model, config: Config, world: World) -> None:
        super().__init__(equation, model, config, world)
        self.adversary = Adversary(model.value_network.encoder, model.blueprint, config)
        self.optimizers["test"] = Optimizer(
            self.adversary, config.test_learning_rate, config, world, clipped=False
        )
        self.parts |= {"test": self.optimizers["test"], "adversary": self.adversary}
        # A terminal function in NumPy has no gradient in x, and so none in u.
        self.one_pass = (
            config.control_subset == config.time_subset and equation.terminal.convert is None
        )

    @staticmethod
    def defaults(equation: Equation, traits: Traits) -> dict[str, Any]:
        return PooledMethod.defaults(equation, traits)

    @staticmethod
    def memory(equation: Equation, config: Config, paths: float) -> dict[str, float]:
        sizes = PooledMethod.batch_memory(equation, config, paths, 2 + config.antithetic)
        return sizes | {"test_functions": 8 * config.test_functions * equation.dim}

    @torch.no_grad()
    def tests(self, batch: Batch) -> Tests:
        adversary, ridge, root = self.adversary, self.config.whitening, None
        y = self.model.value_network.encoder(batch.x) if adversary.encoded else batch.x
        if ridge:
            gram = self.world.sum(adversary.gram(batch.t, y)) / (len(y) * self.world.size)
            gram.diagonal().add_(ridge)
            root = torch.linalg.cholesky_ex(gram).L
        return Tests(batch.t, y, adversary.phases(y), root)

    def loss(self, tests: Tests, residual: Tensor) -> Tensor:
        """An unbiased estimate of |L|², since the two halves share no noise."""
        half = len(residual) * self.world.size / 2
        scaled = residual / (self.residual_unit() * half)
        # The sum over ranks comes before the product.
        sums = self.world.sum(self.adversary(tests.t, tests.y, scaled, tests.phases))
        if tests.root is not None:
            sums = torch.linalg.solve_triangular(tests.root.T, sums, upper=True, left=False)
        return (sums[0] * sums[1]).mean()

    def _residual(
        self, batch: Batch, forcing: Tensor | None, key: ops.Key, u: Tensor | None = None
    ) -> Tensor:
        point = self.stepper.point(batch.t, batch.x, u=u, forcing=forcing)
        return self.stepper.step(point, key, batch.final)

    def iterate(self, iteration: int, factor: float) -> Tensor:
        (paths, batch, forcing), config = self.draw(iteration), self.config
        descents, fresh = config.descent_steps, config.fresh_ascent
        count = descents + max(0, config.ascent_steps - (not fresh))
        tests = self.tests(batch)
        for inner in range(descents):
            # The last descent's backward pass can also yield the first ascent's gradient.
            lends = config.ascent_steps > 0 and inner == descents - 1 and not fresh
            self.adversary.requires_grad_(lends)
            key = self.residual_key(iteration, inner, count)
            if self.one_pass and self.steers_at(iteration, inner):
                loss = self._descend_with_control(batch, forcing, tests, key, factor)
                continue
            loss = self.loss(tests, self._residual(batch, forcing, key))
            loss.backward()
            self.optimizers["value"].step(factor)
            self.improve_control(paths, iteration, inner, factor)
        self.adversary.requires_grad_(True)
        for inner in range(config.ascent_steps):
            if inner or fresh:
                key = self.residual_key(iteration, count - config.ascent_steps + inner, count)
                with torch.no_grad():
                    residual = self._residual(batch, forcing, key)
                self.loss(self.tests(batch) if inner else tests, residual).backward()
            self.optimizers["test"].step(factor, ascend=True)
        return loss.detach()

    def _descend_with_control(
        self, batch: Batch, forcing: Tensor | None, tests: Tests, key: ops.Key, factor: float
    ) -> Tensor:
        """One backward pass for the value's loss and for the control's, the mean residual.

        A point's residual depends on its own control alone. So the value's pass gives each ∂r/∂u
        times that point's weight in the loss, which can be divided out if it is kept off zero.
        """
        raw, u = self.trial_control(batch)
        residual = self._residual(batch, forcing, key, u)
        held = residual.detach().requires_grad_()
        loss = self.loss(tests, held)
        loss.backward()
        assert held.grad is not None
        least = (_LEAST_WEIGHT * held.grad.abs().max()).clamp(min=1e-20)
        weights = torch.where(held.grad.abs() < least, least, held.grad)
        residual.backward(weights)
        self.optimizers["value"].step(factor)
        unit = self.residual_unit() * (len(u) * self.world.size)
        self.step_control(
            raw, torch.zeros_like(u) if u.grad is None else u.grad.div_(weights * unit), factor
        )
        return loss
