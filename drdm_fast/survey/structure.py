"""Reads from the pilot's points how the data depend on x: their gradients and couplings."""

from collections.abc import Callable

import torch
from torch import Tensor

from .. import ops
from ..paths.guide import differentiate, is_differentiable
from ..paths.stepper import Point
from ..problems.equation import Equation
from ..problems.traits import MOST_DENSE, SMALL, Traits

Field = Callable[[Tensor], Tensor]

_KEY = ops.Key(purpose=ops.Purpose.PILOT, iteration=4)
_ELEMENTS = 2**19  # of one batch of trial points
_PIECES = 16  # of a segment along which a gradient is integrated
_JUMPY = 0.05  # share of a function's change that its gradient may leave unexplained
_MOST_PARTNERS = 4  # of a coordinate, for pairs to be worth their cost
_STRONG = 0.1  # share of a coordinate's strongest coupling from which another one counts
_FAINT = 1e-3  # of the largest change of a field's entry, below which a change is rounding
_WIDE_CLOUD = 12  # effective dimension of the starts, beyond what the encoder's features hold


def read_structure(traits: Traits, equation: Equation, x: Tensor, point: Point) -> None:
    """Fill in the traits of how the data depend on x. x is the pilot's (times, paths, d) points,
    and `point` is its last step."""
    directions = _cloud_dimension(x[0])
    d = equation.dim
    traits.thin_starts = 0 < directions < min(_WIDE_CLOUD, d / 2)
    if equation.interrupted:  # Only the solvers that can use their gradients ask for them.
        return
    if d <= SMALL or traits.steering_matters or directions > _WIDE_CLOUD:
        read_gradients(traits, equation, x[-1], point)


def _other_parts(equation: Equation, x: Tensor) -> list[Callable[[Tensor, Tensor, Tensor], Tensor]]:
    """The discount, the jumps and the events, as functions of (t, x, a)."""
    parts = []
    discount = equation.discount
    jumps = equation.jumps
    if discount is not None:
        parts.append(lambda t, y, a: discount.rate(t, y))
    if jumps is not None:
        z = ops.noise(x[:1], jumps.noise_dim, _KEY)
        parts.append(lambda t, y, a: jumps.move(t, y, z.expand(len(y), -1)))
    for time, action in equation.events.samples() if equation.events else ():
        parts += [lambda t, y, a, f=f, s=time: f(0 * t + s, y) for f in action if f]  # type: ignore[misc]
    return parts


def read_gradients(traits: Traits, equation: Equation, x: Tensor, point: Point) -> None:
    """Whether the data have gradients at the points x, and which coordinates they couple."""
    dynamics = equation.dynamics
    source = equation.source
    region = equation.region

    def at(function: Callable[[Tensor, Tensor, Tensor], Tensor | None]) -> Field:
        def field(y: Tensor) -> Tensor:
            t = point.t[:1].expand(len(y), 1)
            a = point.a[:1].expand(len(y), -1)
            result = function(t, equation.confine(y), a)
            return 0 * y[:, :1] if result is None else result.expand(len(y), -1)

        return field

    xi = ops.noise(x[:1], dynamics.diffusion.noise_dim, _KEY)
    data = [
        at(lambda t, y, a: equation.terminal(y)),
        at(lambda t, y, a: source(t, y, a, source.forcing(t, y))),
    ]
    drift = at(dynamics.drift)
    shock = at(lambda t, y, a: dynamics.diffusion.times(t, y, a, xi.expand(len(y), -1)))
    others = [at(part) for part in _other_parts(equation, x)]
    inside = all(_is_continuous(f, x) for f in (data[1], drift, shock, *others))
    if equation.jumps is not None:  # Their number has no gradient, nor has leaping an edge.
        ends = equation.edge is not None and equation.edge.has_values
        inside &= not (equation.jumps.rate_reads_point or ends)
    traits.differentiable = inside and (not equation.finite_horizon or _is_continuous(data[0], x))
    traits.terminal_jumps = inside and not traits.differentiable and _only_jumps(data[0], x)
    straight = region is None or region.flat  # A curved edge would itself couple them.
    straight &= equation.finite_horizon
    if traits.differentiable and straight and equation.dim > 1:
        gradients: list[Field] = [lambda y, f=f: differentiate(f, y)[1] for f in data]  # type: ignore[misc]
        _read_couplings(traits, [*gradients, drift], x)


