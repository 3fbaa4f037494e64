"""The Euler–Maruyama step: the perturbation, written straight into a path buffer."""

from collections.abc import Sequence

from torch import Tensor

from ..errors import InputError
from .backend import current_backend
from .key import Key
from .perturb import reference_perturb, write_perturbation
from .registry import register

_op = register(
    "euler_step(Tensor(a!) plus, Tensor(b!)? minus, Tensor x, Tensor? drift, Tensor diffusion,"
    " float h, int[]? key, float jump, str backend) -> ()",
    write_perturbation,
    lambda *_: None,
)


def euler_step(
    x: Tensor,
    drift: Tensor | None,
    diffusion: Tensor,
    h: float,
    key: Key | None,
    out: Sequence[Tensor] | Tensor,
) -> None:
    """Write x + μh + σ√h ξ to out[0], and its mirror image to out[1] if there is one.

    Arguments are those of `perturb`, and out[0] may be x. It is not differentiable.
    """
    plus = out[0]
    minus = out[1] if len(out) == 2 else None
    if len(out) > 2 or not plus.is_contiguous() or not (minus is None or minus.is_contiguous()):
        raise InputError("euler_step: out must hold one or two contiguous (n, d) matrices")
    backend = current_backend(x)
    if backend != "reference":
        _op(plus, minus, x, drift, diffusion, h, *(key.pack() if key else (None, 0.0)), backend)
        return
    for index, end in enumerate(reference_perturb(x, drift, diffusion, h, key, len(out) == 2)):
        out[index].copy_(end)
