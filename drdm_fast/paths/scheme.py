"""The choices that define a discretisation of the paths."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Scheme:
    """How paths are stepped, and how a step's residual is formed.

    Attributes:
        time_steps: to the horizon. Without one, the steps in one lap of a path.
        step_size: h, where there is no finite horizon.
        antithetic: average each difference over ξ and −ξ.
        trapezoid: average the source over both ends of a step.
        midpoint: take the drift and the diffusion at the t and v of mid-step.
        corrector: average the drift over both ends of a step (Heun's method).
        control_corrector: let those two averages take a new control at the step's end.
        second_order: take Platen's step, for a diagonal σ whose entries read their own coordinate.
        cubature: average each difference by a rule that is nearly exact.
    """

    time_steps: int
    step_size: float = 0.0
    antithetic: bool = True
    trapezoid: bool = True
    midpoint: bool = True
    corrector: bool = False
    control_corrector: bool = False
    second_order: bool = False
    cubature: bool = False