def _cloud_dimension(x: Tensor) -> float:
    """The participation ratio of the points' covariance."""
    y = x - x[:1]  # exactly 0 where they all agree, which their mean may not be
    y = y - y.mean(0)
    y = (y / y.square().mean(0).sqrt()).nan_to_num(0, 0, 0).double()
    gram = y @ y.T if len(y) < y.shape[1] else y.T @ y  # Both have the same eigenvalues.
    return float(gram.trace() ** 2 / gram.square().sum().clamp(min=1e-300))


def _is_continuous(function: Field, x: Tensor) -> bool:
    """Whether its gradient, integrated along short segments, accounts for its change."""
    rows = max(4, min(len(x), _ELEMENTS // (_PIECES * x.shape[1])))
    first = x[:rows]
    step = (x.roll(1, 0) - x)[:rows] / 2
    weights = ops.noise(x[:1], x.shape[1], _KEY)

    def scalar(y: Tensor) -> Tensor:
        result = function(y)
        return result if result.shape[1] == 1 else (result * weights).sum(1, keepdim=True)

    before = scalar(first)
    after = scalar(first + step)
    if not is_differentiable(scalar, first):
        return False
    shares = (torch.arange(_PIECES).to(x)[:, None, None] + 0.5) / _PIECES
    blocks = (first + shares * step).split(max(1, _ELEMENTS // first.numel()))
    slopes = (differentiate(scalar, block.flatten(0, 1))[1].view(block.shape) for block in blocks)
    rates = torch.cat([(slope * step).sum(2, keepdim=True) for slope in slopes])
    kink = (rates.amax(0) - rates.amin(0)) / (2 * _PIECES)  # the most by which one upsets the sum
    unexplained = ((after - before - rates.mean(0)).abs() - kink).relu()
    rounding = 16 * torch.finfo(x.dtype).eps * before.abs().mean()
    return bool(unexplained.mean() <= _JUMPY * (after - before).abs().mean() + rounding)


def _only_jumps(function: Field, x: Tensor) -> bool:
    """Whether a scalar function's gradient accounts for its change in most pieces of each short
    segment. It does not if the function hides its slope from autograd."""
    rows = max(4, min(len(x), _ELEMENTS // (_PIECES * x.shape[1])))
    step = (x.roll(1, 0) - x)[:rows] / (2 * _PIECES)
    points = x[:rows] + torch.arange(_PIECES + 1).to(x)[:, None, None] * step
    if not is_differentiable(function, x[:rows]):
        return False
    values, gradients = differentiate(function, points.flatten(0, 1))
    rates = (gradients.view(points.shape) * step).sum(2)
    changes = values.view(rates.shape).diff(dim=0)
    unexplained = (changes - (rates[1:] + rates[:-1]) / 2).abs()
    return bool(unexplained.median(0).values.mean() <= _JUMPY * changes.abs().mean())


def _read_couplings(traits: Traits, fields: list[Field], x: Tensor) -> None:
    """Move one coordinate at a time, and see which entries of the vector fields change."""
    d = x.shape[1]
    spread = x.std(0)
    moved = torch.arange(0, d, 1 if d <= MOST_DENSE else d // 8, device=x.device)
    steps = torch.zeros_like(x[:1]).repeat(len(moved), 1)
    steps[torch.arange(len(moved)), moved] = 1
    coupled = torch.zeros_like(steps, dtype=torch.bool)
    for field in fields:
        changes = []
        for base in x[:3]:
            # Toward the paths' mean, so that the point stays where callbacks are defined.
            step = torch.where(base > x.mean(0), -spread, spread)
            values = field(torch.cat([base[None], base + steps * step])).expand(-1, d)
            change = values[1:] - values[0]
            noise = 64 * torch.finfo(x.dtype).eps * values.abs().amax(0)
            changes.append(change * (change.abs() > noise))
        size = torch.stack(changes).abs().amax(0)
        across = size * (steps == 0) * (size > _FAINT * size.amax(0))
        strong = across > _STRONG * across.amax(1, keepdim=True)
        coupled |= strong & (strong.sum() <= _MOST_PARTNERS * len(moved))
    sources, partners = coupled.nonzero().T
    if not len(sources) or len(sources) > _MOST_PARTNERS * len(moved):
        return
    pairs = torch.stack([moved[sources], partners])
    if d > MOST_DENSE:  # A few coordinates show the offsets of a band, which all then share.
        offsets = ((pairs[1] - pairs[0]) % d).unique()
        if len(offsets) > _MOST_PARTNERS:
            return
        everyone = torch.arange(d, device=x.device)
        pairs = torch.cat([torch.stack([everyone, (everyone + k) % d]) for k in offsets], 1)
    traits.pairs = pairs.sort(0).values.unique(dim=1)
