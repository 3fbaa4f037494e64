"""The tangent method's settings in the `fast` preset."""

import math
from typing import Any

from ....control.q_function import too_large
from ....paths.grid import TIMELESS_STEPS, timeless_step
from ....problems.equation import Equation
from ....problems.traits import HUGE, ROUGH, SMALL, STIFF, Traits
from ..features import FAMILIES
from ..features.base import fits_gradients
from .base import time_stepping

_DESCENTS = 8  # steps of the optimiser for each batch of paths


def tangent_defaults(equation: Equation, traits: Traits) -> dict[str, Any]:
    d = equation.dim
    harder = traits.steering_matters or traits.stiffness > STIFF
    few = traits.few_dimensions
    feedback = traits.steering_matters and traits.feedback is not None
    steers = traits.steering_matters and equation.control_dim > 0
    fitted = steers and not feedback and not too_large(equation)
    settings: dict[str, Any] = {
        "iterations": 360 if harder else 200,
        "paths": 256 if d <= SMALL else 128 if d <= 2048 else 32 if d <= 2**15 else 16,
        "minibatches": 8 if d <= 2048 else 4 if d <= 2**15 else 2,
        "descent_steps": _DESCENTS,
        "control_every": 1 if traits.steering_matters else _DESCENTS,
        "linearise": not equation.control_dim
        and (equation.source.reads_argument or equation.dynamics.reads_argument),
        "start_weight": 0.3,
        "learning_rate": 1e-2,
        "weight_decay": 0.3,
        "features": ",".join(k for k, f in FAMILIES.items() if f.suits(equation, traits)) or "none",
        "gradient_weight": float(fits_gradients(traits)),
        "slope_feedback": feedback,
        "fitted_control": fitted,
        "cubature": few
        and traits.diffusion_size > 0
        and not (fits_gradients(traits) or equation.jumps),
        "effort": 1.0,
        "correction": True,
    }
    if d > HUGE:  # A path's noise falls like 1/√d, so that a few are enough.
        settings |= {"iterations": 144, "paths": 8, "rank": 4, "minibatches": 4}
    # A short first stage, which an easy problem ends with.
    if d <= SMALL or fits_gradients(traits):
        settings |= {"iterations": 60, "paths": min(settings["paths"], 128)}
    if fits_gradients(traits) and (feedback or fitted or not equation.control_dim):
        settings["rank"] = min(d, 32 if d <= 512 else 12)  # Feature terms read all of x.
    if few:  # Its labels have little noise, so the network need not be held back.
        settings |= {"weight_decay": 0.01, "sine_share": 0.5 * (traits.roughness >= ROUGH)}
    if not equation.finite_horizon:
        # Paths are cut off, so the edge's data need many iterations to spread inward.
        settings["iterations"] = 250
        scheme = {"trapezoid": True, "corrector": traits.drift_varies, "sine_share": 0.0}
        scheme["second_order"] = equation.infinite_horizon and traits.diffusion_separable
        step = timeless_step(traits) if traits.exit_time < math.inf else 1.0
        return settings | scheme | {"time_steps": TIMELESS_STEPS, "step_size": step}
    # A step should span about a third of the domain at most.
    least = 20 if equation.edge is None else min(max(32, math.ceil(8 * traits.crowding)), 512)
    if least > 128:  # Each step gives a training point, so fewer paths and iterations will do.
        settings |= {"paths": 64, "iterations": 40}
    if equation.exercise is not None and equation.exercise.dates is None:
        least = 100  # Exercise at the steps alone loses value in proportion to h.
    return settings | time_stepping(equation, traits, least, max(least, 80))
