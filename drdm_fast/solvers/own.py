"""The networks and the optimiser that a user may give in place of the built-in ones."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import nn

from ..config import Config
from ..errors import InputError

MakeOptimizer = Callable[..., torch.optim.Optimizer]
OWN_OPTIMIZER = "custom"  # what the `optimizer` setting holds in its place


@dataclass(frozen=True)
class OwnParts:
    """The arguments of `solve` by these names. Copies of the networks are trained."""

    network: nn.Module | None = None
    control_network: nn.Module | None = None
    test_network: nn.Module | None = None
    optimizer: MakeOptimizer | None = None

    def __post_init__(self) -> None:
        for name, module in self.modules.items():
            if not isinstance(module, nn.Module):
                raise InputError(f"{name} must be a torch.nn.Module, not {type(module).__name__}")

    @property
    def modules(self) -> dict[str, nn.Module]:
        """The networks that were given."""
        names = "network", "control_network", "test_network"
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    @property
    def names(self) -> list[str]:
        """Of all that were given."""
        return [*self.modules] + ["optimizer"] * (self.optimizer is not None)

    def settle(self, config: Config) -> Config:
        """The settings, with those that these parts imply."""
        if self.optimizer is not None:
            config = replace(config, optimizer=OWN_OPTIMIZER)
        if self.test_network is None or config.method in ("minimax", "weak"):
            return config
        if config.method not in (None, "auto", "network"):
            raise InputError(f"test_network needs method = 'minimax', not {config.method!r}")
        return replace(config, method="minimax")
