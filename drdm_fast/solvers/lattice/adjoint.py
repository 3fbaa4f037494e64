"""The derivatives of a lattice's results in whatever its equation was made from.

A march is made once, and its values are kept. Then each step is made again under autograd, from
t = 0 on, so that the memory holds the graph of one step only. Without a horizon, the values are a
root of one step's residual, and each result needs one linear solve with its transposed Jacobian.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from ...problems.equation import Equation
from ..sweep.backward import Slice, Terminal, at_end, backward
from ..sweep.schedule import Schedule
from .chain import inverse
from .controlled import ControlledStepper, HeldStepper
from .elliptic_step import Inverse, Residual
from .ends import Sampler
from .grid import Spline
from .infinite_horizon import chain_of, perpetual_step
from .level import Level, stepper_for
from .step import TimeStepper
from .thin import Means, Thin

_SOLVED = 1e-5  # the share of its residual that the solve of an adjoint equation may leave
_RESTART = 60  # iterations of GMRES between restarts

Reader = Callable[[float, Tensor], Tensor | None]  # from a time's (nodes, 1) values to (n,) results


def _pull_back(result: Tensor, weights: Tensor, inputs: Sequence[Tensor]) -> list[Tensor]:
    """For each input, the gradients of the result's sums with these (k, *shape) weights."""
    grads: Sequence[Tensor | None] = [None] * len(inputs)
    if result.requires_grad:  # A stepper keeps the ends of steps, and so their graph.
        grads = torch.autograd.grad(
            result, inputs, weights, retain_graph=True, allow_unused=True, is_grads_batched=True
        )
    return [
        each.new_zeros(len(weights), *each.shape) if grad is None else grad
        for each, grad in zip(inputs, grads, strict=True)
    ]


def march_gradients(
    new_stepper: Callable[[], TimeStepper],
    schedule: Schedule,
    read: Reader,
    leaves: Sequence[Tensor],
) -> list[Tensor]:
    """(n, *shape) for each leaf: the derivatives of the sum of all that is read."""
    with torch.no_grad():
        stepper = new_stepper()
        equation = stepper.equation
        slices = [stepper.values for _ in backward(equation, stepper, schedule)][::-1]
    totals: list[Tensor | float] = [0.0] * len(leaves)

    def pull_back(result: Tensor, weights: Tensor, values: Tensor) -> Tensor:
        """Adds the leaves' part to the totals, and returns that of the values."""
        own, *rest = _pull_back(result, weights, [values, *leaves])
        totals[:] = [total + part for total, part in zip(totals, rest, strict=True)]
        return own

    with torch.enable_grad():
        stepper = new_stepper()
        adjoint: Tensor | float = 0.0
        for span in schedule.spans:
            values = slices[span.number].detach().requires_grad_()
            if (result := read(span.t, values)) is not None:
                adjoint = adjoint + pull_back(result, torch.eye(len(result)).to(result), values)
            assert isinstance(adjoint, Tensor)
            final = span.number + 1 == len(slices)
            values = slices[span.number + (not final)].detach().requires_grad_()
            later: Slice = Terminal(equation) if final else stepper.lattice.spline(values)
            stepper.earlier(at_end(equation, later, span), span)
            adjoint = pull_back(stepper.values, adjoint, values)
    return [torch.as_tensor(total).double() for total in totals]


@torch.enable_grad()
def _root_gradients(
    unknown: Tensor, residual: Tensor, result: Tensor, rough: Inverse, leaves: Sequence[Tensor]
) -> list[Tensor]:
    """The result's derivatives, where the `unknown` moves so that the residual stays 0. They are
    NaN if the adjoint equation is not solved. `rough` is near the inverse of its matrix."""
    from scipy.sparse import linalg  # It takes a while to import.

    def product(weights: np.ndarray) -> np.ndarray:
        along = torch.tensor(rough(weights)).to(residual).view_as(residual)
        (pulled,) = torch.autograd.grad(residual, unknown, along, retain_graph=True)
        return pulled.nan_to_num(0, 0, 0).flatten().cpu().numpy()

    operator = linalg.LinearOperator((unknown.numel(),) * 2, product, dtype=float)
    rights, *direct = _pull_back(result, torch.eye(len(result)).to(result), [unknown, *leaves])
    adjoints = []
    for right in rights.flatten(1).cpu().numpy():
        weights, failed = linalg.gmres(operator, right, rtol=_SOLVED, restart=_RESTART, maxiter=3)
        adjoints.append(torch.tensor(rough(weights) * (np.nan if failed else 1)))
    through = _pull_back(
        residual, torch.stack(adjoints).to(residual).view(-1, *residual.shape), leaves
    )
    return [(own - part).double() for own, part in zip(direct, through, strict=True)]


@torch.enable_grad()
def elliptic_gradients(
    equation: Equation, level: Level, thin: Thin | None, read: Reader, leaves: Sequence[Tensor]
) -> list[Tensor]:
    """As `march_gradients`, for the level that solves an equation without a horizon."""
    lattice = level.lattice
    unknown = lattice.coefficients(level.values[0]).detach().requires_grad_()
    spline = Spline(lattice.cells, unknown)
    values = spline.value(lattice.x)
    means = Means(equation, lattice, thin.source) if thin and thin.source else None
    sampler = Sampler(equation.following(lambda t, x: spline.value(x)), lattice)
    residual = Residual(sampler, values, means)
    result = read(0.0, values)
    assert result is not None
    with torch.no_grad():
        rough = residual.transposed_solver(spline)
    return _root_gradients(unknown, residual(spline), result, rough, leaves)


@torch.enable_grad()
def perpetual_gradients(
    equation: Equation,
    level: Level,
    steps: int,
    thin: Thin | None,
    read: Reader,
    leaves: Sequence[Tensor],
) -> list[Tensor]:
    """The same for an infinite horizon, whose mean lifetime has so many steps."""
    lattice = level.lattice
    span = perpetual_step(equation, steps)
    values = level.values.detach().view(-1, 1).requires_grad_()
    with torch.no_grad():
        stepper = stepper_for(equation, lattice, 0, thin)
        if isinstance(stepper, ControlledStepper) and level.controls is not None:
            stepper.controls = level.controls[0]
        stepper.earlier(lattice.spline(values), span)
        solve = inverse(lattice, chain_of(equation, stepper, values[:, 0], span), transposed=True)
    if isinstance(stepper, ControlledStepper):
        stepper = HeldStepper(
            equation, lattice, 0, {span.number: stepper.decision}, equation.bounds
        )
    else:
        stepper = stepper_for(equation, lattice, 0, thin)
    stepper.earlier(lattice.spline(values), span)
    result = read(0.0, values)
    assert result is not None

    def rough(right: np.ndarray) -> np.ndarray:
        return right + solve(torch.tensor(right)[None])[0].numpy() / span.h

    return _root_gradients(values, values - stepper.values, result, rough, leaves)
