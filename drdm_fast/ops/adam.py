"""Adam's moments and direction in one pass over the parameters."""

import torch
from torch import Tensor

from .backend import current_backend
from .native import launch
from .registry import register


def _kernel(grad: Tensor, mean: Tensor, square: Tensor, constants: Tensor) -> None:
    launch("adam_direction", [grad[None], mean[None], square[None], *constants.view(3, 1, 1)])


_op = register(
    "adam_direction(Tensor(a!) grad, Tensor(b!) mean, Tensor(c!) square, Tensor constants) -> ()",
    _kernel,
    lambda *_: None,
)


def adam_direction(grad: Tensor, mean: Tensor, square: Tensor, constants: Tensor) -> Tensor:
    """Update the running moments and overwrite `grad` with mean/(√square + ε).

    All are contiguous vectors. `constants` holds the new gradient's share of the mean, its share
    of the square, and ε. A share of 1 in the mean gives RMSProp.
    """
    if current_backend(grad.device) == "native":
        _op(grad, mean, square, constants)
        return grad
    mean_share, square_share, epsilon = constants
    mean.lerp_(grad, mean_share)
    square.lerp_(grad.square_(), square_share)
    return torch.div(mean, torch.sqrt(square, out=grad).add_(epsilon), out=grad)
