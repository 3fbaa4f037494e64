"""What the built-in problems share: the paper's curves, and constants that follow x."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

Curve = Callable[[Tensor], Tensor]


class Constant:
    """A (1, k) float64 constant, copied once to each device and type that asks for it."""

    def __init__(self, value: Tensor | float) -> None:
        self._value = torch.as_tensor(value, dtype=torch.float64, device="cpu").reshape(1, -1)
        self._copies: dict[tuple[torch.device, torch.dtype], Tensor] = {}

    def like(self, x: Tensor) -> Tensor:
        if (x.device, x.dtype) not in self._copies:
            with torch.inference_mode(False):
                self._copies[x.device, x.dtype] = self._value.to(x.device, x.dtype)
        return self._copies[x.device, x.dtype]


def coordinates(dim: int) -> Tensor:
    return torch.arange(1, dim + 1, dtype=torch.float64, device="cpu")


def time_column(t: Tensor | float, x: Tensor) -> Tensor:
    """t as (n, 1), so that an exact solution can also be called by hand with a number."""
    if isinstance(t, int | float):  # Copying it to a GPU would make the host wait.
        return x.new_full((1, 1), t).expand(len(x), 1)
    return torch.as_tensor(t, dtype=x.dtype, device=x.device).reshape(-1, 1).expand(len(x), 1)


def diagonal_curve(dim: int) -> Curve:
    """S₂: s·1."""
    return lambda s: s[:, None].repeat(1, dim)


def winding_curve(dim: int) -> Curve:
    """S₃: lᵢ(s) = s·sgn(sin i) + cos(i + πs)."""
    i = coordinates(dim)
    basis = Constant(torch.cat([i.sin().sign(), i.cos(), -i.sin()]))

    def curve(s: Tensor) -> Tensor:
        weights = torch.stack([s, torch.cos(math.pi * s), torch.sin(math.pi * s)], 1)
        return weights @ basis.like(s).view(3, dim)

    return curve


def both_curves(dim: int) -> dict[str, Curve]:
    return {"S2": diagonal_curve(dim), "S3": winding_curve(dim)}


def start_on(curves: dict[str, Curve], span: float) -> Callable[[int, torch.Generator], Tensor]:
    """Stratified starts on the curves for |s| ≤ span, in random order."""

    def start(n: int, generator: torch.Generator) -> Tensor:
        each = -(-n // len(curves))
        strata = torch.arange(each) + torch.rand(len(curves), each, generator=generator)
        parameters = (2 * strata / each - 1) * span
        points = torch.cat([curve(s) for curve, s in zip(curves.values(), parameters, strict=True)])
        return points[torch.randperm(len(points), generator=generator)[:n]]

    return start
