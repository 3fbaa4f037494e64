"""The `fast` preset. Every choice follows from the dimension or from what the pilot saw."""

from typing import Any

from ....problems.equation import Equation
from ....problems.traits import ROUGH, Traits
from ..architecture.encoder import FULL_RANK
from ..methods import METHODS
from ..methods.base import time_stepping
from .paper import PLAIN

_WIDE_STEPS = 12  # of the general network's paths, unless the problem is stiff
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


def wide_preset(equation: Equation, traits: Traits) -> dict[str, Any]:
    """What changes for the general network."""
    return time_stepping(equation, traits, _WIDE_STEPS, _WIDE_STEPS) | {
        "wide": True,
        "width": 128,
        "sine_share": 0.5,
        "rank": 0,
        "features": "none",
        "weight_decay": 0.0,
        "cubature": False,
        "iterations": 150,
        "paths": 256,
        "minibatches": 8,
        "learning_rate": 0.015,
        "trace_decay": 0.9,
        "start_weight": 0.2,
        # Gradients that start from the network's own would confirm it, so then values must lead.
        "gradient_weight": 10.0 if traits.differentiable else 0.5,
    }
