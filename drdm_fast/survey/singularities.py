"""Finds where a control problem's formulas stop making sense: a wealth, a variance or a consumption
that is used up. A minimiser would find any gain that they seem to offer beyond there.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..control.greedy import terminal_of
from ..control.q_function import too_large
from ..errors import InputError
from ..paths.guide import differentiate
from ..problems.equation import Equation
from ..problems.ruin import Ruin, Singularities

# A function gets ever steeper toward 0 if its slope grows by `_STEEPER` from each of these shares
# of a variable's usual size to the next.
_TOWARD_ZERO, _STEEPER = (1.0, 0.03, 1e-3), 1.2
_LARGE = 1e9  # a control that shows its effect in any units, and is cut to its bounds
_FURTHEST = 64.0  # times the starts' size, within which a pole is looked for
_SECTIONS, _ROUNDS = 16, 10  # of the search for it, which ends at float32's precision
_SILENT = 1e-3  # A variance below this share of its usual size counts as 0, as a clamp leaves it.


# Of k·d points, as `_data` gives them.
_Costs = Callable[[Tensor], tuple[Tensor, Tensor]]


def _scale_each(equation: Equation, x: Tensor, shares: tuple[float, ...], origin: Tensor) -> Tensor:
    """(shares·d, d): copies of the point x, each with one coordinate scaled by one share, about
    the origin."""
    factors = 1 + (x.new_tensor(shares)[:, None, None] - 1) * torch.eye(x.shape[1]).to(x)
    return equation.confine((origin + (x - origin) * factors).flatten(0, 1))


def _own(function: Callable[..., Tensor | None], y: Tensor, u: Tensor) -> Tensor:
    """(1, d): entry k of a drift or of the variances at row k of the (d, d) points y."""
    values = function(0 * y[:, :1], y, u.expand(len(y), -1))
    return (torch.zeros_like(y) if values is None else values.expand_as(y)).diagonal()[None]


def _is_ever_steeper(gradients: Tensor) -> Tensor:
    """From (..., shares, k) slopes at `_TOWARD_ZERO`, where a positive one is a gain."""
    rising = gradients[..., 1:, :] > _STEEPER * gradients[..., :-1, :]
    return rising.all(-2) & (gradients[..., 0, :] > 0)


class _AtZero(NamedTuple):
    """How each coordinate of a point would move if it were at the origin. All are (1, d).

    Attributes:
        drift: with no control.
        noisy: whether it has noise with no control.
        steered: whether a control changes its drift or gives it noise.
    """

    drift: Tensor
    noisy: Tensor
    steered: Tensor

    @staticmethod
    def of(equation: Equation, x: Tensor, origin: Tensor) -> "_AtZero":
        drift = equation.dynamics.drift
        variances = equation.dynamics.diffusion.variances
        usual, zero = _scale_each(equation, x, (1, 0), origin).chunk(2)
        drifts = []
        noises = []
        for size in 0, -_LARGE, _LARGE:
            u = torch.full_like(equation.neutral_control, size).clamp(*equation.bounds)
            drifts.append(_own(drift, zero, u).nan_to_num(0))
            noises.append(_own(variances, zero, u) > _SILENT * _own(variances, usual, u))
        steered = (drifts[1] != drifts[2]) | noises[1] | noises[2]
        return _AtZero(drifts[0], noises[0], steered)


def _data(equation: Equation, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """The terminal function and the running cost at k·d points y, as costs. The values are (2, k,
    d), and so are the slopes along each point's own coordinate. x are points at which they hold."""
    d = y.shape[1]
    t = equation.full(len(y), 0.0)
    u = equation.neutral_control.expand(len(y), -1)
    ending = terminal_of(equation, x)(t, y)
    running = differentiate(lambda z: -equation.source(t, z, u, None), y)
    values, gradients = (
        equation.sense * torch.stack(pair) for pair in zip(ending, running, strict=True)
    )
    return values.view(2, -1, d), gradients.view(2, -1, d, d).diagonal(dim1=2, dim2=3)


