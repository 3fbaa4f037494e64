"""A user's torch.optim optimiser, under the run's schedule, clipping and checkpoints."""

import functools
import inspect
import io

import torch
from torch import Tensor, nn

from ....distributed import World
from ...own import MakeOptimizer
from ..settings import Settings
from .built_in import Updater


def _leaves_the_rate_open(make: MakeOptimizer) -> bool:
    """True for a class such as torch.optim.Adam, and False once a function has chosen its `lr`."""
    chosen = isinstance(make, functools.partial) and "lr" in make.keywords
    return "lr" in inspect.signature(make).parameters and not chosen


class OwnOptimizer(Updater):
    def __init__(
        self,
        module: nn.Module,
        rate: float,
        config: Settings,
        world: World,
        make: MakeOptimizer,
        clipped: bool = True,
    ) -> None:
        super().__init__(module, rate, config, world, clipped)
        if _leaves_the_rate_open(make):
            self.optimizer = make(self.parameters, lr=rate)
            slowing = 1.0
        else:
            self.optimizer = make(self.parameters)
            slowing = config.slowing
        self.rates = [slowing * float(group["lr"]) for group in self.optimizer.param_groups]
        self.rate = self.rates[0]
        self._sign = 1

    def _set_rate(self, factor: float, ascend: bool) -> None:
        self._sign = -1 if ascend else 1
        for group, rate in zip(self.optimizer.param_groups, self.rates, strict=True):
            group["lr"] = rate * factor

    def _update(self, gain: Tensor) -> None:
        self.grad.mul_(self._sign * gain).masked_fill_(~self.healthy, 0)
        self.optimizer.step()
        self.grad.zero_()
        for parameter, grad in zip(self.parameters, self.grads, strict=True):
            parameter.grad = grad  # An optimiser may have dropped or replaced it.

    def state_dict(self) -> dict[str, Tensor]:
        """The optimiser's own state may be nested in any way, so it goes as bytes."""
        written = io.BytesIO()
        torch.save(self.optimizer.state_dict(), written)
        return super().state_dict() | {
            "own": torch.frombuffer(written.getbuffer(), dtype=torch.uint8)
        }

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        super().load_state_dict(state)
        written = io.BytesIO(state["own"].numpy().tobytes())
        self.optimizer.load_state_dict(torch.load(written, "cpu", weights_only=True))
