"""Domains of elliptic problems."""

from dataclasses import dataclass
from typing import Any

from .validation import constant, interval, require_positive


@dataclass(frozen=True)
class Ball:
    """The points with |x| ≤ radius."""

    radius: float = 1.0

    def __post_init__(self) -> None:
        require_positive("Ball's radius", self.radius)


@dataclass(frozen=True, eq=False)
class Box:
    """The points with low ≤ x ≤ high. Each corner is a number or a (d,) vector."""

    low: Any
    high: Any

    def __post_init__(self) -> None:
        size = max(constant("Box's corners", x).numel() for x in (self.low, self.high))
        interval("Box's corners", self.low, self.high, size)
