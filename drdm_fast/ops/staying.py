"""Roughly the chance that a path has not met an edge, within each of a few durations."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .backend import current_backend
from .native import launch
from .registry import register

DURATIONS = 1 / 16, 1 / 4, 1 / 2, 1, 3  # as in csrc/ops/staying.h


def staying(gaps: Tensor) -> Tensor:
    """(n, 5), from the (n, faces) gaps in units of √(2σ²)."""
    return torch.stack([(gaps * duration**-0.5).erf().prod(1) for duration in DURATIONS], 1)


def reference_box_staying(x: Tensor, faces: Tensor, pace: Tensor, nearer: bool) -> Tensor:
    low = (x - faces[0]) * faces[2]
    high = (faces[1] - x) * faces[3]
    if not nearer:
        return staying(torch.cat([low, high], 1) * pace)
    # Midway, neither face gives a slope.
    return staying(torch.where(low == high, (low + high) / 2, low.minimum(high)) * pace)


def _sums_kernel(along: Tensor, x: Tensor, faces: Tensor, pace: Tensor, nearer: bool) -> Tensor:
    return launch("staying_slopes", [x, faces, pace, along, *[None] * (1 + len(DURATIONS))], nearer)


def _slopes_kernel(weights: Tensor, x: Tensor, faces: Tensor, pace: Tensor, nearer: bool) -> Tensor:
    out = x.new_empty(x.shape)
    launch("staying_slopes", [x, faces, pace, None, out, *weights.split(1, 1)], nearer)
    return out


def _logs_kernel(x: Tensor, faces: Tensor, pace: Tensor, nearer: bool) -> Tensor:
    return launch("log_staying", [x, faces, pace], nearer)


def _backward(grad: Tensor, needs: Sequence[bool], x: Tensor, *rest: object) -> list[Tensor]:
    return [_slopes(grad[:, :-1], x.detach(), *rest)]


_ARGUMENTS = "Tensor x, Tensor faces, Tensor pace, bool nearer"
_sums = register(
    f"staying_sums(Tensor along, {_ARGUMENTS}) -> Tensor",
    _sums_kernel,
    lambda along, *_: along.new_empty((along.shape[0], len(DURATIONS))),
)
_slopes = register(
    f"staying_slopes(Tensor weights, {_ARGUMENTS}) -> Tensor",
    _slopes_kernel,
    lambda weights, x, *_: x.new_empty(x.shape),
    lambda grad, needs, weights, *rest: [_sums(grad, *rest)],
)
_logs = register(
    f"log_staying({_ARGUMENTS}) -> Tensor",
    _logs_kernel,
    lambda x, *_: x.new_empty((x.shape[0], len(DURATIONS) + 1)),
    _backward,
)


def box_staying(x: Tensor, faces: Tensor, pace: Tensor, nearer: bool) -> Tensor:
    """`staying` in a box. Its gradient in x can be differentiated in whatever follows it, but in x
    again only on the reference back end.

    Args:
        x: (n, d).
        faces: (4, d), the finite low and high corners, and then what scales the gaps to each.
        pace: (n or 1, 1), which scales all the gaps of a row.
        nearer: of two opposite faces, only the nearer counts.
    """
    if current_backend(x) != "native" or pace.requires_grad:
        return reference_box_staying(x, faces, pace, nearer)
    logs, negative = _logs(x, faces, pace, nearer).split(len(DURATIONS), 1)
    return logs.exp() * (1 - 2 * (negative.detach() % 2))
