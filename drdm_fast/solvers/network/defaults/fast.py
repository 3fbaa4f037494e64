"""The `fast` preset. Every choice follows from the dimension or from what the pilot saw."""

from typing import Any

from ....paths.cubature import MOST_NOISE_DIM
from ....problems.equation import Equation
from ....problems.traits import ROUGH, Traits
from ..architecture.encoder import FULL_RANK
from ..features import EdgeDistance
from ..methods import METHODS
from ..methods.base import time_stepping
from .paper import PLAIN

# Of the general network's paths; with a fitted control; and at most, with steps of first order.
_WIDE_STEPS, _FITTED_STEPS, _FINE_STEPS = 12, 24, 32
# Such steps miss the skew of the noise. So many for each unit of volatility over the horizon leave
# about 1% of error in a gradient.
_PER_VOLATILITY = 40
_UNITS_PER_COORDINATE = 2.2  # of its first layer, so that each coordinate can have a wave
_LEAST_WIDTH = 128
_TIMELESS_STEPS = 6  # of its paths, for a problem without a horizon
_FILLED = 32  # dimensions whose space the pilot's paths still fill


def fast_preset(equation: Equation, traits: Traits, method: str) -> dict[str, Any]:
    d = equation.dim
    # Sines resolve fine detail but roughen the gradient. Only in few dimensions do the pilot's
    # paths fill enough space to show that there is no such detail.
    smooth = d <= _FILLED and traits.roughness < ROUGH
    settings = PLAIN | {
        "antithetic": True,
        "pool_size": 0,  # Fresh paths cost little more than kept ones, and cannot be overfitted.
        "refresh": 0.5,
        "descent_steps": 1,
        "test_functions": 256,
        "test_frequency": 35.0,
        "test_encoder": True,
        "whitening": 0.1,
        "probes": 2,
        "width": 64,
        "depth": 3,
        "rank": d if d <= FULL_RANK else 32 if d <= 512 else 12,
        "activation": "silu",
        "sine_share": 0.0 if smooth else 0.5,
        "layer_norm": True,
        "control_subset": 2,
        "scaling": True,
        "optimizer": "soap",
        "learning_rate": 2e-2,
        "test_learning_rate": 1e-2,
        "schedule": "linear",
        "final_rate": 0.002,
        "clip": 3.0,
    }
    return settings | METHODS[method].defaults(equation, traits)


def wide_preset(equation: Equation, traits: Traits, method: str) -> dict[str, Any]:
    """What changes for the general network."""
    plain = equation.finite_horizon and not equation.interrupted
    fitted = traits.steering_matters and equation.control_dim > 0 and traits.feedback is None
    least = _FITTED_STEPS if fitted else _WIDE_STEPS
    fine = min(max(least, round(_PER_VOLATILITY * traits.noise_stiffness**0.5)), _FINE_STEPS)
    stepping = time_stepping(equation, traits, least, fine) if plain else {}
    steps = (stepping or METHODS["tangent"].defaults(equation, traits))["time_steps"]
    sloped = traits.differentiable or (traits.terminal_jumps and plain)
    # An edge makes gradients along paths so noisy that values without noise tell more. That is not
    # so in the corners of a box, which few paths reach, unless constant data fix v there.
    edge = equation.edge
    noisy = edge is not None and not (edge.region.flat and (callable(edge.data) or not edge.stops))
    calm = equation.dynamics.diffusion.noise_dim <= MOST_NOISE_DIM and not equation.jumps
    calm &= traits.diffusion_size > 0 and (noisy or not sloped)
    settings: dict[str, Any] = stepping | {
        "wide": True,
        "width": min(512, max(_LEAST_WIDTH, 32 * round(_UNITS_PER_COORDINATE * equation.dim / 32))),
        "sine_share": 0.5,
        "rank": 0,
        "features": "edge" if EdgeDistance.suits(equation, traits) else "none",
        "weight_decay": 0.0,
        "cubature": calm,
        "iterations": 75,
        # A fitted control is poor far from its paths, and least squares have explored for it.
        "exploring": 37 * (traits.steering_matters and not fitted),
        "paths": 512 if steps < _FITTED_STEPS else 256 if steps <= 64 else 128,
        "minibatches": 16,
        "descent_steps": 16,
        "learning_rate": 0.022,
        "trace_decay": 0.9,
        "start_weight": 0.2,
        "gradient_weight": (10.0 if plain else 2.0) * (sloped and not calm),
        "terminal_jumps": traits.terminal_jumps,
    }
    if not equation.finite_horizon:
        # The points of one path are close together, and tell less than as many separate starts.
        settings |= {"time_steps": _TIMELESS_STEPS, "paths": 512, "iterations": 140}
        settings["learning_rate"] *= _LEAST_WIDTH / settings["width"]
    if fitted:  # Its walks are so costly that each is fitted three times over.
        settings |= {"iterations": 40, "descent_steps": 48}
    if method == "weak":
        settings = METHODS["tangent"].defaults(equation, traits) | settings
        settings |= {"minibatches": 8, "descent_steps": 8, "iterations": 100}
        settings |= {"test_frequency": 4 * equation.dim**0.5, "test_functions": 128}
        settings["test_learning_rate"] = 0.03
    return settings