def _steep_powers(equation: Equation, x: Tensor, middle: Tensor, origin: Tensor) -> Tensor:
    """(1, d): the power that the terminal function or the cost follows as each coordinate of the
    point `middle` goes to the origin, if it gets worse ever faster; and otherwise 1."""
    y = _scale_each(equation, middle, _TOWARD_ZERO, origin)
    gains = -(middle - origin).sign() * _data(equation, x, y)[1]
    shrinking = x.new_tensor(_TOWARD_ZERO[-1] / _TOWARD_ZERO[-2]).log()
    powers = 1 + (gains[:, -1] / gains[:, -2]).log() / shrinking
    powers = powers.where(_is_ever_steeper(gains), 1).amin(0, keepdim=True)
    return powers.where(powers.abs() > 1e-4, 1e-4)  # A tiny power stands for the logarithm.


def _breaks(equation: Equation, x: Tensor, middle: Tensor, costs: _Costs) -> Tensor:
    """(1, d): going from `middle` along each coordinate the way in which the costs rise, the first
    place at which they no longer do. A pole is such a place. It is NaN if there is none."""
    own = torch.eye(x.shape[1], dtype=torch.bool, device=x.device)
    values, slopes = costs(middle.expand_as(own))
    leading = slopes.abs().argmax(0, keepdim=True)
    way = slopes.gather(0, leading)[0].sign()
    shares = torch.arange(1, _SECTIONS + 1).to(x)[:, None] / _SECTIONS
    near = middle
    far = middle + way * _FURTHEST * (middle.abs() + x.std(0).nan_to_num(0))
    for _ in range(_ROUNDS):
        places = torch.cat([near, near.lerp(far, shares)])
        y = equation.confine(torch.where(own, places[1:, None], middle).flatten(0, 1))
        there, rates = costs(y)
        worse = (there >= values) & there.isfinite() & (rates * way > 0)
        held = worse.gather(0, leading.expand(1, _SECTIONS, -1))[0].cumprod(0).sum(0, keepdim=True)
        way = way * (held < _SECTIONS)
        if not way.any():
            break
        near = places.gather(0, held)
        far = places.gather(0, (held + 1).clamp(max=_SECTIONS))
    return far.where(way != 0, torch.nan)


