"""Where the solution matters, from paths: the extent of a lattice, and the weight of each place."""

import math
from collections import deque
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ... import clock, ops
from ...errors import InputError
from ...paths.guide import Guide, StandIn
from ...paths.jumps import JumpNoise, sample_jumps
from ...paths.stepper import Stepper
from ...problems.domains import BoxRegion, TorusRegion
from ...problems.equation import Equation
from ...problems.starts import Everywhere

# A third follow the equation. The rest reach about six standard deviations, as follows.
_PATHS = 768
_NOISE_FACTOR = 2.0  # A third get this multiple of the noise.
_PULL = 4.0  # A third get a steady pull, which moves them by up to so many standard deviations.
_TIMES = 16  # intervals between the times at which points are kept
_MOST_STEPS = 1024  # of a path
_MOST_CHANGE = 0.25  # the share of a step by which the drift or the noise may change over it
_MARGIN = 0.08  # of the paths' range, on each side
# With a control in the diffusion, this share of the paths on each side is left out of the lattice.
_TAIL_SHARE = 0.02
# With an infinite horizon, this share of the points on each side is left to the lattice's widening
# outer cells.
_FAR_FIELD_SHARE = 0.005
# A lattice reaches at most between these multiples of the starts' distance from a pole. Beyond, v
# follows a known power of the distance.
_NEAREST, _FURTHEST = 3e-3, 1e4
_JUMPS = 2.0  # that a path which is not plain makes at least, on average
# Levels are also compared near the starts: at this share of the way to where paths are after a
# quarter of the time.
_NEARBY = 0.3
_OUTLYING = 0.01  # the weight of a path that is not plain


