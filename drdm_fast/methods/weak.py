"""The paper's minimax loop: Algorithm 1, and Algorithm 2 for a control problem."""

from torch import Tensor

from .. import ops
from ..config import Config
from ..distributed import World
from ..networks.adversary import Adversary
from ..networks.model import Model
from ..paths.batch import Batch
from ..problems.equation import Equation
from .optimizer import Optimizer
from .pooled import PooledMethod


class Weak(PooledMethod):
    """J descent steps on L(A₁)·L(A₂) for the value, then K ascent steps for the test network."""

    def __init__(self, equation: Equation, model: Model, config: Config, world: World) -> None:
        super().__init__(equation, model, config, world)
        self.adversary = Adversary(model.value_network.encoder, equation.horizon, config)
        self.optimizers["test"] = Optimizer(
            self.adversary, config.test_learning_rate, config, world
        )
        self.parts |= {"test": self.optimizers["test"], "adversary": self.adversary}

    @staticmethod
    def memory(equation: Equation, config: Config, paths: float) -> dict[str, float]:
        sizes = PooledMethod.batch_memory(equation, config, paths, 2 + config.antithetic)
        return sizes | {"test_functions": 8 * config.test_functions * equation.dim}

    def loss(self, batch: Batch, residual: Tensor, phases: Tensor | None = None) -> Tensor:
        """An unbiased estimate of |L|², since the two halves share no path."""
        half = len(residual) * self.world.size / 2
        sums = self.adversary(batch.t, batch.x, residual / (self.residual_unit() * half), phases)
        first, second = self.world.sum(sums)  # over all ranks, before the product
        return (first * second).mean()

    def iterate(self, iteration: int, factor: float) -> Tensor:
        paths, batch, forcing = self.draw(iteration)
        key = self.shard.key(ops.Purpose.RESIDUAL, iteration)
        descents, ascents = self.config.descent_steps, self.config.ascent_steps
        phases = self.adversary.phases(batch.x)
        for inner in range(descents):
            # The last descent's backward pass also yields the first ascent's gradient.
            self.adversary.requires_grad_(ascents > 0 and inner == descents - 1)
            point = self.stepper.point(batch.t, batch.x, forcing=forcing)
            residual = self.stepper.step(point, key, batch.final)
            loss = self.loss(batch, residual, phases)
            loss.backward()
            self.optimizers["value"].step(factor)
            self.improve_control(paths, iteration, inner, factor)
        for inner in range(ascents):
            if inner:
                self.loss(batch, residual.detach()).backward()
            self.optimizers["test"].step(factor, ascend=True)
        return loss.detach()
