"""The minimax loop for the general network, whose adversary tests the residual's gradient too."""

import torch
from torch import Tensor

from ....distributed import World
from ....model.model import Model
from ....problems.equation import Equation
from ...own import OwnParts
from ..architecture.adversary import Adversary
from ..architecture.wide import Targets
from ..settings import Settings
from .sobolev import Sobolev


class SobolevMinimax(Sobolev):
    """A path's residuals are one number, and their derivatives in x are d more. All of them must be
    orthogonal to every test function. Each descent's backward pass also gives an ascent."""

    def __init__(
        self, equation: Equation, model: Model, config: Settings, world: World, own: OwnParts
    ) -> None:
        super().__init__(equation, model, config, world, own)
        self.adversary = Adversary(self.network.encoder, model.blueprint, config)
        rate = config.test_learning_rate
        self.optimizers["test"] = self.optimizer_of(self.adversary, rate, clipped=False)
        self.parts |= {"test": self.optimizers["test"], "adversary": self.adversary}

    def _objective(self, t: Tensor, x: Tensor, residuals: Tensor) -> Tensor:
        """The squared size of the part of the (n, 1 + d) residuals that the test functions express.

        The paths' part of a residual is held fixed, so its noise biases no gradient, and a product
        of half-batches is not needed.
        """
        rho = self.adversary.tests(t, x) / (len(x) * self.world.size) ** 0.5
        moments = self.world.sum(rho.T @ residuals)
        if self.config.whitening:
            gram = self.world.sum(rho.detach().T @ rho.detach())
            gram.diagonal().add_(self.config.whitening)
            root = torch.linalg.cholesky_ex(gram).L
            moments = torch.linalg.solve_triangular(root, moments, upper=False)
        return moments.square().sum()

    def _update(self, targets: Targets, factor: float) -> None:
        value, gradient = self.network.jet(targets.t, targets.x)
        miss = (targets.gradients - gradient) / self.network.encoder.inverse_scale
        columns = (
            targets.value_weights.sqrt() * (targets.values - value),
            targets.gradient_weights.sqrt() * miss,
        )
        objective = self._objective(targets.t, targets.x, torch.cat(columns, 1))
        objective.backward()
        self.optimizers["value"].step(factor)
        self.optimizers["test"].step(factor, ascend=True)
        self.figures = {
            "adversary_objective": objective.detach(),
            "value_gradient_norm": self.optimizers["value"].latest_norm,
            "adversary_gradient_norm": self.optimizers["test"].latest_norm,
        }
