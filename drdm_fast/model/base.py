"""What a backward sweep leaves in a model, in the value network's place."""

import inspect
from typing import Any, ClassVar

import torch
from torch import Tensor, nn


class Stored(nn.Module):
    """A module whose buffers take their shapes and types from the state that is loaded into it.

    Each attribute that its class annotates as a Tensor begins as an empty buffer.
    """

    def __init__(self) -> None:
        super().__init__()
        kinds = inspect.get_annotations(type(self))
        self.hold(**{name: torch.zeros(0) for name, kind in kinds.items() if kind is Tensor})

    def hold(self, **tensors: Tensor) -> None:
        for name, tensor in tensors.items():
            self.register_buffer(name, tensor)

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        for name, buffer in list(self.named_buffers(recurse=False, remove_duplicate=False)):
            if prefix + name in state:
                self.hold(**{name: torch.empty_like(state[prefix + name], device=buffer.device)})
        super()._load_from_state_dict(state, prefix, *rest)


class Swept(Stored):
    """v̂ as a function of (n, 1) times and (n, d) points.

    Attributes:
        scale: (1, 1), the size of v̂'s variation, in the run's type.
        marks: times at which v̂ changes fast or has a kink. Paths that check it step on them.
    """

    name: ClassVar[str]
    scale: Tensor
    marks: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.hold(scale=torch.ones(1, 1), marks=torch.zeros(0))

    def unit(self, t: Tensor) -> Tensor:
        return self.scale

    def value_and_slope(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError
