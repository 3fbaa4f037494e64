"""Platen's step. It is of weak order 2 if each entry of a diagonal σ reads its own coordinate."""

import torch
from torch import Tensor

from .backend import current_backend
from .native import launch
from .registry import register


def reference_platen(
    x: Tensor,
    drift: Tensor | None,
    diffusions: tuple[Tensor, Tensor, Tensor],
    xi: Tensor,
    h: Tensor | float,
    antithetic: bool,
) -> Tensor:
    sigma, up, down = diffusions
    quarter = h**0.5 / 4
    move = (up - down) * quarter * (xi.square() - 1)
    mean = x + (move if drift is None else move + drift * h)
    shock = (torch.add(up, sigma, alpha=2) + down) * quarter * xi
    return torch.stack([mean + shock, mean - shock]) if antithetic else (mean + shock)[None]


def _kernel(plus: Tensor, minus: Tensor | None, h: float, *inputs: Tensor | None) -> None:
    launch("platen_step", [*inputs, plus, minus], h)


_op = register(
    "platen_step(Tensor(a!) plus, Tensor(b!)? minus, float h, Tensor x, Tensor? drift,"
    " Tensor diffusion, Tensor up, Tensor down, Tensor xi) -> ()",
    _kernel,
    lambda *_: None,
)


def platen_step(
    x: Tensor,
    drift: Tensor | None,
    diffusions: tuple[Tensor, Tensor, Tensor],
    xi: Tensor,
    h: Tensor | float,
    antithetic: bool,
    out: Tensor | None = None,
) -> Tensor:
    """The (1, n, d) ends of the step, or (2, n, d) for ±ξ. They are put in `out` if it is given.

    `diffusions` are σ's diagonal at x, and at x + μh + σ√h and x + μh − σ√h.
    """
    inputs = x, drift, *diffusions, xi
    followed = torch.is_grad_enabled() and any(y is not None and y.requires_grad for y in inputs)
    if followed or isinstance(h, Tensor) or current_backend(x) != "native":
        ends = reference_platen(x, drift, diffusions, xi, h, antithetic)
        return ends if out is None else out.copy_(ends)
    out = x.new_empty(1 + antithetic, *x.shape) if out is None else out
    _op(out[0], out[1] if antithetic else None, h, *inputs)
    return out