@dataclass
class Cloud:
    """Simulated paths, which show where a lattice needs its nodes.

    Attributes:
        x: (times, paths, d), at evenly spaced times from 0 on.
        weights: (paths,).
        low, high: (d,), the corners of the box that the lattice covers.
        stiffness: the duration times the rate at which the drift changes along plain paths.
        poles: for each coordinate, any place outside the box where v is singular, so that a cell
            must be small beside its distance from there.
    """

    x: Tensor
    weights: Tensor
    low: Tensor
    high: Tensor
    stiffness: float
    poles: list[float | None]

    def with_paths(self, paths: Tensor) -> "Cloud":
        """The cloud with further (times, k, d) paths, which count as much as all the plain ones."""
        points = paths.flatten(0, 1)
        weights = self.weights.new_full(
            paths.shape[1:2], float(self.weights.sum()) / paths.shape[1]
        )
        return replace(
            self,
            x=torch.cat([self.x, paths], 1),
            weights=torch.cat([self.weights, weights]),
            low=self.low.minimum(points.amin(0)),
            high=self.high.maximum(points.amax(0)),
        )

    def probes(self, equation: Equation, starts: Tensor) -> Tensor:
        """The points at which levels are compared: the starts, and points near them. At the starts
        alone, two levels could agree by chance."""
        some = self.x[:, ::12]
        nearby = some[0].lerp(some[len(some) // 4], _NEARBY).to(starts)
        return torch.cat([starts, equation.confine(nearby)])

    @property
    def volume_ratio(self) -> float:
        """How many times as large a volume the plain paths cover over all times as at one."""
        plain = self.x[:, ::3]
        ratios = plain.flatten(0, 1).std(0) / plain.var(1).mean(0).sqrt()
        return float(ratios.nan_to_num(1.0).clamp(min=1).prod())


def explore(
    equation: Equation, guide: Guide, starts: Tensor, duration: float, seed: int, least: int = 0
) -> Cloud:
    """Simulate paths from the (k, d) starts for the `duration`, steered by the guide.

    They take at `least` so many steps, and more if the drift or the noise changes fast.
    """
    x = starts[torch.arange(_PATHS, device=starts.device) // 3 * len(starts) * 3 // _PATHS]
    key = ops.Key(seed, ops.Purpose.SWEEP, paths=_PATHS)
    steps = min(_MOST_STEPS, _TIMES * max(1, -(-least // _TIMES)))
    while True:
        points, passed, drift_change, noise_change = _walk(
            equation, guide, x, duration / steps, steps, key
        )
        over = max(drift_change / _MOST_CHANGE, (noise_change / _MOST_CHANGE) ** 2)
        if not over > 1 or steps >= _MOST_STEPS:
            break
        steps = min(_MOST_STEPS, steps * 2 ** math.ceil(math.log2(min(over, 16))))
    weights = torch.where(torch.arange(_PATHS, device=x.device) % 3 == 0, 1.0, _OUTLYING)
    reached = torch.cat([points.flatten(0, 1), passed])
    if equation.infinite_horizon:  # Its lattice gets a far field in place of the outlying paths.
        plain = points[:, ::3].flatten(0, 1)
        reached = plain.clamp(
            *plain.quantile(plain.new_tensor([_FAR_FIELD_SHARE, 1 - _FAR_FIELD_SHARE]), 0)
        )
    if equation.steers_noise:
        # Such a control answers more noise with more risk, which compounds on a few paths.
        low = points.amin(0).quantile(_TAIL_SHARE, 0)
        high = points.amax(0).quantile(1 - _TAIL_SHARE, 0)
        reached = reached.clamp(low, high)
    if (ruin := equation.singular.ruin) is not None:
        gaps = (starts - ruin.origin) * ruin.signs
        gap = (reached - ruin.origin) * ruin.signs
        gap = gap.clamp(gaps.amin(0) * _NEAREST, gaps.amax(0) * _FURTHEST)
        reached = torch.where(ruin.signs == 0, reached, ruin.origin + gap * ruin.signs)
    low, high = _extent(equation, torch.cat([reached, starts]))
    poles = [
        None if pole is None or low[a] <= pole <= high[a] else pole
        for a, pole in enumerate(_poles(equation))
    ]
    return Cloud(points.double(), weights.double(), low, high, drift_change * steps, poles)


def _poles(equation: Equation) -> list[float | None]:
    if (poles := equation.singular.poles) is None:
        return [None] * equation.dim
    pairs = zip(poles.signs[0].tolist(), poles.origin[0].tolist(), strict=True)
    return [origin if sign else None for sign, origin in pairs]


def _walk(
    equation: Equation, guide: Guide, x: Tensor, h: float, steps: int, key: ops.Key
) -> tuple[Tensor, Tensor, float, float]:
    """The points at `_TIMES` + 1 times, those just before and after events, and how much the drift
    and the noise change over a step."""
    dynamics = equation.dynamics
    stepper = Stepper(equation, guide, h)
    kind = torch.arange(len(x), device=x.device)[:, None] % 3
    q = dynamics.diffusion.noise_dim
    # Longer with many noises, where a random direction moves any one coordinate less.
    length = _PULL * math.sqrt(max(1, q / x.shape[1]) / steps)
    pull = torch.nn.functional.normalize(ops.noise(x, q, key._replace(iteration=1)))
    pull *= (kind == 2) * length
    noise_factor = torch.where(kind == 1, _NOISE_FACTOR, 1.0)
    kept = [x]
    bends = [0 * x[::3, 0]]
    noise_changes = []
    passed = [x[:0]]
    dates = deque([] if equation.events is None else equation.events.inner)
    for n in range(steps):
        clock.check()
        t = equation.full(len(x), (n + 0.5) * h * equation.finite_horizon)
        point = stepper.steer(t, x)
        xi = ops.noise(x, q, key._replace(first_step=n))
        step = stepper.advance(point, torch.addcmul(pull, noise_factor, xi))[0] - x
        a = t if point.a is None else point.a
        there = equation.confine(x + step)
        if n % (steps // _TIMES) == 0:  # Each coordinate counts in its own unit.
            unit = step[::3].nan_to_num(0, 0, 0).abs().mean(0) + x[::3].std(0) + 1e-30
            old, new = (dynamics.diffusion.times(t, y, a, xi) / unit for y in (x, there))
            noise_changes.append(((new - old).norm(dim=1) / old.norm(dim=1))[::3].nan_to_num(0))
        if dynamics.drift_reads_point and equation.easing is None:
            before, after = (dynamics.drift(t, y, a) for y in (x, there))
            assert before is not None and after is not None
            change = h * (after - before)
            bend = ((change / unit).norm(dim=1) / (step / unit).norm(dim=1)).nan_to_num(0)[:, None]
            # Heun's step where it is stable, and a damped one elsewhere.
            step = torch.where(bend < 1, step + change / 2, step / (1 + bend))
            bends.append(bend[::3, 0])
        y = x + step
        if (poles := equation.singular.poles) is not None:  # A step toward one slows down.
            gap = x - poles.origin
            y = torch.where(poles.signs * step < 0, poles.origin + gap * (step / gap).exp(), y)
        if (floors := equation.singular.floors) is not None:
            y = torch.where(floors.signs * (y - floors.origin) < 0, 2 * floors.origin - y, y)
        if equation.region is not None:
            y = equation.confine(2 * equation.confine(y) - y)
        x = torch.where(y.isfinite().all(1, keepdim=True), y, x)
        if equation.jumps is not None:
            own = key._replace(first_step=n)
            chance, (y, *_) = sample_jumps(
                equation.jumps, t, x[None], h * noise_factor.square(), JumpNoise(own)
            )
            odds = chance[0].maximum((kind > 0) * (_JUMPS / steps))
            taken = torch.special.ndtr(ops.noise(x, 1, own._replace(iteration=2**20))) < odds
            x = torch.where(taken & y[0].isfinite().all(1, keepdim=True), y[0], x)
        while dates and dates[0].t <= (n + 1) * h:
            if (y := dates.popleft().passed(x).x) is not x:
                passed += [x, x := y]
        if (n + 1) % (steps // _TIMES) == 0:
            kept.append(x)
    drift_change = torch.stack(bends).median(0).values.quantile(0.9)
    return (
        torch.stack(kept),
        torch.cat(passed),
        float(drift_change),
        float(torch.cat(noise_changes).median()),
    )


def is_defined(equation: Equation, x: Tensor) -> Tensor:
    """(n,): where the problem's functions are finite."""
    x, t = (
        equation.confine(x),
        equation.full(len(x), equation.horizon / 2 * equation.finite_horizon),
    )
    v = StandIn(equation).value(t, x)
    a = StandIn(equation).argument(t, x)
    source = equation.source
    drift = equation.dynamics.drift(t, x, a)
    spread = equation.dynamics.diffusion.variances(t, x, a)
    total = v + spread + source(t, x, a, source.forcing(t, x)) + (0 if drift is None else drift)
    if equation.exercise is not None:
        total = total + equation.exercise.payoff(t, x)
    for part in filter(None, (equation.discount, equation.jumps)):
        total = total + part.rate(t, x)  # type: ignore[attr-defined]
    for time, action in equation.events.samples() if equation.events else ():
        total = total + sum(part(0 * t + time, x) for part in action if part)
    if equation.singular.poles is not None:
        total = total.masked_fill(equation.singular.poles.reached(x), torch.nan)
    return total.isfinite().all(1)


def _extent(equation: Equation, x: Tensor) -> tuple[Tensor, Tensor]:
    """The paths' range with a margin, as far as the domain and the problem's functions allow."""
    defined = is_defined(equation, x)
    x = x[defined] if defined.any() else x
    ends = torch.stack([x.amin(0), x.amax(0)])
    if isinstance(equation.start, Everywhere):
        middle = equation.start.region.center
        half = equation.start.region.half_width
        box = torch.cat([middle - half, middle + half])
        ends = torch.stack([ends[0].minimum(box[0]), ends[1].maximum(box[1])])
    size = ends.abs().amax(0)
    rounding = 1e3 * torch.finfo(x.dtype).eps
    width = ends[1] - ends[0]
    # A coordinate that never moves still gets room, so that v has a derivative along it.
    width = torch.where(width > rounding * size, width, torch.where(size > 0, size, 1.0))
    poles = _poles(equation)
    some = x[:: -(-len(x) // 16)]
    for side, sign in enumerate((-1, 1)):
        for a, end in enumerate(ends[side].tolist()):
            wanted = end + sign * _MARGIN * float(width[a])
            # Prices, rates and variances keep their sign, and may be singular at 0.
            pole = poles[a] or 0.0
            crosses = end * sign < pole * sign < wanted * sign
            nearer = (pole, (end + pole) / 2)[poles[a] is not None :]
            for trial in nearer if crosses else (wanted,):
                moved = some.clone()
                moved[:, a] = trial
                try:
                    if is_defined(equation, moved).all():
                        ends[side, a] = trial
                        break
                except InputError:  # A function may refuse points that no path reaches.
                    continue
    low, high = ends
    first, last = limits_of(equation)
    low = low.maximum(first)
    high = high.minimum(last)
    # With no horizon, paths reach every face in the end. A periodic axis has no ends.
    whole = torch.full_like(
        low, not (equation.finite_horizon or equation.infinite_horizon), dtype=torch.bool
    )
    whole |= equation.region.wraps if isinstance(equation.region, TorusRegion) else False
    low = first.where(whole & first.isfinite(), low)
    high = last.where(whole & last.isfinite(), high)
    return low.double(), high.double()


def limits_of(equation: Equation) -> Tensor:
    """(2, d): the corners of a box that holds the domain."""
    region = equation.region
    if region is None or not region.stored:
        far = equation.full(1, torch.inf).expand(1, equation.dim)
        return torch.cat([-far, far])
    if isinstance(region, BoxRegion):
        return region.corners
    return torch.cat([region.center - region.half_width, region.center + region.half_width])
