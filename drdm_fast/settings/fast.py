"""The `fast` preset. Every choice follows from the dimension or from what the pilot saw."""

import math
from typing import Any

from ..problems.equation import Equation
from ..sampling.pilot import Pilot
from .paper import PLAIN

# Up to here a step costs mostly Python's time, so that more paths are nearly free.
_SMALL = 256


def fast_preset(equation: Equation, pilot: Pilot, method: str) -> dict[str, Any]:
    d = equation.dim
    settings = PLAIN | {
        "antithetic": True,
        "pool_size": 0,  # Fresh paths cost little more than kept ones, and cannot be overfitted.
        "refresh": 0.5,
        "descent_steps": 1,
        "test_functions": 256,
        "test_frequency": 50.0,
        "probes": 2,
        "width": 64,
        "depth": 3,
        "rank": d if d <= 128 else 32 if d <= 512 else 12,
        "activation": "silu",
        "layer_norm": False,
        "scaling": True,
        "optimizer": "soap",
        "learning_rate": 2e-2,
        "test_learning_rate": 1e-2,
        "schedule": "linear",
        "final_rate": 0.002,
        "clip": 3.0,
    }
    if equation.region is not None:
        return settings | _elliptic(equation, pilot)
    settings |= _time_stepping(equation, pilot, *((20, 80) if method == "tangent" else (12, 24)))
    # Sines resolve fine detail but roughen the gradient. Only in few dimensions do the pilot's
    # paths fill enough space to show that there is no such detail.
    smooth = d <= 32 and pilot.roughness < 4
    settings |= {"sine_share": 0.0 if smooth else 0.5, "layer_norm": True, "control_subset": 2}
    if method == "tangent":
        return settings | _tangent(equation, pilot)
    paths = 128 if d <= _SMALL else 64 if d <= 2048 else 32
    return settings | {"iterations": 1200, "paths": paths, "weight_decay": 0.01}


def _elliptic(equation: Equation, pilot: Pilot) -> dict[str, Any]:
    assert equation.region is not None
    d, radius = equation.dim, float(equation.region.half_width.min())
    # A step is 4.5% of the radius: the bias grows with its square, and rounding with the inverse.
    reach = radius * min(0.045 / d**0.5, 0.03)  # of one coordinate
    return ({"rank": 4} if d > 2**15 else {}) | {
        # Each point tells about one direction, so the points needed grow like d.
        "iterations": max(1500, d // 12),
        "depth": 3 if d <= 128 else 2,
        "time_steps": 1,
        "step_size": (reach / (pilot.diffusion_size or 1.0)) ** 2,
        "paths": 128,
        "noise": "three-point",
        "probes": 4,
    }


def _time_stepping(equation: Equation, pilot: Pilot, least: int, fine: int) -> dict[str, Any]:
    steps = max(
        # Only a diffusion that depends on x leaves a sizeable error of first order in h.
        fine if pilot.diffusion_varies and equation.dim <= _SMALL else least,
        min(2 * pilot.stiffness, 2 * least),  # for accuracy
        min(pilot.stiffness / 1.5, 1024),  # for stability
    )
    return {
        "time_steps": math.ceil(steps),
        "trapezoid": True,
        "midpoint": True,
        "corrector": pilot.drift_varies or pilot.control_matters,
        "control_corrector": pilot.control_matters,
    }


def _tangent(equation: Equation, pilot: Pilot) -> dict[str, Any]:
    d, steps = equation.dim, 8
    harder = pilot.control_matters or pilot.stiffness > 8  # a stiff drift makes steep solutions
    return {
        "iterations": 360 if harder else 200,
        "paths": 256 if d <= _SMALL else 128 if d <= 2048 else 32 if d <= 2**15 else 16,
        "minibatches": 8 if d <= 2048 else 4 if d <= 2**15 else 2,
        "descent_steps": steps,
        "control_every": 1 if pilot.control_matters else steps,
        "linearise": pilot.source_reacts,
        "start_weight": 0.3,
        "learning_rate": 1e-2,
        "weight_decay": 0.3,
    }
