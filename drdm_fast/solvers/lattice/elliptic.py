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
_SEED = 1e-4  # the value from which v is followed as if in time
_RELAXED = 3e-3  # That ends once a step changes v by less than this share,
_MOST_RELAXING = 200  # or after so many steps.
_NODE_WORK = 0.0, 3e-6, 4e-5, 1.5e-4  # by the dimension, in the units of `Ledger.work`


def _relax(sampler: Sampler, means: Means | None) -> tuple[Spline | None, int]:
    """Follow v as if in time, from just above 0 to near a stable solution, or to None if it grows
    without end. The number of steps comes too."""
    lattice = sampler.lattice
    spline = lattice.spline(0 * lattice.x[:, 0] + _SEED)
    for count in range(1, _MOST_RELAXING):
        residual = Residual(sampler, spline.value(lattice.x), means)
        if not (right := residual(spline)).isfinite().all():
            break
        step = residual.solver(spline, damped=True)(right).view(lattice.shape)
        spline = Spline(lattice.cells, spline.coefficients - step)
        size = spline.coefficients.abs().max()
        if step.abs().max() < _RELAXED * size or size < _SEED**2:
            return spline, count
    return None, count


def _may_be_unstable(sampler: Sampler, level: Level, means: Means | None) -> bool:
    """Whether the source is nonlinear in v, and makes it grow somewhere."""
    if not sampler.equation.source.reads_argument:
        return False
    spline = sampler.lattice.spline(level.values.nan_to_num(0))
    residual = Residual(sampler, spline.value(sampler.lattice.x), means)
    near = residual.slopes(spline)
    # A solution near 0 says nothing of the size at which the source bends.
    size = float(level.values.nan_to_num(0).abs().mean()) or 1.0
    far = residual.slopes(spline, max(1.0, 1 / size))
    return bool((near < 0).any() and not (near - far).abs().max() <= _LINEAR * near.abs().max())


def solve_elliptic(
    equation: Equation, lattice: Lattice, guess: Level | None, thin: Thin | None = None
) -> Level:
    """Solve on one lattice, starting from a coarser level's values. The first level looks for a
    stable solution. The result's values are NaN if no solution is found."""
    sampler = Sampler(equation, lattice)
    means = Means(equation, lattice, thin.source) if thin and thin.source else None
    values = lattice.x[:, 0] * 0 if guess is None else guess.lattice.resample(guess.values, lattice)
    level = _newton(sampler, lattice.spline(values), means)
    if guess is not None or not _may_be_unstable(sampler, level, means):
        return level
    relaxed, steps = _relax(sampler, means)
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
    for _ in range(_MOST_ITERATIONS):
        if residual is None or equation.dynamics.reads_argument:
            residual = Residual(sampler, spline.value(lattice.x), means)
        right = residual(spline)
        if not right.isfinite().all():
            break
        if solve is None:
            solve = residual.solver(spline)
            total = total + work
        step = solve(right).view(lattice.shape)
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
