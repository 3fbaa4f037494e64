"""Allen–Cahn and sine-Gordon on the unit ball (section 4.5), solved by v = (1 − |x|²)V(x)."""

import numpy as np
import torch
from torch import Tensor

from .. import ops
from ..errors import InputError
from ..problems.definitions import Catalogue, EllipticProblem, SplitSource
from ..problems.domains import Ball
from .shared import Constant


def build(name: str, dim: int) -> EllipticProblem:
    if dim < 2:
        raise InputError(f"{name} needs dim >= 2, since its solution couples neighbours")
    # The coefficients of the published runs; the errors depend on them.
    weight = Constant(torch.from_numpy(np.append(np.random.default_rng(1).normal(size=dim - 1), 0)))
    zero = Constant(0.0)

    def exact(x: Tensor) -> Tensor:
        return (1 - ops.square_sum(x)) * ops.ridge_value(x, zero.like(x), weight.like(x))

    def reaction(x: Tensor, v: Tensor) -> Tensor:
        return v**3 - v if name == "allen-cahn" else -v.sin()

    def forcing(x: Tensor) -> Tensor:
        phi, _, laplacian, radial, square = ops.ridge_terms(x, zero.like(x), weight.like(x)).split(
            1, 1
        )
        factor = 1 - square
        return factor * laplacian - 4 * radial - 2 * dim * phi - reaction(x, factor * phi)

    problem = EllipticProblem(
        dim=dim,
        domain=Ball(1.0),
        diffusion=2**0.5,
        source=SplitSource(reaction, forcing),
        exact=exact,
    )
    problem._catalogue = Catalogue(name, {}, {})
    return problem
