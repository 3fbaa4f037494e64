"""The Euler–Maruyama step: the perturbation, written straight into a path buffer."""

from torch import Tensor

from ..errors import InputError
from .backend import current_backend
from .key import Key
from .perturb import reference_perturb, write_perturbation
from .registry import register

_op = register(
    "euler_step(Tensor(a!) out, Tensor x, Tensor? drift, Tensor diffusion, float h, int[]? key,"
    " float jump, str backend) -> ()",
    write_perturbation,
    lambda *_: None,
)


def euler_step(
    x: Tensor, drift: Tensor | None, diffusion: Tensor, h: float, key: Key | None, out: Tensor
) -> Tensor:
    """Write x + μh + σ√h ξ to out[0], and its mirror image to out[1] if there is one.

    Arguments are those of `perturb`, and out[0] may be x. It is not differentiable.
    """
    if out.shape[0] > 2 or not out.is_contiguous():
        raise InputError("euler_step: out must be contiguous, of shape (1, n, d) or (2, n, d)")
    backend = current_backend(x.device)
    if backend == "reference":
        return out.copy_(reference_perturb(x, drift, diffusion, h, key, out.shape[0] == 2))
    _op(out, x, drift, diffusion, h, *(key.pack() if key else (None, 0.0)), backend)
    return out
