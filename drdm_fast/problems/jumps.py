"""Jumps at random times, which add rate·E[v(move(t, x, z)) − v(x)] to the operator."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError
from .callbacks import Binder, Callback
from .conditions import Edge, Passage
from .results import state_shapes
from .validation import require_callable, require_count, require_function_or_number


@dataclass(frozen=True, eq=False)
class Jumps:
    """Jumps of the state at random times. The drift is taken as given, with no compensation.

    Args:
        rate: the mean number of jumps in unit time. It is a number, or fn(t, x) of shape (n,).
        move: move(t, x, z) gives the (n, d) points after a jump.
        noise_dim: the columns of z, which is standard normal.
    """

    rate: Any
    move: Callable[..., Tensor]
    noise_dim: int = 1

    def __post_init__(self) -> None:
        require_function_or_number("Jumps' rate", self.rate, optional=False, least=0)
        require_callable("Jumps' move", self.move)
        require_count("Jumps' noise_dim", self.noise_dim)


class JumpProcess:
    """`Jumps` on a device."""

    def __init__(self, jumps: Jumps, edge: Edge | None, binder: Binder) -> None:
        self.noise_dim = int(jumps.noise_dim)
        self.edge = edge
        rate = jumps.rate
        self._rate = binder.bind("Jumps' rate", rate, "tx") if callable(rate) else float(rate)
        self.move = binder.bind(
            "Jumps' move", jumps.move, "txz", state_shapes(binder.like.shape[1])
        )

    @property
    def rate_reads_point(self) -> bool:
        return isinstance(self._rate, Callback) and "x" not in self._rate.unread

    @property
    def reads_time(self) -> bool:
        parts = (part for part in (self._rate, self.move) if isinstance(part, Callback))
        return any("t" not in part.unread for part in parts)

    def rate(self, t: Tensor, x: Tensor) -> Tensor:
        if not isinstance(self._rate, Callback):
            return torch.full_like(t, self._rate)
        rate = self._rate(t, x)
        for wrong in rate[rate < 0][:1].tolist():
            raise InputError(
                f"Jumps' rate must not be negative, but is {wrong:.4g}. Steps reach further than"
                " the process may, so clamp it at 0"
            )
        return rate

    def jump(self, t: Tensor, x: Tensor, z: Tensor) -> Passage:
        """One jump from each point, with what the edge does to it."""
        y = self.move(t, x, z)
        return (
            Passage(y, torch.ones_like(t), 0 * t)
            if self.edge is None
            else self.edge.overshoot(t, y)
        )
