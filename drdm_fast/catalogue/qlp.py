"""QLP-1, 2a and 2b (section 4.2): quasilinear equations solved by v = V((t − ½)·1 + x)."""

import math

import torch
from torch import Tensor

from .. import ops
from ..errors import InputError
from ..problems.definitions import Catalogue, ParabolicProblem, SplitSource
from ..problems.diffusion import Diagonal, Product
from .shared import Constant, coordinates, diagonal_curve, start_on, time_column


def build(name: str, dim: int, printed_sign: bool = False) -> ParabolicProblem:
    """`printed_sign` takes the reaction term as the paper prints it, not as its runs had it."""
    if printed_sign not in (True, False):
        raise InputError(f"printed_sign must be true or false, not {printed_sign!r}")
    weight = Constant((1.5 - torch.cos(coordinates(dim) * math.pi / dim)) / dim)
    slowdown = dim if name == "qlp2b" else 1

    def exact(t: Tensor | float, x: Tensor) -> Tensor:
        return ops.ridge_value(x, time_column(t, x) - 0.5, weight.like(x))

    def drift(t: Tensor, x: Tensor, v: Tensor) -> Tensor:
        return (v - 2) * (0.5 / slowdown)

    def reaction(t: Tensor, x: Tensor, v: Tensor) -> Tensor:
        term = v - v**3 if name == "qlp1" else v * v
        return term if printed_sign else -term

    def dense_diffusion(t: Tensor, x: Tensor, v: Tensor, xi: Tensor) -> Tensor:
        """σᵢⱼ = (cos xᵢ + v sin xⱼ)/d, so σξ is two row means."""
        means = ops.sine_moments(x, xi) / dim
        return ops.cosine_field(x, means[:, :1], v * means[:, 1:])

    def forcing(t: Tensor, x: Tensor) -> Tensor:
        """Q = D v − reaction(v) at the manufactured solution, where ∂t v = 1·∇V."""
        shift = t - 0.5
        if name == "qlp2b":
            terms = ops.ridge_dense_terms(x, shift, weight.like(x), shift.sin(), shift.cos())
            v, slope, php, ph1, h11, sines, squares = terms.split(1, 1)
            trace = (dim * php + v * (2 * sines * ph1 + v * squares * h11)) / dim**2
        else:
            v, slope, laplacian, _, _ = ops.ridge_terms(x, shift, weight.like(x)).split(1, 1)
            trace = v * v * laplacian
        transport = slope if name == "qlp1" else torch.addcmul(slope, slope, drift(t, x, v))
        return torch.add(transport, trace, alpha=0.5) - reaction(t, x, v)

    curves = {"S2": diagonal_curve(dim)}
    problem = ParabolicProblem(
        dim=dim,
        horizon=1.0,
        drift=None if name == "qlp1" else drift,
        diffusion=Product(dense_diffusion, dim) if name == "qlp2b" else Diagonal(lambda t, x, v: v),
        source=SplitSource(reaction, forcing),
        terminal=lambda x: exact(1.0, x),
        start=start_on(curves, 1.1),
        exact=exact,
    )
    paper = {
        "time_steps": 32,
        "test_functions": 1200,
        "test_frequency": 10.0,
        "pilot_diffusion": 2**0.5,
    }
    if dim >= 10**4:
        paper["width"] = 10**4
    if dim >= 10**5 and name != "qlp2b":
        paper["rate_share"] = 0.1  # of both learning rates
    parameters = {"printed_sign": bool(printed_sign)}
    problem._catalogue = Catalogue(name, parameters, paper, curves, start_on(curves, 1.5))
    return problem
