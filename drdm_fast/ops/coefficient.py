"""Makes a fused op from the plain PyTorch version of a built-in problem's coefficient."""

import functools
import inspect
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .backend import current_backend
from .native import compute_dtype, launch
from .registry import register

Function = Callable[..., Tensor]


def coefficient(sums: int = 0, **rules: Function) -> Callable[[Function], Function]:
    """Pair the decorated reference with the native row op of the same name and operands.

    The result is (n, sums), or (n, d) when `sums` is 0. `rules[name](grad, *inputs)` is the
    gradient for that input, given where training needs it fast; any other, and any that is to be
    differentiated again, comes from the reference. Triton has no version of these ops and runs the
    reference.
    """

    def decorate(reference: Function) -> Function:
        name = reference.__name__
        parameters = list(inspect.signature(reference).parameters)

        def fake(x: Tensor, *_: Tensor) -> Tensor:
            if sums:
                return x.new_empty((x.shape[0], sums), dtype=compute_dtype(x))
            return x.new_empty(x.shape)

        def kernel(*inputs: Tensor) -> Tensor:
            if sums:
                return launch(name, [*inputs])
            out = fake(*inputs)
            launch(name, [*inputs, out])
            return out

        def backward(grad: Tensor, needs: Sequence[bool], *inputs: Tensor) -> list[Tensor | None]:
            again = torch.is_grad_enabled()
            needed = (key for key, need in zip(parameters, needs, strict=True) if need)
            if not again and all(key in rules for key in needed):
                return [
                    rules[key](grad, *inputs).sum_to_size(x.shape) if need else None
                    for key, need, x in zip(parameters, needs, inputs, strict=True)
                ]
            with torch.enable_grad():
                # Views give partial derivatives when one input feeds another.
                views = [x.view_as(x) for x in inputs]
                wanted = [x for x, need in zip(views, needs, strict=True) if need]
                out = reference(*views)
                # Handing autograd a gradient makes it import SymPy, which takes most of a second.
                out, given = (out, grad) if again else ((out * grad).sum(), None)
            grads = iter(
                torch.autograd.grad(out, wanted, given, create_graph=again, allow_unused=True)
            )
            return [next(grads) if need else None for need in needs]

        signature = ", ".join(f"Tensor {parameter}" for parameter in parameters)
        op = register(f"{name}({signature}) -> Tensor", kernel, fake, backward)

        @functools.wraps(reference)
        def call(*inputs: Tensor) -> Tensor:
            return (op if current_backend(inputs[0]) == "native" else reference)(*inputs)

        return call

    return decorate
