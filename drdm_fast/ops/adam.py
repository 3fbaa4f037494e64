"""Adam in one pass over the parameters."""

import torch
from torch import Tensor

from .backend import current_backend
from .native import launch
from .registry import register


def _operands(*vectors: Tensor, constants: Tensor) -> list[Tensor | None]:
    return [*(x[None] for x in vectors), *constants.view(-1, 1, 1).unbind()]


def _direction_kernel(grad: Tensor, mean: Tensor, square: Tensor, constants: Tensor) -> None:
    launch("adam_direction", _operands(grad, mean, square, constants=constants))


def _step_kernel(
    grad: Tensor, mean: Tensor, square: Tensor, constants: Tensor, weights: Tensor, factors: Tensor
) -> None:
    moments = _operands(grad, mean, square, constants=constants)
    launch("adam_step", moments + _operands(weights, constants=factors))


_MOMENTS = "Tensor(a!) grad, Tensor(b!) mean, Tensor(c!) square, Tensor constants"
_direction = register(f"adam_direction({_MOMENTS}) -> ()", _direction_kernel, lambda *_: None)
_step = register(
    f"adam_step({_MOMENTS}, Tensor(d!) weights, Tensor factors) -> ()",
    _step_kernel,
    lambda *_: None,
)


def adam_direction(grad: Tensor, mean: Tensor, square: Tensor, constants: Tensor) -> Tensor:
    """Update the running moments and overwrite `grad` with mean/(√square + ε).

    All are contiguous vectors. `constants` holds the new gradient's share of the mean, its share
    of the square, and ε. A share of 1 in the mean gives RMSProp.
    """
    if current_backend(grad) == "native":
        _direction(grad, mean, square, constants)
        return grad
    mean_share, square_share, epsilon = constants
    mean.lerp_(grad, mean_share)
    square.lerp_(grad.square_(), square_share)
    return torch.div(mean, torch.sqrt(square, out=grad).add_(epsilon), out=grad)


def adam_step(
    grad: Tensor, mean: Tensor, square: Tensor, constants: Tensor, weights: Tensor, factors: Tensor
) -> None:
    """With `factors` = (gain, rate): add rate × the direction for gain·grad, and clear `grad`.

    A rate of 0 leaves the weights alone even if the gradient is not finite.
    """
    if current_backend(grad) == "native":
        _step(grad, mean, square, constants, weights, factors)
        return
    direction = adam_direction(grad.mul_(factors[0]), mean, square, constants)
    weights.addcmul_(direction.nan_to_num_(0, 0, 0), factors[1])
    grad.zero_()
