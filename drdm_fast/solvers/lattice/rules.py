"""Rules for the mean over a standard normal ξ with up to three coordinates."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...spreading import IRRATIONAL

_FINE_POINTS = {1: 128, 2: 64, 3: 32}
_TURN = [[0, 0.2, 0.45], [0, 0, 0.3], [0, 0, 0]]  # radians, in each plane


class Rule(NamedTuple):
    xi: Tensor  # (k, q)
    weights: Tensor  # (k,)

    def beside(self, like: Tensor) -> "Rule":
        return Rule(self.xi.to(like), self.weights.to(like))


def _rule(points: list[tuple[float, ...]], weights: list[float]) -> Rule:
    return Rule(*(torch.tensor(x, dtype=torch.float64, device="cpu") for x in (points, weights)))


@functools.cache
def product_rule(q: int) -> Rule:
    """Gauss and Hermite's three points along each coordinate. It is exact to degree 5."""
    points, weights = np.polynomial.hermite_e.hermegauss(3)
    products = map(math.prod, itertools.product(weights / weights.sum(), repeat=q))
    return _rule(list(itertools.product(points, repeat=q)), list(products))


@functools.cache
def small_rule(q: int) -> Rule:
    """Exact to degree 5 with few points: the centre with a hexagon, or with an icosahedron.

    They are turned off the axes, and one coordinate takes the icosahedron's shadow. If the steps
    along an axis were multiples of one length, as in a trinomial tree, the error would swing with
    the place of a barrier or a kink among them, and could not be extrapolated.
    """
    if not q:
        return product_rule(0)
    golden = (1 + 5**0.5) / 2
    size = 2 if q == 2 else 3
    flat = [(0.0, a, b * golden) for a in (1.0, -1.0) for b in (1, -1)]
    corners: list[tuple[float, ...]] = [point[k:] + point[:k] for point in flat for k in range(3)]
    if q == 2:
        corners = [(math.cos(k * math.pi / 3), math.sin(k * math.pi / 3)) for k in range(6)]
    shares = [2 / (size + 2)] + [size / (size + 2) / len(corners)] * len(corners)
    xi, weights = _rule([(0.0,) * size, *corners], shares)
    angles = xi.new_tensor(_TURN)[:size, :size]
    turned = xi @ torch.linalg.matrix_exp(angles - angles.T) * (math.sqrt(size + 2) / xi[1].norm())
    return Rule(turned[:, :q], weights)


@functools.cache
def fine_rule(q: int) -> Rule:
    """Many points, for a function with a kink or a jump. It is exact to degree 3."""
    if not q:
        return product_rule(0)
    count = _FINE_POINTS[q]
    # Evenly spread in the unit cube: steps of 1/count, and multiples of two irrational numbers.
    steps = torch.tensor([1 / count, *IRRATIONAL][:q], dtype=torch.float64)
    half = torch.special.ndtri((torch.arange(count // 2)[:, None] + 0.5) * steps % 1)
    xi = torch.cat([half, -half])
    xi = xi @ torch.linalg.inv(torch.linalg.cholesky(xi.T @ xi / count)).T
    return Rule(xi, torch.full_like(xi[:, 0], 1 / count))
