"""An equation without a horizon, on a lattice: a stable fixed point of the step, by Newton."""

from dataclasses import replace

import torch

from ...problems.equation import Equation
from .elliptic_step import Residual
from .ends import Sampler
from .grid import Lattice, Spline
from .level import Level
from .thin import Means, Thin

_MOST_ITERATIONS = 40  # of Newton's method
_SETTLED = 2e-5  # Newton's method ends once it changes v by less than this share.
_SLOW = 0.3  # If a change is above this share of the one before, the Jacobian is formed anew.
_LINEAR = 1e-3  # A source whose derivative in v changes by less than this share is linear.
_SIZES = range(-12, 13)  # powers of ten, among which a source's nonlinearity is looked for
_SEED = 0.01  # of the size at which that shows: the value from which v is followed as if in time
_RELAXED = 3e-3  # That ends once a step changes v by less than this share,
_MOST_RELAXING = 200  # or after so many steps.
_NODE_WORK = 0.0, 3e-6, 4e-5, 1.5e-4  # by the dimension, in the units of `Ledger.work`


def _relax(sampler: Sampler, seed: float, means: Means | None) -> tuple[Spline | None, int]:
    """Follow v as if in time, from the seed to near a stable solution, or to None if it grows
    without end. The number of steps comes too."""
    lattice = sampler.lattice
    spline = lattice.spline(0 * lattice.x[:, 0] + seed)
    for count in range(1, _MOST_RELAXING):
        residual = Residual(sampler, spline.value(lattice.x), means)
        if not (right := residual(spline)).isfinite().all():
            break
        step = residual.solver(spline, damped=True)(right).view(lattice.shape)
        spline = Spline(lattice.cells, spline.coefficients - step)
        size = spline.coefficients.abs().max()
        if step.abs().max() < _RELAXED * size or size < _SEED**2 * seed:
            return spline, count
    return None, count


def _nonlinear_size(sampler: Sampler, level: Level, means: Means | None) -> float | None:
    """The least change of v over which the source is nonlinear, if it makes v grow somewhere.

    The solution may be 0, which says nothing of v's units, so changes of all sizes are tried.
    """
    if not sampler.equation.source.reads_argument:
        return None
    values = level.values.nan_to_num(0)
    spline = sampler.lattice.spline(values)
    residual = Residual(sampler, spline.value(sampler.lattice.x), means)
    least = _SEED * float(values.abs().mean()) or 10.0 ** _SIZES[0]
    near = residual.slopes(spline, least)
    if not (near < 0).any():
        return None
    for size in (10.0**power for power in _SIZES if 10.0**power > least):
        if not (residual.slopes(spline, size) - near).abs().max() <= _LINEAR * near.abs().max():
            return size
    return None


def solve_elliptic(
    equation: Equation, lattice: Lattice, guess: Level | None, thin: Thin | None = None
) -> Level:
    """Solve on one lattice, starting from a coarser level's values. The first level looks for a
    stable solution. The result's values are NaN if no solution is found."""
    sampler = Sampler(equation, lattice)
    means = Means(equation, lattice, thin.source) if thin and thin.source else None
    if guess is None:
        t = equation.full(len(lattice.x), 0.0)
        values = (t if equation.edge is None else equation.edge.resting(t, sampler.posed)).double()
    else:
        values = guess.lattice.resample(guess.values, lattice)
    level = _newton(sampler, lattice.spline(values), means)
    size = _nonlinear_size(sampler, level, means) if guess is None else None
    if size is None:
        return level
    relaxed, steps = _relax(sampler, _SEED * size, means)
    work = level.work + steps * _NODE_WORK[equation.dim] * len(lattice.x) / 8
    stable = level if relaxed is None else _newton(sampler, relaxed, means)
    return replace(stable if stable.values.isfinite().all() else level, work=work)


def _newton(sampler: Sampler, spline: Spline, means: Means | None) -> Level:
    equation = sampler.equation
    lattice = sampler.lattice
    work = _NODE_WORK[equation.dim] * len(lattice.x)
    residual = None
    solve = None
    last = torch.inf
    total = 0.0
    radiates = equation.edge is not None and equation.edge.reads_value
    for _ in range(_MOST_ITERATIONS):
        if radiates:
            sampler = Sampler(equation.following(lambda t, x, v=spline: v.value(x)), lattice)  # type: ignore[misc]
            solve = None
        if residual is None or radiates or equation.dynamics.reads_argument:
            residual = Residual(sampler, spline.value(lattice.x), means)
        right = residual(spline)
        if not right.isfinite().all():
            break
        if solve is None:
            solve = residual.solver(spline)
            total = total + work
        step = solve(right).view(lattice.shape)
        if radiates:  # From too low a guess, a flux such as v⁴ would send it far too high.
            step = step * (spline.coefficients.abs().max() / step.abs().max()).nan_to_num(1).clamp(
                max=1
            )
        for _ in range(8):  # Far from the solution, a whole step can make things worse.
            trial = Spline(lattice.cells, spline.coefficients - step)
            if not equation.source.reads_argument or residual(trial).norm() < right.norm():
                break
            step = step / 2
        spline = trial
        change = float(step.norm() / trial.coefficients.norm())
        total = total + work / 8
        if not change > _SETTLED:
            return Level(
                lattice, [0.0], [1], spline.value(lattice.x).view(1, *lattice.shape), total
            )
        solve = solve if change < _SLOW * last else None
        last = change
    return Level(lattice, [0.0], [1], (lattice.x[:, 0] * torch.nan).view(1, *lattice.shape), total)
