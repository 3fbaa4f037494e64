"""Equations for parameters near those that were solved for. They keep what its survey found."""

import contextlib
import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .. import ops
from ..paths.warp import Warp
from ..problems.equation import Equation
from ..problems.logarithm import logarithm
from ..survey.pilot import checking, survey_calls
from ..survey.timing import switches_of
from ..trust.fresh import fresh_paths
from ..trust.simulator import Simulator
from .parameters import Parameters

_PATHS = 16  # on which the times of a function's jumps are looked for


@dataclass(eq=False)
class Variant:
    """An equation, with whatever has been computed for it. None is the one that was solved."""

    equation: Equation | None = None
    results: dict[Any, Tensor] = field(default_factory=dict)


@dataclass
class Variants:
    """
    Attributes:
        make: gives the problem as it is solved.
        simulator: that of the solution.
        x: some points of the start.
    """

    make: Callable[[Parameters], Any]
    simulator: Simulator
    x: Tensor

    def __call__(self, parameters: Parameters, tracked: bool = False) -> Variant:
        """If it is `tracked`, autograd leads from its functions back to the parameters."""
        base = self.simulator.equation
        with torch.set_grad_enabled(tracked):
            equation = Equation(self.make(parameters), base.device, base.dtype, tracked=tracked)
        equation = self._with_facts(equation)
        logarithmic = self.simulator.model.blueprint.logarithmic
        for each in [equation, logarithm(equation)] if logarithmic else [equation]:
            key = ops.Key(purpose=ops.Purpose.PILOT)
            with contextlib.nullcontext() if base.control_dim else checking(each):
                survey_calls(each, each.confine(self.x), key)
        return Variant(self._with_marks(each))

    def _with_facts(self, equation: Equation) -> Equation:
        base = self.simulator.equation
        facts = {name: getattr(base, name) for name in ("singular", "kinked", "route")}
        facts["easing"] = equation.easing or base.easing
        if base.infinite_horizon:
            facts["horizon"] = base.horizon
        if base.control_dim:
            facts["neutral_control"] = base.neutral_control.clamp(*equation.bounds)
        if base.exercise and equation.exercise:
            counts = base.exercise.worthless_counts
            facts["exercise"] = dataclasses.replace(equation.exercise, worthless_counts=counts)
        return equation.replace(**facts)

    def _with_marks(self, equation: Equation) -> Equation:
        """A parameter may be the time at which a function jumps, so those are found anew."""
        base = self.simulator.equation
        if not base.marks:
            return equation
        if base.switches:
            paths = equation.confine(fresh_paths(self.simulator, self.x, _PATHS)[1])
            equation = equation.replace(switches=switches_of(equation, paths))
        return equation.with_marks(Warp.between(base, equation).forward(base.marks))
