"""The networks and the optimiser that a user may give in place of the built-in ones."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from ..config import Config, given, same_setting
from ..errors import InputError

MakeOptimizer = Callable[..., torch.optim.Optimizer]
OWN_OPTIMIZER = "custom"  # what the `optimizer` setting holds in its place


@dataclass(frozen=True)
class OwnParts:
    """The arguments of `solve` by these names. Copies of the networks are trained.

    Attributes:
        slowing: the factor by which later stages have lowered the learning rate so far.
    """

    network: nn.Module | None = None
    control_network: nn.Module | None = None
    test_network: nn.Module | None = None
    optimizer: MakeOptimizer | None = None
    slowing: float = 1.0

    def __post_init__(self) -> None:
        for name, module in self.modules.items():
            if not isinstance(module, nn.Module):
                raise InputError(f"{name} must be a torch.nn.Module, not {type(module).__name__}")

    @property
    def modules(self) -> dict[str, nn.Module]:
        """The networks that were given."""
        names = "network", "control_network", "test_network"
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def settled(self, config: Config) -> Config:
        """The settings, with those that these parts need."""
        needs: dict[str, dict[str, Any]] = {
            "control_network": {"fitted_control": False, "slope_feedback": False},
            "test_network": {"method": "minimax"},
            "optimizer": {"optimizer": OWN_OPTIMIZER},
        }
        settings = given(config)
        for part in (name for name in needs if getattr(self, name) is not None):
            if settings.get("method") == "sweep":
                raise InputError(f"{part} is for a network, and method 'sweep' has none")
            for name, needed in (needs[part] | {"sweep_first": False}).items():
                if settings.get(name, "auto") == "auto" or name == "optimizer":
                    settings[name] = needed
                elif not same_setting(name, settings[name], needed):
                    raise InputError(f"{part} needs {name} = {needed!r}, not {settings[name]!r}")
        return Config(**settings)
