"""Heat equations whose terminal function is a sum of waves, and depends on all coordinates in no
form that a few features could hold."""

import torch
from torch import Tensor

from ..errors import InputError
from ..problems.definitions import Catalogue, ParabolicProblem
from ..problems.domains import Box
from ..problems.validation import require_count
from .shared import Constant, time_column

_SIGMA = 0.5
_MOST_DIM = 4096  # beyond which the waves would take gigabytes


def neighbours(dim: int, seed: int = 0) -> ParabolicProblem:
    """Each wave couples three neighbouring coordinates. `seed` draws their signs and phases."""
    generator = _generator(dim, seed)
    signs = _normal(generator, 3, dim).sign()
    waves = torch.stack([row.diag().roll(shift, 1) for shift, row in enumerate(signs)]).sum(0)
    return _heat("three-body", {"seed": seed}, waves, generator)


def dense(dim: int, waves: int = 40, seed: int = 0) -> ParabolicProblem:
    """Each of so many `waves` has a random direction, which `seed` draws."""
    require_count("waves", waves)
    generator = _generator(max(dim, waves), seed)
    directions = _normal(generator, waves, dim) * (1.5 / dim**0.5)
    return _heat("random-network", {"waves": waves, "seed": seed}, directions, generator)


def _generator(size: int, seed: int) -> torch.Generator:
    if size > _MOST_DIM:
        raise InputError(f"this problem takes at most {_MOST_DIM} dimensions and waves, not {size}")
    if not isinstance(seed, int) or seed < 0:
        raise InputError(f"the problem's seed must be a whole number from 0 on, not {seed!r}")
    return torch.Generator().manual_seed(seed)


def _normal(generator: torch.Generator, *shape: int) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=torch.float64)


def _heat(
    name: str, parameters: dict[str, int], waves: Tensor, generator: torch.Generator
) -> ParabolicProblem:
    """v = Σ size·cos(wave·x + phase), each term faded by the noise of the time that is left."""
    count, dim = waves.shape
    directions = Constant(waves)
    phases = Constant(_normal(generator, count))
    sizes = Constant(_normal(generator, count) / count**0.5)
    rates = Constant(waves.square().sum(1) * _SIGMA**2 / 2)

    def exact(t: Tensor | float, x: Tensor) -> Tensor:
        terms = torch.addmm(phases.like(x), x, directions.like(x).view(count, dim).T).cos()
        return (terms * (rates.like(x) * (time_column(t, x) - 1)).exp()) @ sizes.like(x)[0]

    problem = ParabolicProblem(
        dim=dim,
        horizon=1.0,
        diffusion=_SIGMA,
        terminal=lambda x: exact(1.0, x),
        start=Box(-1.0, 1.0),
        exact=exact,
    )
    problem._catalogue = Catalogue(name, parameters, {})
    return problem
