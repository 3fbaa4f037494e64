"""Functions with a kink, whose derivative on the kink is stated here.

PyTorch's own choice there differs between functions and between its releases. Yet the points that
matter most lie exactly on one: t = 0, an edge, a knot, a bound of a control. So whatever is
differentiated uses these, which all count a point on a limit as inside it.
"""

import torch
from torch import Tensor


def clip(
    x: Tensor, low: Tensor | float | None = None, high: Tensor | float | None = None
) -> Tensor:
    """`x.clamp(low, high)`, with a derivative of 1 on the limits."""
    clamped = x.clamp(low, high)  # type: ignore[arg-type]
    return torch.where(clamped == x, x, clamped) if torch.is_grad_enabled() else clamped


def positive_part(x: Tensor) -> Tensor:
    """max(x, 0), with a derivative of 0 at 0."""
    return x.masked_fill(x <= 0, 0) if torch.is_grad_enabled() else x.relu()


def magnitude(x: Tensor) -> Tensor:
    """|x|, with a derivative of 1 at 0."""
    return torch.where(x < 0, -x, x) if torch.is_grad_enabled() else x.abs()


def larger(first: Tensor, second: Tensor) -> Tensor:
    """The maximum, with the derivative of the first where they are equal."""
    return torch.where(first == second, first, first.maximum(second))


def with_derivatives(value: Tensor, of: Tensor) -> Tensor:
    """The numbers of `value`, with the derivatives of the finite tensor `of`."""
    return value.detach() + (of - of.detach())
