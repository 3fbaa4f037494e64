"""Tries a user's own networks and optimiser once, so that a fault shows before any training."""

import copy

import torch
from torch import nn

from ...devices import CPU, blame_device
from ...distributed import World
from ...errors import InputError
from ...problems.equation import Equation
from ..own import OWN_OPTIMIZER, MakeOptimizer, OwnParts
from .optimizers.own import OwnOptimizer
from .settings import Settings

_ROWS = 3


def require_usable(own: OwnParts, equation: Equation, config: Settings) -> None:
    if own.control_network is not None and not equation.control_dim:
        raise InputError(f"control_network is for a control problem, not {equation.problem.kind}")
    outputs = {"network": 1, "control_network": equation.control_dim, "test_network": None}
    for name, module in own.modules.items():
        _probe_network(name, module, outputs[name], equation)
    if own.optimizer is not None:
        _probe_optimizer(own.optimizer, equation, config)
    elif config.optimizer == OWN_OPTIMIZER:
        raise InputError(
            f"optimizer = {OWN_OPTIMIZER!r} stands for an optimiser of your own, which a config"
            " does not hold: pass it to solve as optimizer=..., as in the first run"
        )


@torch.no_grad()
def _probe_network(name: str, module: nn.Module, outputs: int | None, equation: Equation) -> None:
    """`outputs` is None if any number of them will do."""
    if not any(p.requires_grad for p in module.parameters()):
        raise InputError(f"{name} has no trainable parameters")
    inputs = equation.dim + equation.finite_horizon
    wanted = "(n,) or (n, 1)" if outputs == 1 else f"(n, {outputs or 'r'})"
    expected = f"{name} must map (n, {inputs}) to {wanted}"

    def shape_on(device: torch.device) -> tuple[int, ...]:
        trial = copy.deepcopy(module).to(device, equation.dtype).eval()
        return tuple(trial(torch.zeros(_ROWS, inputs, device=device, dtype=equation.dtype)).shape)

    try:
        shape = shape_on(equation.device)
    except Exception as error:
        blame_device(name, error, equation.device, lambda: shape_on(CPU))
        raise InputError(f"{expected}, but raised {type(error).__name__}: {error}") from error
    rows, *columns = shape or (0,)
    fits = len(columns) <= 1 and outputs in (None, *(columns or [1]))
    if rows != _ROWS or not fits or 0 in columns:
        raise InputError(f"{expected}, but returned {shape} for n = {_ROWS}")


def _probe_optimizer(make: MakeOptimizer, equation: Equation, config: Settings) -> None:
    """One step for a matrix and a vector, as a layer has."""
    weights = (equation.full(2, 1.0).repeat(1, 2), equation.full(2, 1.0)[:, 0])
    try:
        OwnOptimizer(nn.ParameterList(weights), 1e-3, config, World(), make).step(1.0)
    except Exception as error:
        raise InputError(
            "optimizer must take a list of parameters and return a torch.optim.Optimizer whose step"
            f" needs no closure, but it raised {type(error).__name__}: {error}"
        ) from error
