"""Finds where a control problem's formulas stop making sense: a wealth, a variance or a consumption
of 0. A minimiser would find any gain that they seem to offer beyond there."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..control.greedy import terminal_of
from ..errors import InputError
from ..paths.guide import slope_of
from ..problems.equation import Equation
from ..problems.ruin import Ruin

# A function gets ever steeper toward 0 if its slope grows by `_STEEPER` from each of these shares
# of a variable's usual size to the next.
_TOWARD_ZERO, _STEEPER = (1.0, 0.03, 1e-3), 1.2
_SILENT = 1e-3  # A variance below this share of its usual size counts as 0, as a clamp leaves it.


def _each_scaled(equation: Equation, x: Tensor, shares: tuple[float, ...]) -> Tensor:
    """(shares·d, d): copies of the point x, each with one coordinate scaled by one share."""
    factors = 1 + (x.new_tensor(shares)[:, None, None] - 1) * torch.eye(x.shape[1]).to(x)
    return equation.confine((x * factors).flatten(0, 1))


def _own(function: Callable[..., Tensor | None], y: Tensor, u: Tensor) -> Tensor:
    """(1, d): entry k of a drift or of the variances at row k of the (d, d) points y."""
    found = function(0 * y[:, :1], y, u.expand(len(y), -1))
    return (torch.zeros_like(y) if found is None else found.expand_as(y)).diagonal()[None]


def _is_ever_steeper(slopes: Tensor) -> Tensor:
    """From (..., shares, k) slopes at `_TOWARD_ZERO`, where a positive one is a gain."""
    rising = slopes[..., 1:, :] > _STEEPER * slopes[..., :-1, :]
    return rising.all(-2) & (slopes[..., 0, :] > 0)


def find_poles(equation: Equation, x: Tensor) -> Ruin | None:
    """The coordinates that have one sign at all the starting points x, and in which the terminal
    function or the cost gets worse ever faster toward 0."""
    middle, d = x.median(0, keepdim=True).values, x.shape[1]
    if not (alike := (x * middle > 0).all(0)).any():
        return None
    y, signs = _each_scaled(equation, middle, _TOWARD_ZERO), middle.sign()
    t, u = equation.full(len(y), 0.0), equation.resting.expand(len(y), -1)
    try:
        ending = terminal_of(equation, x)(t, y)[1]
        running = -slope_of(lambda z: equation.source(t, z, u, None), y)[1]
    except InputError:  # A function may refuse points that no path reaches.
        return None
    slopes = torch.stack([ending, running]).view(2, -1, d, d).diagonal(dim1=2, dim2=3)
    gains = -equation.sense * signs * slopes
    if not (steep := _is_ever_steeper(gains) & alike).any():
        return None
    shrinking = x.new_tensor(_TOWARD_ZERO[-1] / _TOWARD_ZERO[-2]).log()
    powers = (1 + (gains[:, -1] / gains[:, -2]).log() / shrinking).where(steep, 1).amin(0, True)
    # A tiny power stands for the logarithm.
    return Ruin(signs * steep.any(0), powers.where(powers.abs() > 1e-4, 1e-4))


def without_income(equation: Equation, poles: Ruin, x: Tensor) -> Ruin | None:
    """Those of the `poles` whose drift does not lift a path off 0. With an income, a wealth may be
    negative for a while before the horizon, and its value need not be singular there."""
    none = torch.zeros_like(equation.resting).clamp(*equation.bounds)
    try:
        drift = _own(equation.dynamics.drift, _each_scaled(equation, x[:1], (0,)), none)
    except InputError:  # A function may refuse points that no path reaches.
        return poles
    signs = poles.signs.masked_fill(poles.signs * drift > 0, 0)
    return poles._replace(signs=signs) if signs.any() else None


def find_floors(equation: Equation, x: Tensor) -> Tensor | None:
    """(1, d) of bool: the coordinates that no path from the points x can take below 0, or None.

    A variance is one: at 0 it has no noise and a rising drift, whatever the control is. Only the
    error of a step goes below, where a control may find a gain that has no risk.
    """
    if not (found := (x > 0).all(0, keepdim=True)).any():
        return None
    drift, variances = equation.dynamics.drift, equation.dynamics.diffusion.variances
    usual, zero = _each_scaled(equation, x[:1], (1, 0)).chunk(2)
    try:
        resting = _own(drift, zero, equation.resting)
        for change in -1, 0, 1:
            u = (equation.resting + change).clamp(*equation.bounds)
            found &= (resting > 0) & (_own(drift, zero, u) == resting)
            found &= _own(variances, zero, u) <= _SILENT * _own(variances, usual, u)
    except InputError:  # A function may refuse points that no path reaches.
        return None
    return found if found.any() else None


def inward_of(equation: Equation) -> Tensor:
    """(1, m): a move of the resting control off the bounds that it lies on, by at most 1."""
    (low, high), resting = equation.bounds, equation.resting
    room = ((high - low) / 2).clamp(max=1)
    return room * ((resting <= low).to(room) - (resting >= high).to(room))


def undefined_at_rest(equation: Equation, x: Tensor) -> Tensor:
    """(1, m) of bool: the controls whose cost is undefined where they rest, as −log u is at 0."""
    m = equation.control_dim
    u = equation.resting + inward_of(equation) * (1 - torch.eye(m).to(x))  # One stays in each row.
    return ~equation.source(equation.full(m, 0.0), x[:1].expand(m, -1), u, None).isfinite().T


def steep_at_rest(equation: Equation, x: Tensor) -> Tensor:
    """(1, m) of bool: the controls that rest on a bound toward which their cost gets ever steeper.

    The best control is then never on that bound. A clamp in the cost, as in log(max(u, 1e-8)), may
    leave it finite and level there, which would hold a descent fast.
    """
    m, inward = equation.control_dim, inward_of(equation)
    if not inward.any():
        return inward != 0
    u = equation.resting + x.new_tensor(_TOWARD_ZERO)[:, None, None] * inward.diag_embed()
    u = u.flatten(0, 1)
    t, y = equation.full(len(u), 0.0), x[:1].expand(len(u), -1)
    slopes = slope_of(lambda trial: equation.source(t, y, trial, None), u)[1].view(-1, m, m)
    return _is_ever_steeper(equation.sense * slopes.diagonal(dim1=1, dim2=2) * inward)[None]
