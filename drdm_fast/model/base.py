"""What a solver's value and control must provide, whatever form they have."""

import inspect
from typing import Any

import torch
from torch import Tensor, nn

from .autograd import with_gradient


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


class Approximation(nn.Module):
    """v̂: its `forward` takes (n, 1) times and (n, d) points to (n, components) values.

    Attributes:
        scale: (1, 1), the size of v̂'s variation, in the run's type.
        good_curvature: its second derivatives in x give ∂t v better than its change in t does.
        width: the numbers that one point takes up while it is evaluated, beside its coordinates.
    """

    scale: Tensor
    width = 64
    good_curvature = True

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("scale", torch.ones(1, 1))

    def unit(self, t: Tensor) -> Tensor:
        """The size of v̂'s variation at the times t."""
        return self.scale

    def value_and_gradient(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        return with_gradient(self, t, x)

    def kinks_in_time(self) -> list[float]:
        """Times at which v̂ changes fast or has a kink. Paths that check it step on them."""
        return []

    def corners(self, t: Tensor, progress: Tensor) -> tuple[Tensor, Tensor] | None:
        """If it holds in a whole box, and not just near its paths: that box's (n, d) corners at the
        times t, which are the shares `progress` of the horizon."""
        return None

    def extent(self) -> tuple[Tensor, Tensor] | None:
        """The (1, d) centre and spread of the points that it was scaled to, if it knows them."""
        return None


class Policy(nn.Module):
    """û before it is clipped to its (2, m) `bounds`.

    Attributes:
        follows_gradient: it is `control(t, x, v̂, ∇v̂)`, and not `forward(t, x)`.
        fitted: it was fitted to the best control at an instant, and not at steps of a given length.
    """

    bounds: Tensor
    follows_gradient = False
    fitted = False

    def control(self, t: Tensor, x: Tensor, value: Tensor, gradient: Tensor) -> Tensor:
        """(n, m). Only a `fitted` policy reads the value."""
        raise NotImplementedError
