"""The response of what neither held lattices nor paths can serve: each variant is solved afresh.

These are systems, and conductivities that jump. A system's members count as further points.
"""

import torch
from torch import Tensor

from ..solution import Solution
from ..solution.system import SystemSolution
from ..trust.layout import Estimate
from .request import Request
from .response import Response, Terms
from .variants import Variant


def solved_variant(solution: Solution, request: Request, elliptic: bool, forward: bool) -> Variant:
    """With the values at the request's points, and their errors by the solve's own estimate."""
    t = request.t if forward else request.t - request.t.min()
    members = list(solution) if isinstance(solution, SystemSolution) else [solution]
    values = torch.stack([each.value(None if elliptic else t, request.x) for each in members], 1)
    estimates = [each.summary.get("estimated_error", {}) for each in members]
    keys = ("re1", "later") if len(t.unique()) > 1 else ("re1",)
    shares = [max(each.get(key) or 0.0 for key in keys) for each in estimates]
    values = values.detach().double()
    errors = values.abs().mean(0) * values.new_tensor(shares)
    return Variant(results={"value": values.flatten(), "error": errors.repeat(len(values))})


class BySolving(Response):
    first_step = 0.04
    aim = 0.004
    limit = 0.03
    value_aim = 0.0

    def __init__(self, own: Variant, is_low: bool) -> None:
        self.own = own
        if is_low:
            self.limit = 0.005
        else:  # Long steps keep the solves' own errors from swamping the differences.
            self.first_step = 0.1
            self.aim = 0.03

    def trial(self, variant: Variant) -> Tensor:
        return variant.results["value"][None]

    def combine(self, terms: Terms, aim: float, floor: float = 0.0) -> Estimate:
        values, errors = (
            torch.stack([weight * each.results[name] for weight, each in terms])
            for name in Estimate._fields
        )
        return Estimate(values.sum(0), errors.norm(dim=0))
