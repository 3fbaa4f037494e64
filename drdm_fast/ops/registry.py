"""Registration with torch.library, as torch.ops.drdm.<name>."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_library = torch.library.Library("drdm", "DEF")


def register(
    schema: str,
    kernel: Callable[..., Any],
    fake: Callable[..., Any],
    backward: Callable[..., Any] | None = None,
) -> Callable[..., Any]:
    """Define an op whose first argument is a tensor, and return a function that calls it.

    `backward(grad, needs, *inputs)` returns the gradients of the leading inputs; `needs[i]` says
    whether input i wants one.
    """
    name = schema.partition("(")[0]
    _library.define(schema)
    _library.impl(name, kernel, "CompositeExplicitAutograd")
    torch.library.register_fake(f"drdm::{name}", fake, lib=_library)

    def save(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.save_for_backward(*(x if isinstance(x, Tensor) else None for x in inputs))
        ctx.constants = [None if isinstance(x, Tensor) else x for x in inputs]

    def rule(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        assert backward is not None
        pairs = zip(ctx.saved_tensors, ctx.constants, strict=True)
        inputs = [constant if x is None else x for x, constant in pairs]
        grads = backward(grad, ctx.needs_input_grad, *inputs)
        return (*grads, *[None] * (len(inputs) - len(grads)))

    class Direct(torch.autograd.Function):
        @staticmethod
        def forward(ctx: Any, *inputs: Any) -> Any:
            save(ctx, inputs, None)
            return kernel(*inputs)

        backward = staticmethod(rule)

    if backward is not None:
        torch.library.register_autograd(f"drdm::{name}", rule, setup_context=save, lib=_library)
    op = getattr(torch.ops.drdm, name).default

    def call(first: Tensor, *rest: Any) -> Any:
        # A walk makes thousands of small calls, where the dispatcher costs more than the kernel.
        if type(first) is not Tensor or first.is_meta or torch.compiler.is_compiling():
            return op(first, *rest)
        if not torch.is_grad_enabled():
            return kernel(first, *rest)
        return (op if backward is None else Direct.apply)(first, *rest)

    return call
