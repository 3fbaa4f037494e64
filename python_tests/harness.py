"""Builds a method without the training loop, to look inside one iteration."""

import torch
from support import TINY, TINY_ELLIPTIC

from drdm_fast.config import Config
from drdm_fast.distributed import World
from drdm_fast.methods import METHODS
from drdm_fast.problems.equation import Equation
from drdm_fast.tuning.pilot import run_pilot
from drdm_fast.tuning.presets import BASICS, choose_method, resolve
from drdm_fast.tuning.setup import new_model


def build(problem, world=None, device="cpu", **settings):
    world = world or World()
    config = Config(**BASICS | (TINY_ELLIPTIC if problem.kind == "elliptic" else TINY) | settings)
    dtype = getattr(torch, config.dtype)
    equation = Equation(problem, torch.device("cpu"), dtype)
    pilot = run_pilot(equation, config.seed)
    config = resolve(config, equation, pilot, world.size)
    model = new_model(equation, pilot, config)
    if device != "cpu":
        equation = Equation(problem, torch.device(device), dtype)
        model = type(model)(model.blueprint, config).to(device, dtype)
        for module in model.modules():
            if hasattr(module, "_layers"):  # Moving to the meta device replaces the parameters.
                module._layers = module._gather()
        model.attach(equation)
    return METHODS[choose_method(config, equation)](equation, model, config, world)
