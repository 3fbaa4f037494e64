"""Builds a method without the training loop, to look inside one iteration."""

import math

import torch
from support import TINY, TINY_ELLIPTIC

from drdm_fast.config import Config
from drdm_fast.distributed import World
from drdm_fast.methods import METHODS
from drdm_fast.problems.equation import Equation
from drdm_fast.tuning.machine import Machine
from drdm_fast.tuning.pilot import run_pilot
from drdm_fast.tuning.presets import BASICS
from drdm_fast.tuning.setup import make_plan, new_model


def plan(problem, ranks=1, machine=None, **settings):
    config = Config(**BASICS | settings)
    equation = Equation(problem, torch.device("cpu"), getattr(torch, config.dtype))
    machine = machine or Machine(torch.device("cpu"), "native", ranks, math.inf)
    return make_plan(run_pilot(equation, config.seed), config, machine)


def build(problem, world=None, device="cpu", **settings):
    world = world or World()
    small = TINY_ELLIPTIC if problem.kind == "elliptic" else TINY
    made = plan(problem, world.size, **small | settings)
    equation, config, model = made.equation, made.config, new_model(made)
    dtype = equation.dtype
    if device != "cpu":
        equation = Equation(problem, torch.device(device), dtype)
        model = type(model)(model.blueprint, config).to(device, dtype)
        for module in model.modules():
            if hasattr(module, "_layers"):  # Moving to the meta device replaces the parameters.
                module._layers = module._gather()
        model.attach(equation)
    return METHODS[made.method](equation, model, config, world)
