"""Gradients in x by autograd, for whatever has no faster way."""

from collections.abc import Callable

import torch
from torch import Tensor

from .. import ops

Field = Callable[[Tensor, Tensor], Tensor]


def with_gradient(function: Field, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """A network's value and its gradient in x.

    Where gradients are on, both can be differentiated, which only plain PyTorch allows.
    """
    again = torch.is_grad_enabled()
    with torch.enable_grad(), ops.use_backend("reference") if again else ops.fixed_weights():
        x = x if x.requires_grad else x.detach().requires_grad_()
        value = function(t, x)
        (gradient,) = torch.autograd.grad(value.sum(), x, create_graph=again)
    return value if again else value.detach(), gradient
