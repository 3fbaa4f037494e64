"""The derivatives of a march's results in whatever its equation was made from.

The march is made once, and its values are kept. Then each step is made again under autograd, from
t = 0 on, so that the memory holds the graph of one step only.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ...problems.equation import Equation
from ..sweep.backward import Slice, Terminal, at_end, backward
from ..sweep.schedule import Schedule
from .grid import Lattice
from .step import TimeStepper
from .thin import Thin

Reader = Callable[[float, Tensor], Tensor | None]  # from a time's (nodes, 1) values to (n,) results


def march_gradients(
    equation: Equation,
    lattice: Lattice,
    schedule: Schedule,
    thin: Thin | None,
    read: Reader,
    leaves: Sequence[Tensor],
) -> list[Tensor]:
    """(n, *shape) for each leaf: the derivatives of the sum of all that is read."""
    with torch.no_grad():
        stepper = TimeStepper(equation, lattice, len(schedule.dates), thin)
        slices = [stepper.values for _ in backward(equation, stepper, schedule)][::-1]
    totals: list[Tensor | float] = [0.0] * len(leaves)

    def pull_back(result: Tensor, weights: Tensor, values: Tensor) -> Tensor:
        """Adds the leaves' part to the totals, and returns that of the values."""
        inputs = [values, *leaves]
        grads: Sequence[Tensor | None] = [None] * len(inputs)
        if result.requires_grad:  # The stepper keeps the ends of steps, and so their graph.
            grads = torch.autograd.grad(
                result, inputs, weights, retain_graph=True, allow_unused=True, is_grads_batched=True
            )
        own, *rest = (
            each.new_zeros(len(weights), *each.shape) if grad is None else grad
            for each, grad in zip(inputs, grads, strict=True)
        )
        totals[:] = [total + part for total, part in zip(totals, rest, strict=True)]
        return own

    with torch.enable_grad():
        stepper = TimeStepper(equation, lattice, len(schedule.dates), thin)
        adjoint: Tensor | float = 0.0
        for span in schedule.spans:
            values = slices[span.number].detach().requires_grad_()
            if (result := read(span.t, values)) is not None:
                adjoint = adjoint + pull_back(result, torch.eye(len(result)).to(result), values)
            assert isinstance(adjoint, Tensor)
            final = span.number + 1 == len(slices)
            values = slices[span.number + (not final)].detach().requires_grad_()
            later: Slice = Terminal(equation) if final else lattice.spline(values)
            stepper.earlier(at_end(equation, later, span), span)
            adjoint = pull_back(stepper.values, adjoint, values)
    return [torch.as_tensor(total).double() for total in totals]
