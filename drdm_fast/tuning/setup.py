"""Builds the model of a run."""

import copy

import torch
from torch import nn

from ..config import Config
from ..errors import InputError
from ..networks.model import Blueprint, Model
from ..problems.equation import Equation
from .calibration import calibrate
from .pilot import Pilot


def new_model(
    equation: Equation, pilot: Pilot, config: Config, network: nn.Module | None = None
) -> Model:
    """A calibrated model. It trains a copy of the user's network, which is left as it was."""
    model = Model(Blueprint.of(equation, network is not None), config, copy.deepcopy(network))
    model.to(equation.device, equation.dtype).eval()
    model.attach(equation)
    model.bounded = bool(equation.control_dim and equation.bounds.isfinite().any())
    if network is not None:
        _probe(model, equation)
    calibrate(model, equation, pilot, config)
    return model


@torch.no_grad()
def _probe(model: Model, equation: Equation) -> None:
    own, inputs = model.value_network.own, equation.dim + equation.timed
    assert own is not None
    expected = f"network must map (n, {inputs}) to (n,) or (n, 1)"
    if not any(p.requires_grad for p in own.parameters()):
        raise InputError("network has no trainable parameters")
    try:
        shape = tuple(own(equation.full(3, 0.0).repeat(1, inputs)).shape)
    except Exception as error:
        raise InputError(f"{expected}, but raised {type(error).__name__}: {error}") from error
    if shape not in ((3,), (3, 1)):
        raise InputError(f"{expected}, but returned {shape} for n = 3")