def _floors(equation: Equation, x: Tensor, middle: Tensor) -> Ruin | None:
    """Where a coordinate's noise ends, if its drift leads back and no control moves it there."""

    def quiet(y: Tensor) -> tuple[Tensor, Tensor]:
        d = y.shape[1]
        own = torch.eye(d).to(y).repeat(len(y) // d, 1)
        u = equation.neutral_control.expand(len(y), -1)

        def minus_variance(z: Tensor) -> Tensor:
            return (
                -(equation.dynamics.diffusion.variances(0 * z[:, :1], z, u))
                .where(own > 0, 0)
                .sum(1, keepdim=True)
            )

        values, gradients = differentiate(minus_variance, y)
        return values.view(1, -1, d), gradients.view(1, -1, d, d).diagonal(dim1=2, dim2=3)

    try:
        floors = _breaks(equation, x, middle, quiet)
        there = _AtZero.of(equation, middle, floors.where(floors.isfinite(), middle))
    except InputError:  # A function may refuse points that no path reaches.
        return None
    signs = (middle - floors).nan_to_num(0).sign()
    held = (signs * there.drift > 0) & ~there.noisy & ~there.steered
    held &= ((x - floors) * signs > 0).all(0, keepdim=True)
    return Ruin(signs * held, torch.ones_like(signs), floors.nan_to_num(0)) if held.any() else None


def singularities_of(equation: Equation, x: Tensor) -> Singularities:
    """For the coordinates that lie on one side of them at all the starting points x."""
    if too_large(equation):
        return Singularities()
    middle = x.median(0, keepdim=True).values
    return _poles(equation, x, middle)._replace(floors=_floors(equation, x, middle))


def _poles(equation: Equation, x: Tensor, middle: Tensor) -> Singularities:
    usual = _about(equation, x, middle, 0 * middle)
    try:
        origin = _breaks(equation, x, middle, lambda y: _data(equation, x, y)).nan_to_num(0)
        # Unlike an exponential that overflows, a pole is just as steep from much nearer.
        origin *= _steep_powers(equation, x, origin.lerp(middle, _TOWARD_ZERO[1]), origin) < 1
    except InputError:  # A function may refuse points that no path reaches.
        return usual
    # A clamp keeps a function finite a little before its pole, which is then likely to be at 0.
    origin *= 1 if usual.poles is None else usual.poles.signs == 0
    if not origin.any() or (poles := _about(equation, x, middle, origin).poles) is None:
        return usual
    return _about(equation, x, middle, origin * (poles.signs != 0))


def _about(equation: Equation, x: Tensor, middle: Tensor, origin: Tensor) -> Singularities:
    """Those that lie at the (1, d) origin. `middle` is the median of the starting points x."""
    signs = (middle - origin).sign()
    if not (alike := ((x - origin) * signs > 0).all(0, keepdim=True)).any():
        return Singularities()
    y = _scale_each(equation, middle, (0,), origin)
    try:
        powers = _steep_powers(equation, x, middle, origin)
        at_zero = _AtZero.of(equation, middle, origin)
        cost = equation.source(0 * y[:, :1], y, equation.neutral_control.expand(len(y), -1), None)
        infinite = ~(equation.terminal(y) + cost).isfinite().T
    except InputError:  # A function may refuse points that no path reaches.
        return Singularities()
    # A function that a clamp keeps finite at 0 is meant as it stands if paths may have to go there,
    # or if a bounded control may choose to. An unbounded one would gain without limit.
    forced = at_zero.noisy | (signs * at_zero.drift < 0)
    lifted = signs * at_zero.drift > 0
    meant = forced | (at_zero.steered & equation.bounds.isfinite().all())
    poles = alike & (powers < 1) & (infinite | ~meant)
    ruin = poles & ~forced & ~lifted
    first, second = (
        Ruin(signs * each, powers, origin) if each.any() else None for each in (poles, ruin)
    )
    return Singularities(first, second)


def inward_of(equation: Equation) -> Tensor:
    """(1, m): a move of the neutral control off the bounds that it lies on, by at most 1."""
    low, high = equation.bounds
    neutral_control = equation.neutral_control
    room = ((high - low) / 2).clamp(max=1)
    return room * ((neutral_control <= low).to(room) - (neutral_control >= high).to(room))


def undefined_at_rest(equation: Equation, x: Tensor) -> Tensor:
    """(1, m) of bool: the controls whose cost is undefined where they rest, as −log u is at 0."""
    m = equation.control_dim
    u = equation.neutral_control + inward_of(equation) * (
        1 - torch.eye(m).to(x)
    )  # One stays in each row.
    return ~equation.source(equation.full(m, 0.0), x[:1].expand(m, -1), u, None).isfinite().T


def steep_at_rest(equation: Equation, x: Tensor) -> Tensor:
    """(1, m) of bool: the controls that rest on a bound toward which their cost gets ever steeper.

    The best control is then never on that bound. A clamp in the cost, as in log(max(u, 1e-8)), may
    leave it finite and level there, which would hold a descent fast.
    """
    m = equation.control_dim
    inward = inward_of(equation)
    if not inward.any():
        return inward != 0
    u = equation.neutral_control + x.new_tensor(_TOWARD_ZERO)[:, None, None] * inward.diag_embed()
    u = u.flatten(0, 1)
    t = equation.full(len(u), 0.0)
    y = x[:1].expand(len(u), -1)
    gradients = differentiate(lambda trial: equation.source(t, y, trial, None), u)[1].view(-1, m, m)
    return _is_ever_steeper(equation.sense * gradients.diagonal(dim1=1, dim2=2) * inward)[None]
