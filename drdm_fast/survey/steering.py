"""What the pilot shows about a control: its size, its worth, and whether it is linear in ∇v."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .. import ops
from ..control.descent import scale_of
from ..control.greedy import terminal_of
from ..control.minimiser import Minimiser
from ..control.preconditioner import Preconditioner, cost_and_gradient
from ..control.q_function import QFunction, too_large
from ..paths.guide import differentiate
from ..problems.equation import Equation
from ..problems.traits import MOST_DENSE

_FIT = 1e-2  # how nearly a linear feedback must make the Hamiltonian stationary


def rms(x: Tensor) -> float:
    return float(x.double().square().mean().sqrt())


def hamiltonian(
    equation: Equation, t: Tensor, x: Tensor, gradient: Tensor
) -> Callable[[Tensor], Tensor]:
    """cost + μ·∇v as a function of u."""

    def function(u: Tensor) -> Tensor:
        drift = equation.dynamics.drift(t, x, u)
        f = equation.source(t, x, u, None)
        total = -f if drift is None else (drift * gradient).sum(1, keepdim=True) - f
        return equation.sense * total

    return function


def reach_of_control(equation: Equation, x: Tensor) -> tuple[float, float]:
    """From the points x, for one step across the horizon: the size of the best control, and what
    it saves over the neutral one. The saving is infinite if it is unknown."""
    width = float((equation.bounds[1] - equation.bounds[0]).mean())
    unknown = width / 2 if 0 < width < math.inf else 1.0
    if equation.steers_noise and too_large(equation):
        return unknown, math.inf
    t = equation.full(len(x), 0.0)
    neutral_control = equation.neutral_control.expand(len(x), -1)
    q_function = QFunction(equation, terminal_of(equation, x), t, x, equation.horizon)
    best = Minimiser()(q_function, neutral_control)
    size = rms(best - neutral_control)
    saving = float((q_function(neutral_control) - q_function(best)).double().mean())
    # An unknown saving is taken to be large. That costs little in a problem that a sweep could
    # take, but a great deal in a larger one, where a slight saving is usual.
    if too_large(equation) and (size == 0 or saving < 0):
        size, saving = _slight_reach(q_function, neutral_control)
    if not 0 < size < math.inf:
        return unknown, math.inf
    return min(size, width / 2), saving if saving >= 0 else math.inf


def _slight_reach(q_function: QFunction, neutral_control: Tensor) -> tuple[float, float]:
    """The size of one Newton step in u and what it saves, from the cost's derivatives alone.

    They still show a saving that the cost's own rounding hides, or that is too small for the
    minimiser to pursue. The size is 0 if the cost has no slope to follow.
    """
    value, rate = cost_and_gradient(q_function, neutral_control)
    preconditioner = Preconditioner.of(
        q_function, neutral_control, float(scale_of(value, q_function.share)[1]) or 1.0
    )
    step = (neutral_control - preconditioner.lengths * rate).clamp(
        *q_function.equation.bounds
    ) - neutral_control
    return rms(step), -float((rate.double() * step).sum(1).mean()) / 2


def linear_feedback(
    equation: Equation, t: Tensor, x: Tensor, gradients: Tensor, scale: float
) -> Tensor | None:
    """The gains G for which u = ∇v·G minimises the Hamiltonian at every point, if there are any."""
    d, m = equation.dim, equation.control_dim
    if equation.steers_noise:
        return None
    size = rms(gradients) or 1.0
    bounded = bool(equation.bounds.isfinite().any())
    inside = equation.bounds.clamp(-scale, scale)
    base = inside.mean(0, keepdim=True)
    width = (inside[1] - inside[0])[None] / 4

    def rate(u: Tensor, p: Tensor, rows: slice = slice(1)) -> Tensor:
        count = max(len(u), len(p))
        points = (column[rows].expand(count, -1) for column in (t, x))
        return differentiate(hamiltonian(equation, *points, p), u.expand(count, -1))[1]  # type: ignore[call-arg, arg-type]

    zero = torch.zeros_like(x[:1])
    key = ops.Key(purpose=ops.Purpose.PILOT, iteration=5)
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
    measured = rate(u, p, slice(None))
    scale_of_rate = None
    for curvature, effect in candidates:
        diagonal = len(curvature) < m or (m == d == 1)
        parts = (u * curvature, p * effect) if diagonal else (u @ curvature, p @ effect)
        scale_of_rate = min(map(rms, parts))
        convex = (
            curvature if diagonal else torch.linalg.eigvalsh(curvature.nan_to_num(0))
        ).min() > 0
        if convex and rms(measured - parts[0] - parts[1]) < _FIT * scale_of_rate:
            return -effect / curvature if diagonal else -effect @ curvature.inverse()
    return None
