"""Independent answers for control problems: Riccati's equation, a fine grid, and Cole–Hopf."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

import drdm_fast as drdm

from .base import Case

Array = np.ndarray


def riccati(matrices: dict[str, Tensor], horizon: float, sigma: Any, x: Tensor, start: Any) -> Case:
    """dX = (aX + bu) dt + diag(σ) dB, with the cost XᵀqX + uᵀru, and XᵀgX at the horizon."""
    a, b, q, r, g = (matrices[name] for name in "abqrg")
    problem = drdm.ControlProblem(
        dim=len(a),
        horizon=horizon,
        control_dim=len(r),
        drift=lambda t, x, u: x @ a.T + u @ b.T,
        diffusion=sigma,
        running_cost=lambda t, x, u: (x * (x @ q)).sum(1) + (u * (u @ r)).sum(1),
        terminal=lambda x: (x * (x @ g)).sum(1),
        start=start,
    )
    gain, steps = torch.linalg.solve(r.double(), b.T.double()), 4000
    upper = torch.cat([-a.double(), b.double() @ gain], 1)
    generator = torch.cat([upper, torch.cat([q, a.T], 1).double()])
    # The steps crowd at the horizon, where a steep g makes the form change fast.
    gaps = horizon * torch.linspace(0, 1, steps + 1, dtype=torch.float64).pow(3).diff()
    form, level, variances = g.double(), 0.0, torch.as_tensor(sigma).double().square()
    for flow, gap in zip(
        torch.linalg.matrix_exp(gaps[:, None, None] * generator), gaps, strict=True
    ):
        below, above = (flow[:, : len(a)] + flow[:, len(a) :] @ form).split(len(a))
        form, later = torch.linalg.solve(below, above, left=False), form
        level += gap * (variances * (form + later).diag()).sum() / 2
    pulled = x.double() @ form
    return Case(problem, x, (pulled * x).sum(1) + level, {"control": -(pulled @ gain.T).float()})


def integrated(rate: Callable[[float, Tensor], Tensor], last: Tensor, horizon: float) -> Tensor:
    """y(0), where y′ = −rate(t, y) and y(horizon) = last."""
    from scipy.integrate import solve_ivp

    def flat(t: float, y: Array) -> Array:
        return -rate(t, torch.from_numpy(y).view_as(last)).flatten().numpy()

    found = solve_ivp(flat, (horizon, 0), last.double().flatten().numpy(), rtol=1e-9, atol=1e-12)
    return torch.from_numpy(found.y[:, -1]).view_as(last)


def manufactured(
    value: Callable[[Tensor, Tensor], Tensor],
    drift: Callable[[Tensor], Tensor],
    effect: Callable[[Tensor], Tensor],
    sigma: float,
    x: Tensor,
    **others: Any,
) -> Case:
    """The running cost |u|²/2 + c(t, x) for which `value` is the answer, where the last coordinates
    of the drift gain effect(x)·u. c is written with differences, so that it has a gradient."""
    dim, controls, horizon, gap = x.shape[1], effect(x).shape[1], others["horizon"], 1e-3
    moves = gap * torch.eye(dim, dtype=torch.float64)[:, None]

    def parts(t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        t, y = t[:, 0].double(), y.double()
        here, up, down = value(t, y), value(t, y + moves), value(t, y - moves)
        slope, bend = (up - down).T / (2 * gap), (up + down - 2 * here).sum(0) / gap**2
        best = -effect(y) * slope[:, -controls:]
        rate = (value(t + gap, y) - value(t - gap, y)) / (2 * gap) + (drift(y) * slope).sum(1)
        return (best.square().sum(1) / 2 - rate - sigma**2 / 2 * bend).float(), best.float()

    problem = drdm.ControlProblem(
        dim=dim,
        control_dim=controls,
        drift=lambda t, y, u: drift(y) + pad(effect(y) * u, (dim - controls, 0)),
        diffusion=sigma,
        running_cost=lambda t, y, u: u.square().sum(1) / 2 + parts(t, y)[0],
        terminal=lambda y: value(torch.tensor(horizon), y),
        **others,
    )
    control = {"control": parts(0 * x, x)[1]}
    return Case(problem, x, value(torch.tensor(0.0), x), control, lambda t, y: value(t[:, 0], y))


def on_a_grid(
    hamiltonian: Callable[[Array, Array], Array],
    terminal: Callable[[Array], Array],
    ends: tuple[float, float],
    sigma: float,
    horizon: float,
    nodes: int = 600,
) -> Callable[[Tensor], Tensor]:
    """v(0, ·) of ∂t v + ½σ²v″ + hamiltonian(x, v′) = 0 with v′ = 0 at both ends, by explicit
    central differences."""
    x, spacing = np.linspace(*ends, nodes + 1, retstep=True)
    steps = int(2.5 * horizon * (sigma / spacing) ** 2) + 1
    v = terminal(x)
    for _ in range(steps):
        padded = np.concatenate([v[1:2], v, v[-2:-1]])
        slope, bend = (padded[2:] - padded[:-2]) / (2 * spacing), np.diff(padded, 2) / spacing**2
        v = v + horizon / steps * (sigma**2 / 2 * bend + hamiltonian(x, slope))
    return lambda points: torch.from_numpy(np.interp(points.numpy(), x, v))


def softened(terminal: Callable[[Tensor], Tensor], x: Tensor, spread: float, heat: float) -> Tensor:
    """−heat·log E exp(−g(x + spread·ξ)/heat), for a g that acts on each entry of x.

    It is the value for the drift u and the cost u²/2, where heat = σ² and spread = σ√T.
    """
    z = torch.linspace(-9, 9, 1801, dtype=torch.float64)
    weights = (-z.square() / 2).log_softmax(0)
    return -heat * (weights - terminal(x.double()[..., None] + spread * z) / heat).logsumexp(-1)


def by_shooting(problem: drdm.ControlProblem, x: Tensor, steps: int) -> Case:
    """For a problem without noise: the best control for each start, held over so many steps of
    the midpoint rule and found by L-BFGS-B."""
    from scipy.optimize import minimize

    given: Any = problem
    h, shape = problem.horizon / steps, (steps, len(x), problem.control_dim)

    def costs(controls: Tensor) -> Tensor:
        y, total = x.double(), 0.0
        for n, u in enumerate(controls):
            t = torch.full((len(x), 1), (n + 0.5) * h, dtype=torch.float64)
            middle = y + h / 2 * given.drift(t, y, u)
            total = total + h * given.running_cost(t, middle, u)
            y = y + h * given.drift(t, middle, u)
        return total + given.terminal(y)

    def objective(flat: Array) -> tuple[float, Array]:
        controls = torch.tensor(flat.reshape(shape), requires_grad=True)
        (total := costs(controls).sum() / h).backward()
        return float(total.detach()), np.ravel(controls.grad)  # type: ignore[arg-type]

    guess = np.zeros(math.prod(shape))
    bounds = given.control_bounds and [given.control_bounds] * len(guess)
    found = minimize(objective, guess, jac=True, bounds=bounds, method="L-BFGS-B")
    return Case(problem, x, costs(torch.from_numpy(found.x).view(shape)))
