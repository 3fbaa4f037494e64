"""The `paper` preset."""

from typing import Any

from ....problems.equation import Equation

# The algorithms as published, with every refinement off.
PLAIN: dict[str, Any] = {
    "effort": 0.0,
    "correction": False,
    "sampling": "dynamics",
    "second_order": False,
    "cubature": False,
    "gradient_weight": 0.0,
    "features": "none",
    "growth": 0.0,
    "slowing": 1.0,
    "slope_feedback": False,
    "fitted_control": False,
    "test_branches": 1,
    "test_encoder": False,
    "whitening": 0.0,
    "fresh_ascent": False,
    "along_paths": False,
    "shared_starts": False,
    "mixed_precision": False,
    "step_size": 0.01,
    "noise": "gaussian",
    "jump": 1.0,
    "antithetic": False,
    "trapezoid": False,
    "midpoint": False,
    "corrector": False,
    "refresh": 0.2,
    "pilot_diffusion": 0.0,
    "time_subset": 0,
    "control_subset": 0,
    "descent_steps": 2,
    "ascent_steps": 1,
    "test_frequency": 100.0,
    "probes": 128,
    "shared_probes": False,
    "minibatches": 1,
    "trace_decay": 1.0,
    "linearise": False,
    "start_weight": 0.0,
    "sine_share": 0.0,
    "weight_decay": 0.0,
    "control_corrector": False,
    "control_every": 1,
    "time_weight": 0.0,
    "architecture": "standard",
    "rank": 0,
    "wide": False,
    "terminal_jumps": False,
    "exploring": 0,
    "may_widen": False,
    "scaling": False,
    "schedule": "exponential",
    "clip": 10.0,
}


def paper_preset(equation: Equation, method: str) -> dict[str, Any]:
    """The settings of the published runs, where these differ from the printed ones."""
    d = equation.dim
    settings = PLAIN | {"descent_steps": 2 if method == "weak" else 1, "fresh_ascent": True}
    if not equation.finite_horizon:
        return settings | {
            "iterations": (5000 if d <= 10**4 else 12000) * (1 if method == "weak" else 2),
            "time_steps": 1,
            "paths": 100,
            "pool_size": 1000,
            "test_functions": 128,
            "width": 128,
            "depth": 4,
            "activation": "tanh",
            "layer_norm": False,
            "optimizer": "adam",
            "learning_rate": 1e-3,
            "test_learning_rate": 1e-3,
            "final_rate": 1e-3,
        }
    catalogue = equation.problem._catalogue
    own = dict(catalogue.paper_settings) if catalogue else {}
    rate = 3e-3 * d ** (-0.5 if d < 1000 else -0.8) * own.pop("rate_share", 1.0)
    settings |= {
        "iterations": 6000 if equation.control_dim else 9000,
        "time_steps": 100,
        "paths": 256 if d <= 1000 else 128 if d <= 5000 else 64 if d <= 10**4 else 32,
        "pool_size": 10**4 if d <= 5000 else 5000 if d <= 10**4 else 2000,
        "test_functions": 600,
        "width": max(100, (5 if d <= 100 else 2 if d <= 1000 else 1) * d + 10),
        "depth": 6,
        "activation": "relu",
        "layer_norm": True,
        "optimizer": "rmsprop",
        "learning_rate": rate,
        "test_learning_rate": 10 * rate,
        "final_rate": 0.01,
    }
    return settings | own
