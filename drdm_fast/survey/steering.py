"""What the pilot shows about a control: its size, its worth, and whether it is linear in ∇v."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .. import ops
from ..control.descent import scale_of
from ..control.greedy import terminal_of
from ..control.metric import Metric, value_and_rate
from ..control.minimiser import Minimiser
from ..control.q_function import Outlook, too_large
from ..paths.guide import slope_of
from ..problems.equation import Equation
from ..problems.traits import MOST_DENSE

_FIT = 1e-2  # how nearly a linear feedback must make the Hamiltonian stationary


def rms(x: Tensor) -> float:
    return float(x.double().square().mean().sqrt())


def hamiltonian(
    equation: Equation, t: Tensor, x: Tensor, slope: Tensor
) -> Callable[[Tensor], Tensor]:
    """cost + μ·∇v as a function of u."""

    def function(u: Tensor) -> Tensor:
        drift, f = equation.dynamics.drift(t, x, u), equation.source(t, x, u, None)
        total = -f if drift is None else (drift * slope).sum(1, keepdim=True) - f
        return equation.sense * total

    return function


def reach_of_control(equation: Equation, x: Tensor) -> tuple[float, float]:
    """From the points x, for one step across the horizon: the size of the best control, and what
    it saves over the resting one. The saving is infinite if it is unknown."""
    width = float((equation.bounds[1] - equation.bounds[0]).mean())
    unknown = width / 2 if 0 < width < math.inf else 1.0
    if equation.steers_noise and too_large(equation):
        return unknown, math.inf
    t, resting = equation.full(len(x), 0.0), equation.resting.expand(len(x), -1)
    outlook = Outlook(equation, terminal_of(equation, x), t, x, equation.horizon)
    best = Minimiser()(outlook, resting)
    size, saving = rms(best - resting), float((outlook(resting) - outlook(best)).double().mean())
    # An unknown saving is taken to be large. That costs little in a problem that a sweep could
    # take, but a great deal in a larger one, where a slight saving is usual.
    if too_large(equation) and (size == 0 or saving < 0):
        size, saving = _slight_reach(outlook, resting)
    if not 0 < size < math.inf:
        return unknown, math.inf
    return min(size, width / 2), saving if saving >= 0 else math.inf


def _slight_reach(outlook: Outlook, resting: Tensor) -> tuple[float, float]:
    """The size of one Newton step in u and what it saves, from the cost's derivatives alone.

    They still show a saving that the cost's own rounding hides, or that is too small for the
    minimiser to pursue. The size is 0 if the cost has no slope to follow.
    """
    value, rate = value_and_rate(outlook, resting)
    metric = Metric.of(outlook, resting, float(scale_of(value, outlook.share)[1]) or 1.0)
    step = (resting - metric.lengths * rate).clamp(*outlook.equation.bounds) - resting
    return rms(step), -float((rate.double() * step).sum(1).mean()) / 2


def linear_feedback(
    equation: Equation, t: Tensor, x: Tensor, slopes: Tensor, scale: float
) -> Tensor | None:
    """The gains G for which u = ∇v·G minimises the Hamiltonian at every point, if there are any."""
    d, m = equation.dim, equation.control_dim
    if equation.steers_noise:
        return None
    size, bounded = rms(slopes) or 1.0, bool(equation.bounds.isfinite().any())
    inside = equation.bounds.clamp(-scale, scale)
    base, width = inside.mean(0, keepdim=True), (inside[1] - inside[0])[None] / 4

    def rate(u: Tensor, p: Tensor, rows: slice = slice(1)) -> Tensor:
        count = max(len(u), len(p))
        points = (column[rows].expand(count, -1) for column in (t, x))
        return slope_of(hamiltonian(equation, *points, p), u.expand(count, -1))[1]  # type: ignore[call-arg, arg-type]

    zero, key = torch.zeros_like(x[:1]), ops.Key(purpose=ops.Purpose.PILOT, iteration=5)
    at_base = rate(base, zero)
    candidates = []
    if m == d:
        curvature = (rate(base + width, zero) - at_base) / width
        candidates.append((curvature, (rate(base, zero + size) - at_base) / size))
    if max(m, d) <= MOST_DENSE and (not bounded or m == 1):  # Clipping needs separate controls.
        curvature = (rate(base + width[0].diag(), zero) - at_base) / width.T
        candidates.append((curvature, (rate(base, size * torch.eye(d).to(x)) - at_base) / size))
    u = base + width * ops.noise(x, m, key).clamp(-2, 2)
    p = size * ops.noise(x, d, key._replace(first_step=1))
    found, scale_of_rate = rate(u, p, slice(None)), None
    for curvature, effect in candidates:
        diagonal = len(curvature) < m or (m == d == 1)
        parts = (u * curvature, p * effect) if diagonal else (u @ curvature, p @ effect)
        scale_of_rate = min(map(rms, parts))
        convex = (
            curvature if diagonal else torch.linalg.eigvalsh(curvature.nan_to_num(0))
        ).min() > 0
        if convex and rms(found - parts[0] - parts[1]) < _FIT * scale_of_rate:
            return -effect / curvature if diagonal else -effect @ curvature.inverse()
    return None
