"""The size of a problem's data, by which a lattice judges what lies beyond it."""

import torch
from torch import Tensor

from ...paths.guide import StandIn
from ...problems.equation import Equation


def size_of_data(equation: Equation, x: Tensor) -> Tensor:
    """(n,): that of the source over the horizon or a mean lifetime, plus that of any payoffs."""
    t = equation.full(len(x), 0.0)
    source = equation.source
    f = source(t, x, StandIn(equation).argument(t, x), source.forcing(t, x))
    payoff = 0 * t if equation.exercise is None else equation.exercise.payoff(t, x)
    final = equation.terminal(x) if equation.finite_horizon else 0 * t
    return (equation.horizon * f.abs() + payoff.abs() + final.abs())[:, 0].double()


def growth_between(equation: Equation, x: Tensor, y: Tensor) -> Tensor:
    """(n, 1): the factor that takes v from the points x on a lattice's ends to the points y beyond.

    Where the data are 0, so is v far out. Holding it level would leave any constant nearly a
    solution, if the discount is slow.
    """
    growth = torch.ones_like(x[:, 0])
    (rows,) = (y != x).any(1).nonzero().T
    if not len(rows):
        return growth[:, None]
    here = size_of_data(equation, equation.confine(x[rows].to(equation.dtype)))
    growth[rows] = (here > 0).to(growth)
    if equation.grows_outward:
        there = size_of_data(equation, equation.confine(y[rows].to(equation.dtype)))
        growth[rows] *= (there / here).nan_to_num(1, 1, 1).clamp(min=1)
    return growth[:, None]
